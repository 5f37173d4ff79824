"""The parts of the full-space solver, for tests that look inside it."""

from dataclasses import replace

from helpers import case_path, dotted

import spacetime
from spacetime.backends.native.backend import NativeBackend
from spacetime.kkt.linearization import Elimination, Linearization
from spacetime.kkt.problem import Problem
from spacetime.mesh.domain import Domain
from spacetime.model.build import build_model
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import Partition
from spacetime.preparation import steady_state
from spacetime.solver.linear import LinearSolver, system_for
from spacetime.solver.memory import Resources
from spacetime.solver.policy import full_space
from spacetime.solver.preconditioner import CoarseSpaces
from spacetime.solver.structure import structure_of


def problem_and_solver(case, overrides, slabs, **changes):
    """`changes` are those of the route that the policy chooses."""
    case = case_path(case) if isinstance(case, str) else case
    loaded = spacetime.load_case(case, dotted(overrides | {"solver__slabs": slabs}))
    model = build_model(loaded, steady_state)
    partition = Partition(Communicator.alone(), loaded.steps, slabs, 2)
    problem = Problem(model, partition, NativeBackend(model.equation.coarsening))
    route = full_space(structure_of(loaded, Domain(loaded.mesh)), loaded.solver, Resources())
    route = replace(route, **changes)
    system = system_for(Elimination(Linearization(problem)), route)
    return problem, LinearSolver(system, partition, route, CoarseSpaces())
