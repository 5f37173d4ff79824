"""Solving one quadratic programme after another, by active sets or else by interior points."""

import numpy as np

from spacetime.arrays import Array
from spacetime.kkt.problem import Problem
from spacetime.kkt.record import Field
from spacetime.model.limit import place
from spacetime.optimizers.active_set import solve_by_active_sets
from spacetime.optimizers.interior_point import Path, solve_by_interior_points
from spacetime.optimizers.quadratic import Observer, Program
from spacetime.solver.convergence import AT_ROUNDING
from spacetime.solver.steps import Step

_RAISES = 4  # of the price of exceeding a limit
_RAISE = 100
_RESPONDING = 0.9  # a raise is worth another if it leaves less than this of the violation


class ProgramSolver:
    """It keeps the price of exceeding a limit, and the last multipliers. Methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._path = Path()
        self._answers = [(np.inf, 0.0)]  # to each price: the violation, and the controls' cost
        self.is_infeasible = False  # at the present price

    @property
    def multipliers(self) -> Array | None:
        """Those of the last programme's limited values: the upper one less the lower."""
        return self._path.multipliers

    def solve(
        self, program: Program, rtol: float, observe: Observer, change: float = np.inf
    ) -> tuple[Step, float]:
        """The solution of a programme, and its estimated error.

        ``change`` is about how much the programme differs from the last one.
        """
        step = program.point.zeros()
        path = self._path
        duals = path.start(change) if self._problem.model.limits else None
        error = None if duals else solve_by_active_sets(program, step, rtol, observe)
        if error is None:
            if duals is None:
                path.points.clear()
            error = solve_by_interior_points(program, step, path, duals, rtol, observe)
        else:
            path.multipliers = None
        step.u[...] = np.clip(step.u, *program.bounds())
        program.settle(step)
        self.is_infeasible = program.is_infeasible
        return step, error

    def raise_price(self, y: Field, u: Array) -> bool:
        """After a solution that pays for an excess. Returns whether a higher price may mend it."""
        violation = self._problem.limits.violation(y)
        cost = self._problem.controls.cost(u)
        last_violation, last_cost = self._answers[-1]
        self._answers.append((violation, cost))
        # Controls that still answer a higher price with a higher cost may yet meet the limits.
        is_stuck = violation > _RESPONDING * last_violation and cost <= 2 * last_cost
        if is_stuck or len(self._answers) > _RAISES + 1:
            return False
        self._path = Path(_RAISE * self._path.price, expects_excess=True)
        return True

    def failed_limit(self, y: Field) -> str:
        """The reason for stopping when no price helps."""
        reports = self._problem.limits.report(y, 0.0)
        worst = max(reports, key=lambda report: report["violation"])
        if not worst["violation"]:
            return AT_ROUNDING
        t = None if self._problem.model.grid.is_steady else worst["worst_time"]
        return (
            f"no admissible control meets {worst['limit']}: the best one found exceeds it by "
            f"{worst['violation']:.4g} at {place(worst['worst_point'], t)}; relax the limit or "
            "widen the bounds" + ", and see that the initial state meets it" * (t is not None)
        )
