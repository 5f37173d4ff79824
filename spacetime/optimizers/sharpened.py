"""The problem's approximate state solve, sharpened by a fixed polynomial.

Block preconditioners square the error of their state solves. Unlike GMRES, a polynomial is linear
and has an exact transpose.
"""

from functools import partial

import numpy as np

from spacetime.arrays import Array
from spacetime.krylov.polynomial import InversePolynomial
from spacetime.optimizers.point import Point

_SOLVE_RTOL = 2e-3
_MOST_TERMS = 40  # each of which costs an approximate solve


class Sharpened:
    """V, which is about the inverse of c_y at one point."""

    def __init__(self, point: Point) -> None:
        self._point = point
        setting = point.setting
        # Noise in the solver's range hides a few bad modes, which are best left to Krylov methods.
        noise = np.random.default_rng(setting.comm.rank).standard_normal(point.x[0].shape)
        self._polynomial = InversePolynomial(
            partial(self._preconditioned, transposed=False),
            lambda a, b: setting.dot(a, setting.problem.state_mass(b)),
            self._preconditioned(noise, False),
            _SOLVE_RTOL,
            _MOST_TERMS,
        )

    def _preconditioned(self, v: Array, transposed: bool) -> Array:
        return self._point.approximate_solve(self._point.state_product(v, transposed), transposed)

    def __call__(self, b: Array, transposed: bool = False) -> Array:
        """V, or its transpose, times a residual of the state equation."""
        return self._polynomial.times(
            partial(self._preconditioned, transposed=transposed),
            self._point.approximate_solve(b, transposed),
        )
