"""Numba kernels on PyAMG hierarchies."""
