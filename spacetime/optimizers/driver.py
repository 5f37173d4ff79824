"""Running any of the optimizers to a first-order point."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Solver
from spacetime.optimizers.lcl import lcl
from spacetime.optimizers.lnks import lnks
from spacetime.optimizers.point import Iterate, Point, Setting, parts
from spacetime.optimizers.problem import ConstrainedProblem
from spacetime.optimizers.rsqp import rsqp
from spacetime.optimizers.sqp import sqp
from spacetime.solver.convergence import Convergence, Monitor

Optimizer = Callable[[Iterate, Solver], Iterator[dict[str, float]]]
# With the iterations that each gets by default.
OPTIMIZERS: dict[str, tuple[Optimizer, int]] = {
    "lnks": (lnks, 100), "sqp": (sqp, 200), "lcl": (lcl, 500), "rsqp": (rsqp, 1000),
}  # fmt: skip
_NEGLIGIBLE = 1e-6  # of the largest seen: a control cost's gradient or a state that counts as none
_CLOSE_START = 1e-4  # a start is taken to miss the state by at least this share


def first_iterate(problem: ConstrainedProblem) -> Iterate:
    y, u = (np.array(part, np.float64) for part in problem.start())
    return Iterate(Point(Setting(problem), parts(y, u)), np.zeros_like(y))


def _through_state(point: Point, state_gradient: Array) -> float:
    reduced = point.adjoint(point.approximate_solve(state_gradient, transposed=True))[1]
    return point.setting.gradient_norm(reduced)


def _reduced_gradient(iterate: Iterate) -> float:
    point = iterate.point
    gradient = point.lagrangian_gradient(iterate.p)
    return max(point.setting.gradient_norm(gradient[1]), _through_state(point, gradient[0]))


def _first_gradient(iterate: Iterate) -> float:
    """At a start that is already optimal, the gradient itself is only rounding."""
    point = iterate.point
    nearby = point.moved(point.of_state(_CLOSE_START * point.x[0]))
    least = _through_state(point, nearby.gradient[0] - point.gradient[0])
    return max(_reduced_gradient(iterate), least)


def _infeasibility(point: Point, least_size: float) -> float:
    """The state's relative distance from feasibility."""
    distance = point.setting.state_norm(point.approximate_solve(point.constraint))
    size = max(point.setting.state_norm(point.x[0]), least_size)
    return distance / size if size else float(distance > 0)


def optimize(
    iterate: Iterate, name: str, options: Solver, monitor: Monitor, convergence: Convergence,
    against_control_cost: bool = False,
) -> Convergence:  # fmt: skip
    """The gradient is judged against the largest one seen, or that of the control cost.

    The second bounds the control's relative error where that cost is all the convexity there is.
    """
    optimizer, most = OPTIMIZERS[name]
    limit, setting = (
        convergence.iterations + (options.max_iterations or most),
        iterate.point.setting,
    )
    largest = max([_first_gradient(iterate), *convergence.table.get("largest_gradient", [])])
    steps, largest_state = optimizer(iterate, options), 0.0
    while (
        not convergence.converged
        and convergence.iterations < limit
        and not convergence.has_stalled(1e-9)
    ):
        setting.linear_iterations = setting.block_applications = 0
        with np.errstate(all="ignore"):  # trial points may overflow; the line searches reject them
            figures = next(steps)
            gradient = _reduced_gradient(iterate)
            largest_state = max(largest_state, setting.state_norm(iterate.point.x[0]))
            infeasibility = _infeasibility(iterate.point, _NEGLIGIBLE * largest_state)
        largest = scale = max(largest, gradient)
        if against_control_cost:
            scale = max(setting.gradient_norm(iterate.point.gradient[1]), _NEGLIGIBLE * largest)
        convergence.residual = float(
            np.max([gradient / scale if scale else gradient, infeasibility])
        )
        convergence.converged = convergence.residual <= options.rtol
        convergence.block_applications += setting.block_applications
        convergence.record(
            objective=iterate.point.objective, infeasibility=infeasibility, **figures,
            linear_iterations=setting.linear_iterations, largest_gradient=largest,
        )  # fmt: skip
        monitor(convergence)
        is_stuck = (
            len(set(convergence.history[-4:])) == 1 < convergence.iterations - 3 and name != "sqp"
        )
        if is_stuck or not math.isfinite(convergence.residual) or figures.get("radius") == 0:
            break
    return convergence
