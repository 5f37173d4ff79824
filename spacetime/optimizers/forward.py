"""The state equation alone, for given controls."""

from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Solver
from spacetime.errors import InputError
from spacetime.kkt.accuracy import StepGauge
from spacetime.kkt.problem import Problem
from spacetime.kkt.solution import Solution
from spacetime.optimizers.method import Method
from spacetime.solver.convergence import OUT_OF_ITERATIONS, Convergence, Monitor, unobserved
from spacetime.solver.simulation import MOST_ITERATIONS, simulate

_TIGHT = 1e-11
_ACCEPTABLE = 1e-8  # if rounding stops the iteration before that
NO_STATE = (
    "the state equation has no solution that could be found; a steady one needs a Dirichlet or "
    "Robin condition or a reaction, and a nonlinear one may need shorter steps or a nearer "
    "problem.initial"
)


class Forward(Method):
    """A simulation."""

    def __init__(self, problem: Problem, options: Solver, u: Array) -> None:
        super().__init__(problem, options, u)
        self.point.x[0] = problem.first_state(u)
        problem.require_finite(self.point.x[0], u)

    @property
    def choices(self) -> dict[str, Any]:
        """What was chosen, for the summary."""
        return {"simulated": True}

    def solve(self, monitor: Monitor, convergence: Convergence) -> None:
        """Iterate, and continue ``convergence``."""
        point = self.point
        rtol = self.options.rtol
        limit = self.options.max_iterations or MOST_ITERATIONS
        first = convergence.iterations

        def observe(y: Array, error: float) -> None:
            point.x[0] = y
            convergence.residual = error
            convergence.record()
            monitor(convergence)

        gauge = StepGauge(self.problem, rtol)
        found = simulate(
            self.problem, gauge, point.x[0].copy(), point.u, rtol, None, limit, observe
        )
        point.x[0] = found.y
        convergence.block_applications += found.applications
        convergence.judge(found.error, rtol)
        if not convergence.converged:
            is_cut_short = convergence.iterations - first >= limit
            convergence.reason = OUT_OF_ITERATIONS if is_cut_short else NO_STATE

    def solution(self) -> Solution:
        """The iterate in the units of the case."""
        return Solution(self.problem, self.point.x[0], None, self.point.u)


def exact_state(problem: Problem, u: Array) -> Solution:
    """The state of some controls, to near rounding, for use as data."""
    method = Forward(problem, Solver(rtol=_TIGHT), u)
    convergence = Convergence()
    method.solve(unobserved, convergence)
    with problem.partition.everyone.together():
        if not convergence.residual <= _ACCEPTABLE or not np.isfinite(convergence.residual):
            raise InputError(NO_STATE)
    return method.solution()
