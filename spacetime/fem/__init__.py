"""Finite element spaces, quadrature and assembly."""
