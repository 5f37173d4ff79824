"""The share of each kernel in a solve, and its traffic against the memory bandwidth."""

import json
import sys
import time
from collections import defaultdict
from typing import Any

from jobs.benchmark.measure import CASES, python
from postprocess.markdown import table
from spacetime.parallel.launch import limit_threads

_STREAM_SIZE = 1 << 26  # values, far more than a cache holds
_STREAM_REPEATS = 5  # of which the fastest counts
_LEAST_SHARE = 0.01  # of the time, below which a kernel gets no row


def _bandwidth() -> float:
    """The bytes per second of an addition in place. As for a kernel, each array counts once."""
    import numpy as np

    source = np.ones(_STREAM_SIZE)
    target = np.ones(_STREAM_SIZE)
    times = []
    for _ in range(_STREAM_REPEATS):
        started = time.perf_counter()
        np.add(source, target, out=target)
        times.append(time.perf_counter() - started)
    return 2 * source.nbytes / min(times)


def _profile(settings: list[str]) -> dict[str, Any]:
    """The seconds and bytes of each kernel. They stay wrapped, so this needs its own process."""
    limit_threads()
    import numpy as np

    import spacetime
    from spacetime.case.loading import parse_setting
    from spacetime.kernels import jit

    seconds: dict[str, float] = defaultdict(float)
    traffic: dict[str, int] = defaultdict(int)
    compiled = jit._variant

    def timed(function: Any, suffix: str) -> Any:
        kernel = compiled(function, suffix)
        name = f"{function.__name__.strip('_')}, float{32 if 'f4' in suffix else 64}"

        def call(*arguments: Any) -> Any:
            started = time.perf_counter()
            value = kernel(*arguments)
            seconds[name] += time.perf_counter() - started
            arrays = {a.ctypes.data: a.nbytes for a in arguments if isinstance(a, np.ndarray)}
            traffic[name] += sum(arrays.values())
            return value

        return call

    jit._variant = timed
    spacetime.solve(CASES / "heat.toml")  # loads the kernels
    seconds.clear()
    traffic.clear()
    overrides = dict(map(parse_setting, settings))
    report = spacetime.solve(CASES / "heat-moving.toml", overrides=overrides)
    if not report.converged:
        raise RuntimeError(f"the profiled solve did not converge: {report.reason}")
    total = sum(report.seconds.values())
    return {"seconds": seconds, "bytes": traffic, "total": total, "bandwidth": _bandwidth()}


def kernels() -> str:
    """The kernels of the heat case of Table 5.2, by their share of the time."""
    profile = python("jobs.benchmark.kernels")
    bandwidth = profile["bandwidth"]
    rows = []
    rest = 1.0
    for name, seconds in sorted(profile["seconds"].items(), key=lambda item: -item[1]):
        share = seconds / profile["total"]
        if share > _LEAST_SHARE:
            rate = profile["bytes"][name] / seconds
            rows.append([name, f"{share:.0%}", f"{rate / 1e9:.1f}", f"{rate / bandwidth:.0%}"])
            rest -= share
    rows.append(["all else: assembly, PyAMG, NumPy", f"{rest:.0%}", "", ""])
    header = ["kernel", "share of the time", "GB/s", f"of the measured {bandwidth / 1e9:.1f} GB/s"]
    return table(header, rows)


if __name__ == "__main__":
    print(json.dumps(_profile(sys.argv[1:])))
