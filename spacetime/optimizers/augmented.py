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
from spacetime.optimizers.point import GMRES_RESTART, Parts, Point, parts

_MOST_ITERATIONS = 300  # with a sharp V a system takes a few dozen
_SOLVE_RTOL = 2e-3  # of the polynomial that sharpens V
_MOST_TERMS = 40  # of that polynomial, each of which costs an approximate solve
_ROUNDING = 1e-13  # relative to the right-hand side, the least residual worth asking for


class Augmented:
    """The augmented system at one point, posed for the scaled constraint V c."""

    def __init__(self, point: Point, solves: list[int]) -> None:
        """``solves`` collects the iterations of each system."""
        self._point = point
        self._setting = point.setting
        self._solves = solves
        self._polynomial = InversePolynomial(
            partial(self._preconditioned, transposed=False),
            lambda a, b: self._setting.dot(a, self._setting.problem.state_mass(b)),
            self._probe(),
            _SOLVE_RTOL,
            _MOST_TERMS,
        )

    def _preconditioned(self, v: Array, transposed: bool) -> Array:
        return self._point.approximate_solve(self._point.state_product(v, transposed), transposed)

    def _probe(self) -> Array:
        """Noise in the solver's range. It hides a few bad modes, which are best left to GMRES."""
        rng = np.random.default_rng(self._setting.comm.rank)
        return self._preconditioned(rng.standard_normal(self._point.x[0].shape), False)

    def scaled(self, constraint: Array, transposed: bool = False) -> Array:
        """V, or its transpose, times a residual of the state equation."""
        return self._polynomial.times(
            partial(self._preconditioned, transposed=transposed),
            self._point.approximate_solve(constraint, transposed),
        )

    def jacobian(self, step: Parts) -> Array:
        """The scaled constraint's derivative V c_x, times a step."""
        return self.scaled(self._point.jacobian(step))

    def multiplier(self, scaled: Array) -> Array:
        """The multiplier of c that corresponds to one of V c."""
        return self.scaled(self._setting.problem.state_mass(scaled), transposed=True)

    def adjoint(self, scaled: Array) -> Parts:
        """The adjoint of V c_x in the mass-weighted inner products, times a multiplier of V c."""
        return self._setting.riesz(self._point.adjoint(self.multiplier(scaled)))

    def solve(
        self, first: Parts, second: Array | None, goal: float | Callable[[Parts], float]
    ) -> tuple[Parts, Array]:
        """The step and the scaled multiplier for the right-hand side (first, second).

        GMRES runs until the residual's norm is below ``goal``, which may depend on the step. A
        solve that does not get there is counted in the setting's ``failed_solves``.
        """

        def apply(v: Parts) -> Parts:
            step = parts(v[0], v[1])
            return parts(*(step + self.adjoint(v[2])).arrays, self.jacobian(step))

        b = parts(*first.arrays, 0 * first[0] if second is None else second)
        floor = _ROUNDING * self._setting.norm(b)

        def wanted(v: Parts) -> float:
            # The rules bound the sum of two norms, and GMRES knows the root of their squares.
            return max((goal(parts(v[0], v[1])) if callable(goal) else goal) / 2**0.5, floor)

        x, iterations, converged = gmres(
            apply, lambda v: v, self._setting.inner, b, wanted, _MOST_ITERATIONS, GMRES_RESTART
        )
        self._setting.linear_iterations += iterations
        if not converged:
            self._setting.failed_solves["GMRES on an augmented system"] += 1
        self._solves.append(iterations)
        return parts(x[0], x[1]), x[2]
