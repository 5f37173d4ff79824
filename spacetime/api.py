"""The functions that Python programs call."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py.run import set_abort_status
from threadpoolctl import threadpool_limits

from spacetime.arrays import Array
from spacetime.case.loading import CaseLike, load_case, naming
from spacetime.case.schema import Case, Solver
from spacetime.case.table import validate
from spacetime.errors import InputError, is_on_every_rank
from spacetime.kkt.assembled import AssembledKKT, assemble
from spacetime.mesh.domain import Domain
from spacetime.model.build import build_model
from spacetime.model.matrices import UserMatrices, Values
from spacetime.optimizers import checker, driver
from spacetime.optimizers.adapter import ModelProblem
from spacetime.optimizers.checker import DerivativeCheck
from spacetime.optimizers.problem import ConstrainedProblem
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.launch import THREAD_VARIABLES, check_launcher
from spacetime.preparation import (
    build_problem,
    problem_alone,
    rank_grid,
    steady_state,
    working_ranks,
)
from spacetime.results.report import Report
from spacetime.run import Request, run_case
from spacetime.solver.convergence import Convergence, unobserved
from spacetime.solver.memory import Resources
from spacetime.solver.policy import full_space
from spacetime.solver.structure import structure_of

FilePath = str | os.PathLike[str]


@contextmanager
def _on_ranks(comm: Any) -> Iterator[Communicator]:
    if comm is None:
        check_launcher(Communicator().size)
    ranks = Communicator(comm)
    users_choice = any(name in os.environ for name in THREAD_VARIABLES)
    try:
        with threadpool_limits(None if users_choice else 1):
            yield ranks
    except BaseException as error:
        if ranks.size > 1 and not is_on_every_rank(error):
            set_abort_status(1)  # when this process ends, so do the ranks that wait for it
        raise


def _run(
    case: CaseLike, comm: Any, overrides: Mapping[str, Any] | None, request: Request
) -> Report:
    with _on_ranks(comm) as ranks, naming(case):
        with ranks.together():
            loaded = load_case(case, overrides)
        own = [Path(case)] if isinstance(case, str | os.PathLike) else []
        return run_case(loaded, ranks, replace(request, inputs=[*own, *request.inputs]))


def solve(
    case: CaseLike,
    comm: Any = None,
    *,
    output: FilePath | None = None,
    overrides: Mapping[str, Any] | None = None,
    fields: bool = False,
) -> Report:
    """Solve a case on all ranks of ``comm`` (the world), and write ``output`` if given.

    Bad input raises ``InputError`` on every rank. Not converging does not: see ``.converged``.
    """
    return _run(
        case, comm, overrides, Request(Path(output) if output else None, keep_fields=fields)
    )


def simulate(
    case: CaseLike,
    comm: Any = None,
    *,
    control: FilePath | None = None,
    output: FilePath | None = None,
    overrides: Mapping[str, Any] | None = None,
    fields: bool = False,
) -> Report:
    """Solve the state equation alone. The other arguments and the report are those of ``solve``.

    Each control is at its reference, or comes from the result file ``control``, which may be on
    another mesh or time grid. The report has the value of the objective, if the case has one.
    """
    stored = Path(control) if control else None
    path = Path(output) if output else None
    inputs = [stored] if stored else []
    request = Request(path, inputs=inputs, keep_fields=fields, simulate=True, control=stored)
    return _run(case, comm, overrides, request)


def solve_matrices(
    mass: Any,
    stiffness: Any,
    control: Any = None,
    *,
    beta: float,
    time: Mapping[str, Any] | None = None,
    target: Values = None,
    source: Values = None,
    initial: Values = None,
    control_mass: Any = None,
    observed_mass: Any = None,
    weight: float = 1.0,
    terminal_weight: float = 0.0,
    terminal_target: Values = None,
    fixed: Any = None,
    fixed_values: Values = None,
    lower: Values = None,
    upper: Values = None,
    solver: Mapping[str, Any] | None = None,
    comm: Any = None,
    output: FilePath | None = None,
) -> Report:
    """Solve ``mass y' + stiffness y = control u + mass source`` for the optimal u.

    Every rank passes the whole spatial matrices. ``time`` and ``solver`` hold the keys of those
    tables of a case. The report's ``fields`` has this rank's steps.
    """
    data = {
        "target": target,
        "terminal_target": terminal_target,
        "source": source,
        "initial": initial,
        "fixed_values": fixed_values,
        "lower": lower,
        "upper": upper,
    }
    matrices = UserMatrices(mass, stiffness, control, control_mass, observed_mass, fixed, data)
    tables = {
        "problem": {"equation": "heat"},
        "mesh": {"cells": [1]},  # a case must have one; it is never built
        "time": time,
        "objective": {"beta": beta, "weight": weight, "terminal_weight": terminal_weight},
        "solver": solver or {},
    }
    with _on_ranks(comm) as ranks:
        with ranks.together():
            case = load_case(tables)
        path = Path(output) if output else None
        return run_case(case, ranks, Request(path, keep_fields=True, matrices=matrices.model))


def _require_beta(case: Case) -> None:
    if case.objective and case.objective.rms:
        raise InputError("objective.rms: one KKT system needs a beta in its place")


def assemble_kkt(case: CaseLike, overrides: Mapping[str, Any] | None = None) -> AssembledKKT:
    """The optimality system of a small linear case as a sparse 3 x 3 block matrix."""
    with naming(case), ExitStack() as closing:
        loaded = load_case(case, overrides)
        loaded.require_optimization()
        _require_beta(loaded)
        model = build_model(loaded, steady_state)
        if not model.is_linear or loaded.uncertain:
            raise InputError("problem.equation: only a linear control problem is one KKT system")
        return assemble(problem_alone(model, closing))


@contextmanager
def petsc_system(
    case: CaseLike, comm: Any = None, *, overrides: Mapping[str, Any] | None = None
) -> Iterator[Any]:
    """A linear case as PETSc objects, which last as long as the ``with`` block.

    It yields ``matrix``, ``pc``, ``rhs`` and ``solution``, and ``objective()`` at that solution.
    """
    from spacetime.solver.petsc_system import PetscSystem

    with _on_ranks(comm) as ranks, ExitStack() as closing:
        with naming(case):
            with ranks.together():
                loaded = load_case(case, overrides)
                loaded.require_optimization()
                _require_beta(loaded)
                if working_ranks(loaded, ranks.size) < ranks.size:
                    raise InputError("time.steps: is fewer than the ranks in time")
            partition = closing.enter_context(rank_grid(loaded, ranks))
            domain = Domain(loaded.mesh)
            with ranks.together():
                structure = structure_of(loaded, domain)
            problem = build_problem(loaded, domain, partition, closing, structure=structure)
            with ranks.together():
                model = problem.model
                if not model.is_linear or model.has_inequalities or loaded.uncertain:
                    raise InputError("only a linear problem without bounds is one KKT system")
                if any(control.into_initial is not None for control in model.controls):
                    raise InputError("control.kind: the initial state cannot be eliminated")
        system = PetscSystem(
            problem, loaded.solver, full_space(structure, loaded.solver, Resources(ranks.size))
        )
        yield system
        system.destroy()


@dataclass(frozen=True)
class Optimum:
    """The arrays are this rank's parts; the multiplier is that of f + p · c."""

    state: Array
    control: Array
    multiplier: Array
    objective: float
    converged: bool
    iterations: int
    history: dict[str, list[float]]


