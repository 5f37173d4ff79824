"""Schwarz in time, its coarse level, and the block preconditioners of a slab."""
