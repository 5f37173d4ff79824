"""The state equation alone, for given controls."""

import math
from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Solver
from spacetime.errors import InputError
from spacetime.kkt.problem import Problem
from spacetime.kkt.solution import Solution
from spacetime.optimizers.method import Method
from spacetime.solver.convergence import (
    AT_ROUNDING,
    OUT_OF_ITERATIONS,
    Convergence,
    Monitor,
    unobserved,
)
from spacetime.stepping.march import MOST_ITERATIONS, March

_TIGHT = 1e-11
_ACCEPTABLE = 1e-8  # if rounding stops the iteration before that
NO_STATE = (
    "the state equation has no solution that could be found; a steady one needs a Dirichlet or "
    "Robin condition or a reaction, and a nonlinear one may need shorter steps or a nearer "
    "problem.initial"
)


class Forward(Method):
    """A simulation. It holds its states outside the memory."""

    def __init__(self, problem: Problem, options: Solver, u: Array) -> None:
        super().__init__(problem, options, problem.state.record(problem.partition.owned), None, u)
        problem.require_finite(u)

    @property
    def choices(self) -> dict[str, Any]:
        """What was chosen, for the summary."""
        return {"simulated": True}

    def solve(self, monitor: Monitor, convergence: Convergence) -> None:
        """Iterate, and continue ``convergence``."""
        rtol = self.options.rtol
        limit = self.options.max_iterations or MOST_ITERATIONS
        swept = March(self.problem).forward(self.u, self.y, rtol, limit=limit)
        convergence.block_applications += math.ceil(swept.applications)
        convergence.judge(
            swept.error if swept.failed_step is None else max(swept.error, 2 * rtol), rtol
        )
        convergence.record()
        monitor(convergence)
        if swept.failed_step is None:
            convergence.reason = "" if convergence.converged else AT_ROUNDING
            return
        grid = self.problem.model.grid
        when = "" if grid.is_steady else f"at t = {grid.time_of(swept.failed_step):.6g}, "
        is_cut_short = swept.iterations >= limit and self.options.max_iterations
        convergence.reason = when + (OUT_OF_ITERATIONS if is_cut_short else NO_STATE)


def exact_state(problem: Problem, u: Array) -> Solution:
    """The state of some controls, to near rounding, for use as data."""
    method = Forward(problem, Solver(rtol=_TIGHT), u)
    convergence = Convergence()
    method.solve(unobserved, convergence)
    with problem.partition.everyone.together():
        if not convergence.residual <= _ACCEPTABLE or not np.isfinite(convergence.residual):
            raise InputError(NO_STATE)
    return method.solution()
