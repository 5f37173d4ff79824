"""One run: a case is discretised, solved, reported on and stored."""

import logging
import resource
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from spacetime.case.loading import input_files, resolved
from spacetime.case.schema import Case
from spacetime.discretization.problem import discretize
from spacetime.kkt.exact_errors import check_exact, exact_errors
from spacetime.kkt.solution import evaluate_objective
from spacetime.parallel.team import Team
from spacetime.preconditioners.steady import uncontrolled_state
from spacetime.results.fields import field_layouts, field_rows
from spacetime.results.report import Report
from spacetime.solver.linear import Monitor
from spacetime.solver.linear_run import LinearRun
from spacetime.solver.memory import box_sizes, require_memory
from spacetime.solver.plan import partition_time, time_ranks

log = logging.getLogger(__name__)


def _peak_megabytes() -> float:
    try:  # unlike getrusage, this does not count the process that started ours
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    except (OSError, IndexError):
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def run_case(
    case: Case, world: Team, output: Path | None, monitor: Monitor, inputs: Sequence[Path] = ()
) -> Report:
    """Collective. Every rank gets the same report, or the same ``InputError``."""
    ranks_here = world.ranks_on_this_machine()
    with world.together():
        working = time_ranks(case.steps, case.solver, world.size)
        require_memory(case, box_sizes(case), world.size, ranks_here)
        if output and world.rank == 0:
            from spacetime.results.destination import check_destination  # h5py is slow to import

            check_destination(output, [*inputs, *input_files(case)])
    if working < world.size:
        log.warning(
            "%d step(s) give work to only %d of the %d ranks", case.steps, working, world.size
        )
    report = None
    with world.together(communicates=True), world.split(int(world.rank >= working)) as team:
        if world.rank < working:
            report = _run(case, team, output, monitor)
    report = world.from_first(report)
    assert report is not None
    report.ranks, report.peak_memory_mb = world.size, world.total(_peak_megabytes())
    return report


def _run(case: Case, team: Team, output: Path | None, monitor: Monitor) -> Report:
    started = time.perf_counter()
    partition = partition_time(case.steps, case.solver, team)
    with team.together():
        problem = discretize(case, uncontrolled_state)
        check_exact(problem, case.exact, partition.owned)
        problem.check_data(partition.owned)
        if output:
            from spacetime.results.destination import require_disk
            from spacetime.results.writer import result_bytes, write_result

            layouts = field_layouts(problem)
            require_disk(output, result_bytes(layouts))
    log.info(
        "%s: %s dofs, %d step(s), %s unknowns, on %d rank(s)", case.problem.equation,
        f"{problem.equation.size:,}", case.steps, f"{problem.unknowns:,}", team.size,
    )  # fmt: skip
    run = LinearRun(problem, partition, case.solver)
    choices = ", ".join(f"{key} = {value}" for key, value in run.method.items())
    log.info("%d slab(s); %s", partition.slabs, choices)

    ready = time.perf_counter()
    outcome = run.solve(monitor)
    solution, method = run.solution, run.method
    del run  # its vectors would add to the peak
    objective = evaluate_objective(solution, team)
    solved = time.perf_counter()
    report = Report(
        converged=outcome.converged,
        residual=outcome.residual,
        objective=objective.total,
        control_cost=objective.control_cost,
        tracking_cost=objective.tracking,
        terminal_cost=objective.terminal,
        iterations=outcome.iterations,
        block_applications=outcome.block_applications,
        unknowns=problem.unknowns,
        steps=case.steps,
        ranks=team.size,
        slabs=partition.slabs,
        method=method,
        errors=exact_errors(solution, case.exact, team),
        seconds={
            "setup": team.max(ready - started),
            "solve": team.max(solved - ready),
            "write": 0.0,
        },
        peak_memory_mb=team.total(_peak_megabytes()),
        output=str(output) if output else None,
        history={"residual": outcome.history},
    )
    if output:
        write_result(output.resolve(), team, layouts, field_rows(solution), report, resolved(case))
    return report
