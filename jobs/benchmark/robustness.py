"""Block applications against mesh, step, beta, diffusion and slabs. These are counts."""

from pathlib import Path
from typing import Any

import spacetime
from jobs.benchmark.measure import CASES
from postprocess.markdown import table

_DISJOINT = {"objective.region": "x > 0.6", "control.region": "x < 0.4"}
_FLUX = {"control": {"kind": "boundary", "on": "xmax"}}
_READINGS = str(Path(__file__).with_name("readings.csv"))
_JUMP = {"material": [{"region": "abs(x - 0.5) < 0.25", "diffusion": 1e4}]}
_SHAPES = [["y*(1-y)", 0], [0, "sin(pi*x)"]]
KINDS: dict[str, tuple[str, dict[str, Any]]] = {
    "heat, distributed": ("heat-data", {"mesh.upper": [1, 1], "problem.diffusion": 1}),
    "heat, overlapping regions": ("heat-regions", {}),
    "heat, disjoint regions": ("heat-regions", _DISJOINT),
    "heat, Neumann control": ("heat-boundary", {}),
    "heat, Robin control": ("heat-robin", {"mesh.upper": [1, 1]}),
    "heat, amplitudes, terminal cost": ("heat-terminal", {}),
    "heat, distributed, terminal cost": (
        "heat-terminal",
        {
            "control": {},
            "objective.terminal_target": "x*y*(1-x)*(1-y)*exp(3*x) + (y > 0.5)*x*(1-x)",
        },
    ),
    "heat, Dirichlet control": ("heat-boundary", {"control": {"kind": "dirichlet", "on": "xmax"}}),
    "heat, sensors": ("heat-regions", {"objective": {"sensors": _READINGS}}),
    "heat, a thin layer": ("heat-boundary", {"mesh.upper": [1, 0.01]}),
    "heat, a jump by 1e4": ("heat-boundary", _JUMP),
    "heat, steady": ("poisson", {}),
    "Stokes, distributed": ("stokes", {}),
    "Stokes, control region": ("stokes", {"control.region": "x < 0.5"}),
    "Stokes, amplitudes": ("stokes", {"control": {"kind": "amplitude", "shapes": _SHAPES}}),
    "Stokes, traction control": (
        "stokes-channel",
        _FLUX | {"mesh.upper": [1, 1], "objective.region": "all"},
    ),
    "DG, constant wind": ("convection", {"problem.wind": [1, 0.5]}),
    "DG, circling wind": ("convection", {}),
    "DG, turning wind": ("convection-turning", {"objective.region": "all"}),
    "DG, regions": ("convection", _DISJOINT | {"problem.diffusion": 0.01}),
    "DG, Neumann control": ("convection", _FLUX | {"boundary": [], "problem.diffusion": 0.01}),
    "DG, amplitudes": ("convection", {"control": {"kind": "amplitude", "shapes": ["x", "y*y"]}}),
}
_BASE = {"mesh.cells": [16, 16], "time.steps": 16, "objective.beta": 1e-2}
_CHANGES: dict[str, dict[str, Any]] = {
    "base": {},
    "64² cells": {"mesh.cells": [64, 64]},
    "64 steps": {"time.steps": 64},
    "β = 1": {"objective.beta": 1},
    "β = 1e-4": {"objective.beta": 1e-4},
    "β = 1e-6": {"objective.beta": 1e-6},
    "diffusion 1": {"problem.diffusion": 1},
    "diffusion 1e-2": {"problem.diffusion": 1e-2},
    "diffusion 1e-6": {"problem.diffusion": 1e-6},
}
_SLABS = (2, 8, 32, 128, 256)
_STEPS_PER_SLAB = 16
_SMALL_MESHES = {
    "heat-table-5.2": [10, 10, 10],
    "heat-moving": [12, 12, 12],
    "stokes-table-5.4": [8, 8],
    "convection-table-5.6": [5, 5, 5],
}


def _count(case: str, overrides: dict[str, Any]) -> str:
    if case == "poisson":
        overrides.pop("time.steps")
    else:
        overrides["solver.slabs"] = 2
    report = spacetime.solve(CASES / f"{case}.toml", overrides=overrides)
    return str(report.block_applications) if report.converged else "not converged"


def robustness() -> str:
    """The block applications of each kind of problem under each change of the base case."""
    rows = (
        [label, *(_count(case, own | _BASE | change) for change in _CHANGES.values())]
        for label, (case, own) in KINDS.items()
    )
    return table(["problem", *_CHANGES], rows)


def slabs() -> str:
    """The outer iterations of the full iteration, as slabs of one length grow in number."""

    def iterations(case: str, count: int) -> str:
        overrides = {"mesh.cells": _SMALL_MESHES[case], "time.steps": _STEPS_PER_SLAB * count}
        overrides |= {"solver.slabs": count, "solver.low_rank": False}
        report = spacetime.solve(CASES / f"{case}.toml", overrides=overrides)
        return str(report.iterations) if report.converged else "not converged"

    rows = (
        [f"`{case}`", " × ".join(map(str, cells)), *(iterations(case, n) for n in _SLABS)]
        for case, cells in _SMALL_MESHES.items()
    )
    return table(["case", "cells", *(f"{count} slabs" for count in _SLABS)], rows)
