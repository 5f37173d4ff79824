"""spacetime run"""

import json
import logging
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path

from spacetime.case.loading import load_case, naming, parse_setting
from spacetime.cli.main import NOT_CONVERGED, SUCCESS
from spacetime.cli.progress import progress
from spacetime.cli.summary import aligned, summary_rows
from spacetime.interruptions import Schedule, listening
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.launch import check_launcher
from spacetime.results.names import beside
from spacetime.run import Request, run_case

log = logging.getLogger(__name__)


def execute(options: Namespace) -> int:
    comm = Communicator()
    with comm.together():
        check_launcher(comm.size)
        case = load_case(options.case, dict(map(parse_setting, options.set)))
    result = options.output or Path(f"{options.case.stem}.h5")
    output, schedule = None if options.no_output else result, Schedule(case.checkpoint.seconds)
    signals = listening(schedule) if output else nullcontext()

    with signals, progress(comm.rank == 0) as display, naming(options.case):
        request = Request(
            output=output,
            monitor=lambda convergence: display.iteration(convergence.table, case.solver.rtol),
            inputs=[options.case],
            checkpoint=beside(result, ".checkpoint.h5") if output or options.resume else None,
            schedule=schedule if output else None,
            resume=options.resume,
        )
        report = run_case(case, comm, request)
        if not report.converged:
            log.warning(
                "NOT CONVERGED: the residual is %.2g and solver.rtol is %.2g", report.residual,
                case.solver.rtol,
            )  # fmt: skip
    if comm.rank == 0:
        summary = report.summary()
        rows = summary_rows(summary) | ({"result": str(output)} if output else {})
        print(json.dumps(summary) if options.json else aligned(rows), flush=True)
    return SUCCESS if report.converged else NOT_CONVERGED
