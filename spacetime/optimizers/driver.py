"""Running any of the optimizers to a first-order point."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from spacetime.case.schema import Solver
from spacetime.optimizers.lcl import lcl
from spacetime.optimizers.lnks import lnks
from spacetime.optimizers.point import Iterate, Point, Setting, parts
from spacetime.optimizers.problem import ConstrainedProblem
from spacetime.optimizers.rsqp import rsqp
from spacetime.optimizers.sqp import sqp
from spacetime.solver.iterate import Monitor, Outcome

Optimizer = Callable[[Iterate, Solver], Iterator[dict[str, float]]]
# With the iterations that each gets by default.
OPTIMIZERS: dict[str, tuple[Optimizer, int]] = {
    "lnks": (lnks, 100), "sqp": (sqp, 200), "lcl": (lcl, 500), "rsqp": (rsqp, 1000),
}  # fmt: skip
_NEGLIGIBLE = 1e-6  # of the largest gradient seen: a control cost below that counts as none


def first_iterate(problem: ConstrainedProblem) -> Iterate:
    y, u = (np.array(part, np.float64) for part in problem.start())
    return Iterate(Point(Setting(problem), parts(y, u)), np.zeros_like(y))


def _first_order(iterate: Iterate) -> tuple[float, float]:
    """The reduced gradient's size, and the state's relative distance from feasibility."""
    point, setting = iterate.point, iterate.point.setting
    gradient = point.lagrangian_gradient(iterate.p)
    through_state = point.adjoint(point.approximate_solve(gradient[0], transposed=True))[1]
    distance = setting.state_norm(point.approximate_solve(point.constraint))
    size = setting.state_norm(point.x[0])
    return max(
        map(setting.gradient_norm, (gradient[1], through_state))
    ), distance / size if size else float(distance > 0)


def optimize(
    iterate: Iterate, name: str, options: Solver, monitor: Monitor, outcome: Outcome,
    against_control_cost: bool = False,
) -> Outcome:  # fmt: skip
    """The gradient is judged against the largest one seen, or that of the control cost.

    The second bounds the control's relative error where that cost is all the convexity there is.
    """
    optimizer, most = OPTIMIZERS[name]
    limit, setting = outcome.iterations + (options.max_iterations or most), iterate.point.setting
    largest = max([_first_order(iterate)[0], *outcome.table.get("largest_gradient", [])])
    steps = optimizer(iterate, options)
    while not outcome.converged and outcome.iterations < limit and not outcome.has_stalled(1e-9):
        setting.linear_iterations = setting.block_applications = 0
        with np.errstate(all="ignore"):  # trial points may overflow; the line searches reject them
            figures = next(steps)
            gradient, infeasibility = _first_order(iterate)
        largest = scale = max(largest, gradient)
        if against_control_cost:
            scale = max(setting.gradient_norm(iterate.point.gradient[1]), _NEGLIGIBLE * largest)
        outcome.residual = float(np.max([gradient / scale if scale else gradient, infeasibility]))
        outcome.converged = outcome.residual <= options.rtol
        outcome.block_applications += setting.block_applications
        outcome.record(
            objective=iterate.point.objective, infeasibility=infeasibility, **figures,
            linear_iterations=setting.linear_iterations, largest_gradient=largest,
        )  # fmt: skip
        monitor(outcome)
        is_stuck = len(set(outcome.history[-4:])) == 1 < outcome.iterations - 3 and name != "sqp"
        if is_stuck or not math.isfinite(outcome.residual) or figures.get("radius") == 0:
            break
    return outcome
