"""Iterative methods. They know no PDE."""
