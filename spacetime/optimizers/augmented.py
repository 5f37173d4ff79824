"""The augmented systems of the trust-region method, [[I, c_x*], [c_x, 0]].

The constraint is measured after an approximate state solve V. Posing the system for V c is the
approximate Schur preconditioner diag(I, I, c_y⁻ᵀ c_y⁻¹) of Ridzal's slides, applied half on each
side, and makes all three parts of a vector functions with mass-weighted norms.
"""

from collections.abc import Callable

from spacetime.arrays import Array
from spacetime.krylov.gmres import gmres
from spacetime.optimizers.point import Parts, Point, parts

_MOST_ITERATIONS = 300


class Augmented:
    def __init__(self, point: Point, solves: list[int]) -> None:
        """``solves`` collects the iterations of each system."""
        self._point, self._setting, self._solves = point, point.setting, solves

    def scaled(self, constraint: Array) -> Array:
        return self._point.approximate_solve(constraint)

    def jacobian(self, step: Parts) -> Array:
        return self.scaled(self._point.jacobian(step))

    def multiplier(self, scaled: Array) -> Array:
        return self._point.approximate_solve(
            self._setting.problem.state_mass(scaled), transposed=True
        )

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
