"""python -m jobs.peers PEER CASE REFERENCE.h5 LIMIT [table.key=VALUE]...; prints JSON."""

import json
import sys
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from spacetime.parallel.launch import limit_threads

started = time.perf_counter()
limit_threads()

from jobs.peers.problem import Finished, Peer  # noqa: E402
from spacetime.case.loading import load_case, parse_setting  # noqa: E402

ACCURACY = 1e-5

name, case, reference, limit, *settings = sys.argv[1:]
solve = import_module(f"jobs.peers.{name}").solve
imports = time.perf_counter() - started
peer = Peer(
    load_case(case, dict(map(parse_setting, settings))), Path(reference), ACCURACY, float(limit)
)
with suppress(Finished):
    solve(peer)
convergence = {
    "seconds": imports + peer.seconds,
    "iterations": peer.iterations,
    "error": peer.error,
}
print(json.dumps(convergence | {"reached": peer.error <= ACCURACY}))
