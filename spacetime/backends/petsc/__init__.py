"""Spatial products and multigrid on PETSc, over the ranks of a slab."""