def optimize(problem: ConstrainedProblem, optimizer: str = "lnks", **solver: Any) -> Optimum:
    """Solve your own problem. The keywords are the keys of a case's ``[solver]`` table."""
    options = validate(Solver, solver | {"optimizer": optimizer})
    with _on_ranks(Communicator.alone().mpi if problem.comm is None else problem.comm):
        iterate = driver.first_iterate(problem)
        name = str(options.optimizer)
        convergence = driver.optimize(iterate, name, options, unobserved, Convergence())
        y, u = iterate.point.x.arrays
        return Optimum(
            y,
            u,
            iterate.p,
            iterate.point.objective,
            convergence.converged,
            convergence.iterations,
            convergence.table,
        )


def check_derivatives(
    problem: ConstrainedProblem | CaseLike, overrides: Mapping[str, Any] | None = None
) -> DerivativeCheck:
    """Check your own problem, or that of a case. ``.wrong`` lists the parts that fail."""
    if isinstance(problem, ConstrainedProblem):
        return checker.check_derivatives(problem)
    case = load_case(problem, overrides).model_copy(update={"solver": Solver(), "uncertain": {}})
    with (
        naming(problem),
        rank_grid(case, Communicator.alone()) as partition,
        ExitStack() as closing,
    ):
        case.require_optimization()
        case = case.with_beta(1.0) if case.objective and case.objective.rms else case
        built = build_problem(case, Domain(case.mesh), partition, closing)
        return checker.check_derivatives(ModelProblem(built))
