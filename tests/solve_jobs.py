"""Run under mpiexec by helpers.solve_on_ranks."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import spacetime

summaries = [
    spacetime.solve(case, output=output, overrides=overrides).summary()
    for case, overrides, output in json.loads(Path(sys.argv[1]).read_text())
]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(summaries))
