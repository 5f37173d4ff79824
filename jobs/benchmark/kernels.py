"""The share of each kernel in a solve, and its traffic against the memory bandwidth."""

import json
import time
from collections import defaultdict
from typing import Any

from jobs.benchmark.measure import CASES, python
from postprocess.markdown import table
from spacetime.parallel.launch import limit_threads


def _profile() -> dict[str, Any]:
    limit_threads()
    import numpy as np

    import spacetime
    from spacetime.kernels import jit

    totals: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
    compiled = jit._variant

    def timed(function: Any, suffix: str) -> Any:
        kernel = compiled(function, suffix)
        name = f"{function.__name__.strip('_')}, float{32 if 'f4' in suffix else 64}"

        def call(*arguments: Any) -> Any:
            started = time.perf_counter()
            value = kernel(*arguments)
            totals[name][0] += time.perf_counter() - started
            arrays = {a.ctypes.data: a.nbytes for a in arguments if isinstance(a, np.ndarray)}
            totals[name][1] += sum(arrays.values())
            return value

        return call

    jit._variant = timed
    spacetime.solve(CASES / "heat.toml")  # loads the kernels
    totals.clear()
    report = spacetime.solve(CASES / "heat-table-5.2.toml")

    source, target, copies = np.ones(1 << 26), np.ones(1 << 26), []
    for _ in range(5):
        started = time.perf_counter()
        np.add(source, target, out=target)
        copies.append(time.perf_counter() - started)
    bandwidth = 2 * source.nbytes / min(copies)
    return {"kernels": totals, "seconds": sum(report.seconds.values()), "bandwidth": bandwidth}


def kernels() -> str:
    profile = python("jobs.benchmark.kernels")
    seconds, bandwidth = profile["seconds"], profile["bandwidth"]
    ranked = sorted(profile["kernels"].items(), key=lambda item: -item[1][0])
    listed = [(name, spent, moved) for name, (spent, moved) in ranked if spent > 0.01 * seconds]
    rows = [
        [
            name,
            f"{spent / seconds:.0%}",
            f"{moved / spent / 1e9:.1f}",
            f"{moved / spent / bandwidth:.0%}",
        ]
        for name, spent, moved in listed
    ]
    rows.append(
        [
            "all else: assembly, PyAMG, NumPy",
            f"{1 - sum(k[1] for k in listed) / seconds:.0%}",
            "",
            "",
        ]
    )
    return table(
        ["kernel", "share of the time", "GB/s", f"of the measured {bandwidth / 1e9:.1f} GB/s"], rows
    )


if __name__ == "__main__":
    print(json.dumps(_profile()))
