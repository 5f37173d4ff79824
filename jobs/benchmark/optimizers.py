"""The nonlinear optimizers beside each other, and beside the figures of their sources."""

import numpy as np

from jobs.benchmark.measure import CASES, Summary, product, python
from postprocess.markdown import table

# Table 2 of the report on LCL: outer iterations, linear iterations and seconds.
_REPORT = {
    "elliptic": (["mesh.cells=[31,31,31]", "estimate.sources=['20*cos(pi*x)']"], 51, 13028, 79.2),
    "parabolic": ([], 71, 57339, 57.6),
    "hyperbolic": ([], 31, 10980, 5.5),
}
_SIZES = {
    "elliptic": [[f"mesh.cells={[n - 1] * 3}"] for n in (16, 24, 32)],
    "parabolic": [[f"mesh.cells={[n - 1] * 3}"] for n in (12, 16, 24)],
    "hyperbolic": [[f"mesh.cells={[n - 1] * 2}", f"time.steps={n}"] for n in (16, 24, 32)],
}


def _total(run: Summary, column: str = "linear_iterations") -> int:
    return round(sum(run["history"][column]))


def lnks() -> str:
    methods = {
        "quasi-Newton reduced SQP": ["solver.optimizer=rsqp"],
        "LNKS, reduced-space preconditioner": [
            "solver.preconditioner=reduced-space",
            "solver.max_iterations=12",
        ],
        "LNKS, Schwarz in time": [],
    }
    rows = []
    for beta in (1e-2, 1e-4):
        case = "navier-stokes", "objective.region=all", f"objective.beta={beta}"
        runs = {label: product(*case, *own, must_converge=False) for label, own in methods.items()}
        baseline = next(iter(runs.values()))["wall"]
        rows += [
            [
                f"{beta:g}", label, run["iterations"], _total(run), f"{run['objective']:.6e}",
                f"{run['wall']:.1f}",
                f"{baseline / run['wall']:.1f}" if run["converged"] else "not converged",
            ]
            for label, run in runs.items()
        ]  # fmt: skip
    header = ["β", "method", "iterations", "Krylov iterations", "objective", "seconds", "gain"]
    return table(header, rows)


def sqp() -> str:
    rows = []
    slides = {(100, 1e-2): 7.9, (200, 1e-2): 8.2, (400, 1e-2): 8.1}
    for cells, tolerance in [*slides, (100, 0.5), (100, 1e-4), (100, 1e-8)]:
        settings = f"mesh.cells={cells}", f"solver.linear_rtol={tolerance}"
        run = product("burgers", "solver.optimizer=sqp", *settings)
        rows.append([
            cells, f"{tolerance:g}", run["iterations"], f"{run['objective']:.5e}",
            f"{_total(run) / _total(run, 'systems'):.1f}", slides.get((cells, tolerance), ""),
        ])  # fmt: skip
    header = ["cells", "linear_rtol", "iterations", "objective", "Krylov iterations per system"]
    return table([*header, "the slides"], rows)


def lcl() -> str:
    rows = []
    for name, (settings, outer, linear, seconds) in _REPORT.items():
        run = product(f"estimate-{name}", *settings)
        rows.append([
            name, f"{run['method']['state_variables']:,}", f"{run['method']['design_variables']:,}",
            f"{run['iterations']} ({outer})", f"{_total(run):,} ({linear:,})",
            f"{run['wall']:.1f} ({seconds})",
        ])  # fmt: skip
    return table(
        ["problem", "states", "designs", "iterations", "linear iterations", "seconds"], rows
    )


def lcl_growth() -> str:
    rows = []
    for name, sizes in _SIZES.items():
        runs = [product(f"estimate-{name}", *settings) for settings in sizes]
        unknowns, seconds = [r["unknowns"] for r in runs], [r["seconds"]["solve"] for r in runs]
        rows.append([
            name, " / ".join(f"{count:,}" for count in unknowns),
            " / ".join(str(run["iterations"]) for run in runs),
            " / ".join(f"{spent:.1f}" for spent in seconds),
            f"{np.polyfit(np.log(unknowns), np.log(seconds), 1)[0]:.2f}",
        ])  # fmt: skip
    return table(["problem", "unknowns", "iterations", "seconds of the solve", "exponent"], rows)


def tao() -> str:
    whole = product("estimate-elliptic")
    misses = np.abs(np.divide(whole["history"]["objective"], whole["objective"]) - 1)
    enough = 2 + np.flatnonzero(misses > 0.01)[-1]
    early = product("estimate-elliptic", f"solver.max_iterations={enough}", must_converge=False)
    peer = python("jobs.peers.tao", CASES / "estimate-elliptic.toml", whole["objective"], 60)
    for run in whole, early:
        run |= {"linear_iterations": _total(run), "seconds": run["seconds"]["solve"]}
    runs = {"TAO, to 1%": peer, "spacetime, to 1%": early, "spacetime, to `rtol`": whole}
    rows = [
        [
            label, run["iterations"], f"{run['linear_iterations']:,}", f"{run['objective']:.4e}",
            f"{run['seconds']:.1f}" + ("" if run.get("reached", True) else ", stopped"),
        ]
        for label, run in runs.items()
    ]  # fmt: skip
    return table(["LCL of", "iterations", "linear iterations", "objective", "seconds"], rows)
