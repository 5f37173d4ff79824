"""Quasi-Newton reduced SQP: one state and one adjoint solve in each step, and no Hessian."""

from collections.abc import Iterator

from spacetime.arrays import Array
from spacetime.case.schema import Solver
from spacetime.optimizers.lbfgs import LBFGS
from spacetime.optimizers.line_search import backtrack, fixed_merit, penalty_for
from spacetime.optimizers.point import Iterate, parts

_SOLVE_RTOL = 1e-4  # of corrections, which vanish as the iteration converges


class ReducedSteps:
    """Steps of reduced SQP on an iterate, with the L-BFGS memory and penalty kept between them."""

    def __init__(self, iterate: Iterate, memory: int) -> None:
        self._iterate = iterate
        self._bfgs = LBFGS(iterate.point.setting, memory)
        self._penalty = 0.0
        self._known: tuple[object, Array] | None = None

    def _reduced_gradient(self) -> Array:
        iterate = self._iterate
        point = iterate.point
        if self._known is None or self._known[0] is not point:
            residual = point.lagrangian_gradient(iterate.p)[0]
            iterate.p = iterate.p - point.solve(residual, _SOLVE_RTOL, transposed=True)
            self._known = point, point.lagrangian_gradient(iterate.p)[1]
        return self._known[1]

    def step(self) -> float:
        """Move the iterate once, and return the step length, which is zero after a failure."""
        iterate = self._iterate
        point = iterate.point
        g = self._reduced_gradient()
        p = iterate.p
        du = self._bfgs.direction(g, point.objective)
        step = parts(
            -point.solve(point.constraint + point.jacobian(point.of_control(du)), _SOLVE_RTOL), du
        )
        newton = point.of_state(-point.approximate_solve(point.constraint))
        penalty = penalty_for(point, p, newton, self._penalty)
        self._penalty = penalty
        slope = min(point.setting.dot(point.merit_gradient(p, penalty), step), 0.0)
        iterate.point, length = backtrack(point, step, fixed_merit(p, penalty), slope)
        if length:
            self._bfgs.update(length * du, self._reduced_gradient() - g)
        else:
            self._bfgs.forget()
        return length


def rsqp(iterate: Iterate, options: Solver) -> Iterator[dict[str, float]]:
    """Move ``iterate`` by one reduced SQP step for each item, which holds that step's length."""
    steps = ReducedSteps(iterate, options.history)
    while True:
        yield {"step": steps.step()}
