"""Spatial products and multigrid, batched over time steps."""
