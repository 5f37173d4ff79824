"""The product beside its peers, at equal error."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import spacetime
from jobs.benchmark.measure import CASES, bytes_per_unknown, product, python
from postprocess.markdown import table

PEERS = {"reduced": "SciPy: reduced-space CG", "all_at_once": "SciPy: all-at-once MINRES"}
# A label, the ranks and the settings.
Row = tuple[str, int, Sequence[str]]
DEFAULTS: list[Row] = [("spacetime", 1, []), ("spacetime", 2, [])]


def _control_error(path: Path, reference: Path) -> float:
    with spacetime.open_result(path) as ours, spacetime.open_result(reference) as tight:
        computed, expected = ours["control"].values[()], tight["control"].values[()]
    return float(np.linalg.norm(computed - expected) / np.linalg.norm(expected))


def compare(case: str, ours: list[Row], peers: dict[str, str], *settings: str) -> str:
    """A peer that has fallen behind an earlier one is stopped."""
    rows, fastest = [], np.inf
    with tempfile.TemporaryDirectory() as folder:
        reference, result = Path(folder, "tight.h5"), Path(folder, "result.h5")
        product(case, *settings, "solver.rtol=1e-9", ranks=2, output=reference)
        for module, label in peers.items():
            run = python(
                "jobs.peers", module, CASES / f"{case}.toml", reference, fastest, *settings
            )
            fastest = min(fastest, run["seconds"] if run["reached"] else np.inf)
            seconds = (
                f"{run['seconds']:.1f}" if run["reached"] else f"stopped at {run['seconds']:.0f}"
            )
            rows.append([label, 1, run["iterations"], f"{run['error']:.0e}", seconds, "", ""])
        for label, ranks, own in ours:
            product(case, *settings, *own, ranks=ranks, output=result)
            run = product(case, *settings, *own, ranks=ranks, repeats=3 if not own else 1)
            rows.append([
                label, ranks, run["iterations"], f"{_control_error(result, reference):.0e}",
                f"{run['wall']:.1f}", f"{fastest / run['wall']:.1f}",
                f"{run['peak_memory_mb']:,.0f} ({bytes_per_unknown(run):.0f})",
            ])  # fmt: skip
    header = ["solver", "ranks", "iterations", "control error", "seconds", "times the faster peer"]
    return table([*header, "MB (bytes per unknown)"], rows)


def heat() -> str:
    nested: list[Row] = [("spacetime, nested", n, ["solver.slab_solver=minres"]) for n in (1, 2)]
    return compare("heat-table-5.2", DEFAULTS + nested, PEERS)


def stokes() -> str:
    return compare("stokes-table-5.4", DEFAULTS, PEERS)


def convection() -> str:
    # The peers do not integrate the errors against the known solution either.
    return compare("convection-table-5.6", DEFAULTS, PEERS, "exact={}")


def petsc() -> str:
    """On fewer steps, since the assembled matrix of all 256 would fill this machine."""
    backend = ["solver.backend=petsc"]
    ours: list[Row] = [("spacetime", 1, []), ("spacetime, PETSc backend", 1, backend)]
    ours.append(("spacetime, PETSc backend, in space", 2, [*backend, "solver.space_ranks=2"]))
    peers = {"fieldsplit": "PETSc alone: field split"}
    return compare("heat-table-5.2", ours, peers, "time.steps=32")
