"""python -m jobs.peers PEER CASE REFERENCE.h5 LIMIT [table.key=VALUE]...; prints JSON."""

import json
import sys
import time
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path

from spacetime.parallel.launch import limit_threads

started = time.perf_counter()
limit_threads()

from jobs.peers.problem import Finished, Peer  # noqa: E402
from spacetime.case.loading import load_case, parse_setting  # noqa: E402

ACCURACY = 1e-5  # of the control: ten times the default rtol, which is what that promises

name, path, reference, limit, *settings = sys.argv[1:]
solve = import_module(f"jobs.peers.{name}").solve
imports = time.perf_counter() - started
case = load_case(path, dict(map(parse_setting, settings)))
with ExitStack() as closing, suppress(Finished):
    peer = Peer(case, Path(reference), ACCURACY, float(limit), closing)
    solve(peer)
summary = {
    "seconds": imports + peer.seconds,
    "iterations": peer.iterations,
    "error": peer.error,
    "reached": peer.error <= ACCURACY,
}
print(json.dumps(summary))
