"""Limits, sparsity and radiation on finer grids, and beside Ipopt."""

import subprocess

from jobs.benchmark.measure import CASES, product, python
from postprocess.markdown import table

# The cells along each side and the steps of each case, from coarse to fine.
_GRIDS: dict[str, list[tuple[list[int], int]]] = {
    "state-limit": [([16, 16], 16), ([32, 32], 32), ([96, 96], 96)],
    "tumour-capped": [([], 48)],
    "sparse": [([16, 16], 12), ([48, 48], 36), ([128, 128], 96)],
    "mittelmann-elliptic": [([48, 48], 0), ([128, 128], 0), ([256, 256], 0)],
    "radiation": [([40], 30), ([100], 150), ([400], 600)],
}
_LIMIT = 400  # seconds for one run
_IPOPT_SIZES = (16, 24, 36, 54)
_IPOPT_LIMIT = 300


def _settings(cells: list[int], steps: int) -> list[str]:
    return [f"mesh.cells={cells}"] * bool(cells) + [f"time.steps={steps}"] * bool(steps)


def _row(case: str, cells: list[int], steps: int) -> list[object]:
    row: list[object] = [f"`{case}`", " × ".join(map(str, cells)) or "its mesh", steps or "steady"]
    try:
        run = product(case, *_settings(cells, steps), ranks=2, must_converge=False, limit=_LIMIT)
    except subprocess.TimeoutExpired:
        row += ["", "", f"stopped at {_LIMIT}"]
    else:
        iterations = run["iterations"] if run["converged"] else "not converged"
        row += [iterations, run["block_applications"], f"{run['wall']:.1f}"]
    print(*row, sep=" | ", flush=True)
    return row


def limits() -> str:
    """Newton iterations and times on two ranks, as the grids are refined."""
    header = ["case", "cells", "steps", "iterations", "block applications", "seconds"]
    return table(header, [_row(case, *grid) for case, grids in _GRIDS.items() for grid in grids])


def ipopt() -> str:
    """``state-limit`` with both solvers on one rank, until Ipopt needs more than five minutes."""
    rows: list[list[object]] = []
    for n in _IPOPT_SIZES:
        settings = _settings([n, n], n)
        ours = product("state-limit", *settings)
        seconds = ours["seconds"]["solve"]
        rows.append([n, ours["iterations"], f"{seconds:.1f}"])
        try:
            case = CASES / "state-limit.toml"
            peer = python("jobs.peers.ipopt", case, *settings, limit=_IPOPT_LIMIT)
        except subprocess.TimeoutExpired:
            rows[-1] += ["", f"stopped at {_IPOPT_LIMIT}", "", f"over {_IPOPT_LIMIT / seconds:.0f}"]
            break
        rows[-1] += [
            peer["iterations"] if peer["converged"] else "not converged",
            f"{peer['seconds']:.1f}",
            f"{abs(peer['control_cost'] / ours['control_cost'] - 1):.0e}",
            f"{peer['seconds'] / seconds:.1f}",
        ]
        print(*rows[-1], sep=" | ", flush=True)
    header = ["cells a side, and steps", "iterations", "seconds", "Ipopt's iterations"]
    return table([*header, "its seconds", "difference in control cost", "its time over ours"], rows)
