"""The functions that Python programs call."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py.run import set_abort_status
from threadpoolctl import threadpool_limits

from spacetime.arrays import Array
from spacetime.case.loading import CaseLike, load_case, naming
from spacetime.case.schema import Solver
from spacetime.case.table import validate
from spacetime.discretization.matrices import UserMatrices, Values
from spacetime.discretization.problem import discretize
from spacetime.errors import InputError, is_on_every_rank
from spacetime.kkt.assembled import AssembledKKT, assemble
from spacetime.kkt.system import KKTSystem
from spacetime.mesh.domain import Domain
from spacetime.optimizers import checker, driver
from spacetime.optimizers.checker import DerivativeCheck
from spacetime.optimizers.problem import ConstrainedProblem
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.launch import THREAD_VARIABLES, check_launcher
from spacetime.preconditioners.steady import uncontrolled_state
from spacetime.results.report import Report
from spacetime.run import Request, run_case, set_up
from spacetime.solver.convergence import Convergence
from spacetime.solver.linear_run import LinearRun
from spacetime.solver.plan import rank_grid, working_ranks


@contextmanager
def _on_ranks(comm: Any) -> Iterator[Communicator]:
    if comm is None:
        check_launcher(Communicator().size)
    team = Communicator(comm)
    users_choice = any(name in os.environ for name in THREAD_VARIABLES)
    try:
        with threadpool_limits(None if users_choice else 1):
            yield team
    except BaseException as error:
        if team.size > 1 and not is_on_every_rank(error):
            set_abort_status(1)  # when this process ends, so do the ranks that wait for it
        raise


def solve(
    case: CaseLike, comm: Any = None, *, output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None, fields: bool = False,
) -> Report:  # fmt: skip
    """Solve a case on all ranks of ``comm`` (the world), and write ``output`` if given.

    Bad input raises ``InputError`` on every rank. Not converging does not: see ``.converged``.
    """
    with _on_ranks(comm) as team, naming(case):
        with team.together():
            loaded = load_case(case, overrides)
        inputs = [Path(case)] if isinstance(case, str | os.PathLike) else []
        request = Request(Path(output) if output else None, inputs=inputs, keep_fields=fields)
        return run_case(loaded, team, request)


def solve_matrices(
    mass: Any, stiffness: Any, control: Any = None, *, beta: float,
    time: Mapping[str, Any] | None = None, target: Values = None, source: Values = None,
    initial: Values = None, control_mass: Any = None, observed_mass: Any = None,
    weight: float = 1.0, terminal_weight: float = 0.0, terminal_target: Values = None,
    fixed: Any = None, fixed_values: Values = None, lower: Values = None, upper: Values = None,
    solver: Mapping[str, Any] | None = None, comm: Any = None,
    output: str | os.PathLike[str] | None = None,
) -> Report:  # fmt: skip
    """Solve ``mass y' + stiffness y = control u + mass source`` for the optimal u.

    Every rank passes the whole spatial matrices. ``time`` and ``solver`` hold the keys of those
    tables of a case. The report's ``fields`` has this rank's steps.
    """
    data = {
        "target": target, "terminal_target": terminal_target, "source": source,
        "initial": initial, "fixed_values": fixed_values, "lower": lower, "upper": upper,
    }  # fmt: skip
    matrices = UserMatrices(mass, stiffness, control, control_mass, observed_mass, fixed, data)
    tables = {
        "problem": {"equation": "heat"},
        "mesh": {"cells": [1]},  # a case must have one; it is never built
        "time": time,
        "objective": {"beta": beta, "weight": weight, "terminal_weight": terminal_weight},
        "solver": solver or {},
    }
    with _on_ranks(comm) as team:
        with team.together():
            case = load_case(tables)
        path = Path(output) if output else None
        return run_case(case, team, Request(path, keep_fields=True, matrices=matrices.discretize))


def assemble_kkt(case: CaseLike, overrides: Mapping[str, Any] | None = None) -> AssembledKKT:
    """The optimality system of a small linear case as a sparse 3 x 3 block matrix."""
    with naming(case):
        loaded = load_case(case, overrides)
        if not loaded.problem.is_linear or loaded.estimate:
            raise InputError("problem.equation: only a linear control problem is one KKT system")
        return assemble(KKTSystem(discretize(loaded, uncontrolled_state)))


@contextmanager
def petsc_system(
    case: CaseLike, comm: Any = None, *, overrides: Mapping[str, Any] | None = None
) -> Iterator[Any]:
    """A linear case as PETSc objects, which last as long as the ``with`` block.

    It yields ``matrix``, ``pc``, ``rhs`` and ``solution``, and ``objective()`` at that solution.
    """
    from spacetime.solver.petsc_system import PetscSystem

    with _on_ranks(comm) as team, ExitStack() as closing:
        with naming(case):
            with team.together():
                loaded = load_case(case, overrides)
                if working_ranks(loaded.steps, loaded.solver, team.size) < team.size:
                    raise InputError("time.steps: is fewer than the ranks in time")
            partition = closing.enter_context(rank_grid(loaded.steps, loaded.solver, team))
            run = set_up(loaded, Domain(loaded.mesh), partition, Request(), closing)
            with team.together():
                if type(run) is not LinearRun:
                    raise InputError("only a linear problem without bounds is one KKT system")
        system = PetscSystem(run)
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
        try:
            convergence = driver.optimize(
                iterate, str(options.optimizer), options, lambda _: None, Convergence()
            )
        except NotImplementedError:
            raise InputError(
                f"the optimizer '{optimizer}' needs the hessian; 'lcl' does not"
            ) from None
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
    case, team = load_case(problem, overrides), Communicator.alone()
    case = case.model_copy(update={"solver": Solver(optimizer=case.optimizer or "lnks")})  # type: ignore[arg-type]
    with (
        naming(problem),
        rank_grid(case.steps, case.solver, team) as partition,
        ExitStack() as closing,
    ):
        run: Any = set_up(case, Domain(case.mesh), partition, Request(), closing)
        return checker.check_derivatives(run.problem)
