"""A direct solver for the discrete problem of a case, to test the package against.

It shares no code with the package: scikit-fem assembles, and SciPy factorises the whole
optimality system. It knows box meshes, continuous elements and backward Euler, and is meant for
a few thousand unknowns. It trusts its input.
"""

from reference.problem import simulate, solve

__all__ = ["simulate", "solve"]
