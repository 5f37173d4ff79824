"""One run: a case is discretised, solved, reported on and stored."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from spacetime.backends.choice import backend_for, require_backend
from spacetime.case.loading import input_files, resolved
from spacetime.case.notices import warn_of_idle_settings
from spacetime.case.schema import Case
from spacetime.discretization.problem import ControlProblem, discretize
from spacetime.errors import Stopped
from spacetime.interruptions import Schedule
from spacetime.kkt.exact_errors import check_exact
from spacetime.mesh.domain import Domain
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.steady import uncontrolled_state
from spacetime.results.fields import Answer, FieldLayout, local_fields
from spacetime.results.report import Report
from spacetime.solver.convergence import Convergence, Monitor, Unknown
from spacetime.solver.linear_run import LinearRun
from spacetime.solver.memory import peak_megabytes, require_memory, sizes_of
from spacetime.solver.plan import rank_grid, working_ranks

if TYPE_CHECKING:
    from spacetime.results.checkpoint import Checkpoint

log = logging.getLogger(__name__)


class Method(Protocol):
    """A problem with the means to solve it, set up and ready."""

    @property
    def choices(self) -> dict[str, Any]: ...

    @property
    def unknowns(self) -> Mapping[str, Unknown]: ...

    def solve(self, monitor: Monitor, convergence: Convergence) -> Convergence: ...

    def answer(self) -> Answer: ...


@dataclass(frozen=True)
class Request:
    """What a caller wants of a run, beyond its case."""

    output: Path | None = None
    monitor: Monitor = lambda convergence: None
    inputs: Sequence[Path] = ()
    checkpoint: Path | None = None
    schedule: Schedule | None = None  # without one, no checkpoint is written
    resume: bool = False
    keep_fields: bool = False
    matrices: Callable[[Case], ControlProblem] | None = field(default=None, repr=False)


def run_case(case: Case, world: Communicator, request: Request) -> Report:
    """Collective. Every rank gets the same report, or the same ``InputError``."""
    started, ranks_here, domain = (
        time.perf_counter(),
        world.ranks_on_this_machine(),
        Domain(case.mesh),
    )
    with world.together():
        working = working_ranks(case.steps, case.solver, world.size)
        require_backend(case.solver)
        if not request.matrices:
            require_memory(case, sizes_of(case, domain), world.size, ranks_here)
        if request.output and world.rank == 0:
            from spacetime.results.destination import check_destination  # h5py is slow to import

            check_destination(request.output, [*request.inputs, *input_files(case)])
    if world.rank == 0:
        warn_of_idle_settings(case)
    if working < world.size:
        log.warning(
            "%d step(s) give work to only %d of the %d ranks", case.steps, working, world.size
        )
    report = None
    with world.together(communicates=True), world.split(int(world.rank >= working)) as comm:
        if world.rank < working:
            with rank_grid(case.steps, case.solver, comm) as partition, ExitStack() as closing:
                report = _run(case, domain, partition, request, started, closing)
    own_fields = {}
    if report:
        own_fields, report.fields = report.fields, {}
    report = world.from_first(report)
    assert report is not None
    report.fields = own_fields
    report.ranks, report.peak_memory_mb = world.size, world.total(peak_megabytes())
    return report


def set_up(
    case: Case, domain: Domain, partition: Partition, request: Request, closing: ExitStack
) -> Method:
    if case.estimate:
        from spacetime.estimation.run import EstimationRun

        return EstimationRun(case, domain.build(), partition)
    with partition.everyone.together():
        problem = (
            request.matrices(case)
            if request.matrices
            else discretize(case, uncontrolled_state, domain, partition.space_comm)
        )
        check_exact(problem, case.exact, partition.owned)
        problem.check_data(partition.owned)
        backend = closing.enter_context(backend_for(problem.equation, case.solver))
    if case.optimizer:
        from spacetime.nonlinear.run import NonlinearRun

        return NonlinearRun(case, problem, partition, backend)
    if problem.bounds:
        from spacetime.optimizers.active_set import BoundedRun

        return BoundedRun(problem, partition, case.solver, backend)
    return LinearRun(problem, partition, case.solver, backend)


def _iterate(
    method: Method,
    comm: Communicator,
    request: Request,
    checkpoint: "Checkpoint | None",
    resumes: bool,
) -> Convergence:
    schedule = request.schedule

    def monitor(convergence: Convergence) -> None:
        request.monitor(convergence)
        if checkpoint and schedule and not convergence.converged:
            is_due, must_stop = schedule.poll(comm)
            if is_due:
                checkpoint.save(method.unknowns, convergence)
                schedule.restart()
            if must_stop:
                with comm.together():
                    raise Stopped(f"stopped by SIGTERM; --resume continues from {checkpoint.path}")

    convergence = method.solve(
        monitor, checkpoint.restore(method.unknowns) if checkpoint and resumes else Convergence()
    )
    if checkpoint and schedule and not convergence.converged:
        checkpoint.save(method.unknowns, convergence)
    return convergence


def _run(
    case: Case,
    domain: Domain,
    partition: Partition,
    request: Request,
    started: float,
    closing: ExitStack,
) -> Report:
    comm, output, checkpoint, resumes = partition.everyone, request.output, None, False
    if request.checkpoint:
        from spacetime.results.checkpoint import Checkpoint

        checkpoint = Checkpoint(request.checkpoint, case, comm)
        resumes = request.resume and checkpoint.exists_and_fits()
        if request.resume and not resumes:
            log.warning("there is no checkpoint %s; starting afresh", checkpoint.path)
    method = set_up(case, domain, partition, request, closing)
    answer = method.answer()
    layouts: Mapping[str, FieldLayout] = answer.layouts() if output or request.keep_fields else {}
    if output:
        from spacetime.results.destination import require_disk
        from spacetime.results.writer import result_bytes, write_result

        with comm.together():
            require_disk(output, result_bytes(layouts))
    log.info(
        "%s: %s unknowns over %d step(s), in %d slab(s) on %d rank(s)", case.problem.equation,
        f"{answer.unknowns:,}", case.steps, partition.slabs, comm.size,
    )  # fmt: skip
    log.info("%s", ", ".join(f"{key} = {value}" for key, value in method.choices.items()))

    ready = time.perf_counter()
    convergence = _iterate(method, comm, request, checkpoint, resumes)
    answer, choices = method.answer(), method.choices
    del method  # its vectors would add to the peak
    objective = answer.objective(comm)
    seconds = {"setup": comm.max(ready - started), "solve": comm.max(time.perf_counter() - ready)}
    report = Report(
        converged=convergence.converged,
        residual=convergence.residual,
        objective=objective.total,
        control_cost=objective.control_cost,
        tracking_cost=objective.tracking,
        terminal_cost=objective.terminal,
        iterations=convergence.iterations,
        block_applications=convergence.block_applications,
        unknowns=answer.unknowns,
        steps=case.steps,
        ranks=comm.size,
        slabs=partition.slabs,
        method=choices,
        errors=answer.errors(case.exact, comm),
        seconds=seconds | {"write": 0.0},
        peak_memory_mb=comm.total(peak_megabytes()),
        output=str(output) if output else None,
        history=convergence.table,
    )
    if output:
        tables = {k: v for k, v in resolved(case).items() if k != "mesh" or not request.matrices}
        write_result(output.resolve(), comm, layouts, answer.rows(), report, tables)
        if checkpoint and convergence.converged:
            checkpoint.discard()
    if request.keep_fields:
        report.fields = local_fields(layouts, answer.rows())
    return report
