"""What all methods for a model share: its iterate, as results and checkpoints see it."""

import logging
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Solver
from spacetime.kkt.accuracy import StepGauge
from spacetime.kkt.ensemble import Ensemble
from spacetime.kkt.linearization import Elimination, Linearization
from spacetime.kkt.problem import Problem
from spacetime.kkt.solution import Solution
from spacetime.solver.convergence import Convergence, Monitor, Unknown
from spacetime.solver.simulation import simulate
from spacetime.solver.steps import Step

log = logging.getLogger(__name__)

_STATE_RTOL = 1e-10


def control_names(problem: Problem) -> list[str]:
    """The name under which each control is stored."""
    controls = problem.model.controls
    return ["control" if len(controls) == 1 else f"control_{c.name or c.key}" for c in controls]


class Method(ABC):
    """A problem with the means to solve it. Empty controls follow from the adjoint."""

    def __init__(self, problem: Problem, options: Solver, u: Array) -> None:
        self.problem = problem
        self.options = options
        self.point = Step(problem.state.fields(problem.partition.owned), u)

    @property
    @abstractmethod
    def choices(self) -> dict[str, Any]:
        """What was chosen, for the summary."""

    @abstractmethod
    def solve(self, monitor: Monitor, convergence: Convergence) -> None:
        """Iterate, and continue ``convergence``. If that has iterations, so has the point."""

    def current(self) -> Step:
        """The iterate, also in the middle of a solve."""
        return self.point

    @property
    def unknowns(self) -> dict[str, Unknown]:
        """What a checkpoint stores. Before the solve, these are the point's own arrays."""
        problem = self.problem
        point = self.current()
        partition = problem.partition
        fields = problem.model.equation.free, partition.owned, partition.steps
        unknowns = {
            "state": Unknown(point.x[0], *fields, layout=problem.state.layout),
            "adjoint": Unknown(point.x[1], *fields, problem.scaling.adjoint, problem.state.layout),
        }
        if isinstance(problem, Ensemble):  # the samples' states follow from the controls
            unknowns.clear()
        for name, part in zip(control_names(problem), problem.controls.parts, strict=True):
            if len(point.u):
                dofs = np.arange(part.control.size)
                unknowns[name] = Unknown(part.view(point.u), dofs, part.rows, len(part.weights))
        return unknowns

    def solution(self) -> Solution:
        """The iterate in the units of the case."""
        point = self.point
        has_controls = len(point.u) or not self.problem.model.controls
        return Solution(self.problem, point.x[0], point.x[1], point.u if has_controls else None)

    def consistent_solution(self) -> Solution:
        """The iterate with the state of its own controls, for a solve that did not converge."""
        solution = self.solution()
        problem = self.problem
        if solution.q is None:
            return solution
        u = solution.u
        if u is None:
            elimination = Elimination(Linearization(problem))
            u = elimination.solve(elimination.linearization.loads(solution.q))
        gauge = StepGauge(problem, _STATE_RTOL)
        found = simulate(problem, gauge, solution.y.copy(), u, _STATE_RTOL)
        if not found.error < 1:
            log.warning("no state was found for the last control, so the last iterate's is stored")
            return solution
        return replace(solution, y=found.y, u=u)
