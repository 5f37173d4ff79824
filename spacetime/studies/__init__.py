"""Scaling studies and sweeps: many runs of one case, under a real launcher."""
