"""A linear control problem from its matrices to its solution."""

import logging
from dataclasses import dataclass
from typing import Any

from spacetime.backends.interface import Backend
from spacetime.case.schema import Solver
from spacetime.discretization.problem import ControlProblem
from spacetime.kkt.rhs import right_hand_side
from spacetime.kkt.solution import Solution
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.partition import Partition
from spacetime.results.fields import ControlAnswer
from spacetime.solver.convergence import Convergence, Monitor, Unknown
from spacetime.solver.linear import LinearSolver
from spacetime.solver.plan import MAX_ITERATIONS

log = logging.getLogger(__name__)


def prepare_system(problem: ControlProblem, partition: Partition, backend: Backend) -> KKTSystem:
    """Assembles all that this rank's steps need, so that bad data shows before any message."""
    system = KKTSystem(problem, backend)
    wide = partition.widened(partition.owned)
    for step in range(max(wide.start - 1, 0), wide.stop) if system.varies else [0]:
        system.now(step)
    return system


def describe_method(solver: LinearSolver) -> dict[str, Any]:
    plan = solver.plan
    return {
        "slab_solver": plan.slab_solver,
        "backend": solver.system.backend.name,
        "space_ranks": solver.system.layout.ranks,
        "overlap": solver.partition.overlap,
        "coarse_modes": solver.preconditioner.coarse_modes,
        "coarse_steps": solver.preconditioner.long_steps,
        "precision": plan.slab_dtype.name,
    }


def state_and_adjoint(solution: Solution) -> dict[str, Unknown]:
    system = solution.system
    layout = system.equation.free, solution.steps, system.grid.steps
    return {
        "state": Unknown(solution.x[0], *layout, layout=system.layout),
        "adjoint": Unknown(
            solution.x[1], *layout, system.objective_scale * system.scale, system.layout
        ),
    }


@dataclass
class LinearRun:
    problem: ControlProblem
    partition: Partition
    options: Solver
    backend: Backend

    def __post_init__(self) -> None:
        self._set_up(self.problem)

    def _set_up(self, problem: ControlProblem) -> None:
        with self.partition.everyone.together():
            system = prepare_system(problem, self.partition, self.backend)
            self.rhs = right_hand_side(system, self.partition.owned)
        self.solver = LinearSolver(system, self.partition, self.options)
        self.solution = Solution(system, self.partition.owned, self.solver.zeros())

    @property
    def choices(self) -> dict[str, Any]:
        return describe_method(self.solver)

    @property
    def unknowns(self) -> dict[str, Unknown]:
        return state_and_adjoint(self.solution)

    def solve(self, monitor: Monitor, convergence: Convergence) -> Convergence:
        limit, rtol = self.options.max_iterations or MAX_ITERATIONS, self.options.rtol
        solver, x = self.solver, self.solution.x
        solver.solve(self.rhs, x, rtol, limit, monitor, convergence)
        if convergence.converged and not solver.is_control_resolved(x, convergence.residual, rtol):
            log.warning(
                "rounding may leave the control far less accurate than solver.rtol: it is next "
                "to zero, or objective.beta is too small"
            )
        return convergence

    def answer(self) -> ControlAnswer:
        return ControlAnswer(self.solution)
