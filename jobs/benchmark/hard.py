"""Cases with few actuators, small observed zones, bounds and a tiny β, at default settings.

``HARD_CASES=wafer,mould`` in the environment picks some. Rows are printed as they finish.
"""

import os
import subprocess
from collections.abc import Callable, Iterable, Sequence

from jobs.benchmark.measure import CASES, SUBSET, Summary, product, python
from postprocess.markdown import table

LINEAR = ["wafer", "mould", "chip", "microchannel", "battery", "tumour", "room"]
# The settings of each, and the seconds after which it is stopped: about thrice what we aim at.
LARGE: dict[str, tuple[list[str], float]] = {
    "steady-flow": ([], 60),
    "conductivity": ([], 90),
    "cylinder": ([], 360),
    "two-controls": (["mesh.cells=[192,192]", "time.steps=128"], 90),
    "dirichlet": (["mesh.cells=[512,512]"], 90),
    "initial-state": (["mesh.cells=[128,128]", "time.steps=128"], 90),
    "layers": (["mesh.cells=[200,100]", "time.steps=200"], 90),
    "stokes-wall": (["mesh.cells=[64,32]", "time.steps=48"], 90),
}
_RANKS = 2
_SLABS = (2, 8, 32, 64)
_LIMIT = 60  # seconds for one run of a linear case: enough to compile the kernels too
_PEER_LIMIT = 20  # seconds of solving
_REFERENCE_RTOL = 1e-8  # a hundredth of the default
_COLUMNS = ["seconds", "in the solve", "iterations", "block applications", "MB", "MB by `check`"]


def _table(header: Sequence[str], cases: Iterable[str], measure: Callable[[str], list[str]]) -> str:
    """Measure the chosen cases. The cells that ``measure`` leaves out at the end stay empty."""
    chosen = os.environ.get(SUBSET, "").replace(",", " ").split()
    if unknown := set(chosen) - {*LINEAR, *LARGE}:
        known = ", ".join([*LINEAR, *LARGE])
        raise SystemExit(f"{SUBSET}: no case is called {min(unknown)}; expected some of: {known}")
    print(" | ".join(["case", *header]), flush=True)
    rows = []
    for case in cases:
        if case in chosen or not chosen:
            cells = measure(case)
            rows.append([f"`{case}`", *cells, *[""] * (len(header) - len(cells))])
            print(" | ".join(rows[-1]), flush=True)
    return table(["case", *header], rows)


def _run(case: str, *settings: str, limit: float = _LIMIT, ranks: int = _RANKS) -> Summary | None:
    """The summary of a run, converged or not, or None if it was stopped at the limit."""
    try:
        return product(case, *settings, ranks=ranks, must_converge=False, limit=limit)
    except subprocess.TimeoutExpired:
        return None


def _count(run: Summary, key: str) -> str:
    return f"{run[key]:,}" + ("" if run["converged"] else ", not converged")


def _cells(run: Summary, case: str, *settings: str) -> list[str]:
    """The cells of a run under ``_COLUMNS``."""
    flags = [f"--set={setting}" for setting in settings]
    path = CASES / f"{case}.toml"
    estimate = python("spacetime", "check", path, "--json", f"--ranks={_RANKS}", *flags)
    return [
        f"{run['wall']:.1f}",
        f"{run['seconds']['solve']:.2f}",
        _count(run, "iterations"),
        f"{run['block_applications']:,}",
        f"{run['peak_memory_mb']:,.0f}",
        f"{estimate['memory_mb']:,.0f}",
    ]


def _beside_peer(case: str) -> list[str]:
    tight = _run(case, f"solver.rtol={_REFERENCE_RTOL}")  # first, as it warms the compile cache
    run = _run(case)
    if run is None:
        return [f"stopped at {_LIMIT}"]
    cells = _cells(run, case)
    if tight is None or not tight["converged"]:
        return [*cells, "no reference"]
    optimum = tight["objective"]
    peer = python("jobs.peers.on_control", CASES / f"{case}.toml", optimum, _PEER_LIMIT)
    gain = f"{peer['seconds'] / run['seconds']['solve']:.2f}"
    return [
        *cells,
        f"{abs(run['objective'] / optimum - 1):.0e}",
        peer["method"],
        f"{peer['wall']:.1f}",
        f"{peer['seconds']:.2f}" if peer["reached"] else f"stopped at {peer['seconds']:.0f}",
        f"{peer['iterations']:,}",
        f"{peer['error']:.0e}",
        "" if not run["converged"] else gain if peer["reached"] else f"over {gain}",
    ]


def hard() -> str:
    """The linear cases on two ranks, beside L-BFGS-B or CG on one.

    Errors are those of the objective, against our own at a tight ``rtol``.
    """
    peer = ["peer", "its seconds", "in its solve", "its iterations", "its error"]
    return _table([*_COLUMNS, "error", *peer, "its solve over ours"], LINEAR, _beside_peer)


def hard_large() -> str:
    """The nonlinear cases, and the general ones on fine grids, on two ranks."""

    def measure(case: str) -> list[str]:
        settings, limit = LARGE[case]
        run = _run(case, *settings, limit=limit)
        if run is None:
            return ["", f"stopped at {limit}"]
        return [f"{run['unknowns']:,}", *_cells(run, case, *settings)]

    return _table(["unknowns", *_COLUMNS], LARGE, measure)


def hard_slabs() -> str:
    """Block applications of the linear cases on one rank, with as many steps as the most slabs."""

    def measure(case: str) -> list[str]:
        steps = f"time.steps={max(_SLABS)}"
        runs = [_run(case, steps, f"solver.slabs={slabs}", ranks=1) for slabs in _SLABS]
        return [_count(run, "block_applications") if run else f"over {_LIMIT} s" for run in runs]

    return _table([f"{slabs} slabs" for slabs in _SLABS], LINEAR, measure)
