"""The augmented systems of the trust-region method, [[I, c_x*], [c_x, 0]].

The constraint is measured after an approximate state solve V. Posing the system for V c is the
approximate Schur preconditioner diag(I, I, c_y⁻ᵀ c_y⁻¹) of Ridzal's slides, applied half on each
side, and makes all three parts of a vector functions with mass-weighted norms. The system squares
the error of V, so a polynomial sharpens the problem's own approximate solve first.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from spacetime.arrays import Array
from spacetime.krylov.gmres import gmres
from spacetime.krylov.polynomial import InversePolynomial
from spacetime.optimizers.point import Parts, Point, parts

_MOST_ITERATIONS = 300
_SOLVE_RTOL, _MOST_TERMS = 2e-3, 40


class Augmented:
    def __init__(self, point: Point, solves: list[int]) -> None:
        """``solves`` collects the iterations of each system."""
        self._point, self._setting, self._solves = point, point.setting, solves
        self._polynomial = InversePolynomial(
            partial(self._preconditioned, transposed=False),
            lambda a, b: self._setting.dot(a, self._setting.problem.state_mass(b)),
            self._probe(), _SOLVE_RTOL, _MOST_TERMS,
        )  # fmt: skip

    def _preconditioned(self, v: Array, transposed: bool) -> Array:
        return self._point.approximate_solve(self._point.state_product(v, transposed), transposed)

    def _probe(self) -> Array:
        """Noise in the solver's range. It hides a few bad modes, which are best left to GMRES."""
        rng = np.random.default_rng(self._setting.comm.rank)
        return self._preconditioned(rng.standard_normal(self._point.x[0].shape), False)

    def scaled(self, constraint: Array, transposed: bool = False) -> Array:
        return self._polynomial.times(
            partial(self._preconditioned, transposed=transposed),
            self._point.approximate_solve(constraint, transposed),
        )

    def jacobian(self, step: Parts) -> Array:
        return self.scaled(self._point.jacobian(step))

    def multiplier(self, scaled: Array) -> Array:
        return self.scaled(self._setting.problem.state_mass(scaled), transposed=True)

    def adjoint(self, scaled: Array) -> Parts:
        return self._setting.riesz(self._point.adjoint(self.multiplier(scaled)))

    def solve(
        self, first: Parts, second: Array | None, goal: float | Callable[[Parts], float]
    ) -> tuple[Parts, Array]:
        """Until the residual's norm is below ``goal``, which may depend on the solution."""

        def apply(v: Parts) -> Parts:
            step = parts(v[0], v[1])
            return parts(*(step + self.adjoint(v[2])).arrays, self.jacobian(step))

        b = parts(*first.arrays, 0 * first[0] if second is None else second)
        floor = 1e-13 * self._setting.norm(b)

        def wanted(v: Parts) -> float:
            # The rules bound the sum of two norms, and GMRES knows the root of their squares.
            return max((goal(parts(v[0], v[1])) if callable(goal) else goal) / 2**0.5, floor)

        x, iterations, _ = gmres(
            apply, lambda v: v, self._setting.inner, b, wanted, _MOST_ITERATIONS, 100
        )
        self._setting.linear_iterations += iterations
        self._solves.append(iterations)
        return parts(x[0], x[1]), x[2]
