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
_LCL = "solver.optimizer=lcl"
_NEAR = 0.01  # the distance from the converged objective at which TAO and we are compared
_TAO_SECONDS = 60  # after which TAO is stopped


def _gain(run: Summary, baseline: Summary) -> str:
    if not run["converged"]:
        return "not converged"
    return f"{baseline['wall'] / run['wall']:.1f}" if baseline["converged"] else "no baseline"


def _total(run: Summary, column: str = "linear_iterations") -> int:
    return round(sum(run["history"][column]))


def lnks() -> str:
    """LNKS with each preconditioner beside reduced SQP, on the driven cavity."""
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
        baseline = next(iter(runs.values()))
        rows += [
            [
                f"{beta:g}",
                label,
                run["iterations"],
                _total(run),
                f"{run['objective']:.6e}",
                f"{run['wall']:.1f}",
                _gain(run, baseline),
            ]
            for label, run in runs.items()
        ]
    header = ["β", "method", "iterations", "Krylov iterations", "objective", "seconds", "gain"]
    return table(header, rows)


def sqp() -> str:
    """SQP on Burgers' equation by mesh and linear tolerance, beside Ridzal's slides."""
    rows = []
    slides = {(100, 1e-2): 7.9, (200, 1e-2): 8.2, (400, 1e-2): 8.1}
    for cells, tolerance in [*slides, (100, 0.5), (100, 1e-4), (100, 1e-8)]:
        settings = f"mesh.cells={cells}", f"solver.linear_rtol={tolerance}"
        run = product("burgers", "solver.optimizer=sqp", *settings)
        rows.append(
            [
                cells,
                f"{tolerance:g}",
                run["iterations"],
                f"{run['objective']:.5e}",
                f"{_total(run) / _total(run, 'systems'):.1f}",
                slides.get((cells, tolerance), ""),
            ]
        )
    header = ["cells", "linear_rtol", "iterations", "objective", "Krylov iterations per system"]
    return table([*header, "the slides"], rows)


def lcl() -> str:
    """LCL on the three estimation problems, with the report's figures in brackets."""
    rows = []
    for name, (settings, outer, linear, seconds) in _REPORT.items():
        run = product(f"estimate-{name}", _LCL, *settings)
        rows.append(
            [
                name,
                f"{run['method']['state_variables']:,}",
                f"{run['method']['design_variables']:,}",
                f"{run['iterations']} ({outer})",
                f"{_total(run):,} ({linear:,})",
                f"{run['wall']:.1f} ({seconds})",
            ]
        )
    return table(
        ["problem", "states", "designs", "iterations", "linear iterations", "seconds"], rows
    )


def lcl_growth() -> str:
    """The exponent with which the time of LCL grows with the unknowns."""
    rows = []
    for name, sizes in _SIZES.items():
        runs = [product(f"estimate-{name}", _LCL, *settings) for settings in sizes]
        unknowns = [run["unknowns"] for run in runs]
        seconds = [run["seconds"]["solve"] for run in runs]
        rows.append(
            [
                name,
                " / ".join(f"{count:,}" for count in unknowns),
                " / ".join(str(run["iterations"]) for run in runs),
                " / ".join(f"{spent:.1f}" for spent in seconds),
                f"{np.polyfit(np.log(unknowns), np.log(seconds), 1)[0]:.2f}",
            ]
        )
    return table(["problem", "unknowns", "iterations", "seconds of the solve", "exponent"], rows)


def _iterations_to_come_near(run: Summary) -> int:
    """The first iteration from which the objective stays near its last value."""
    misses = np.abs(np.divide(run["history"]["objective"], run["objective"]) - 1)
    far = np.flatnonzero(misses > _NEAR) + 1
    return int(far.max(initial=0)) + 1


def _as_peer(run: Summary) -> Summary:
    """Our summary with the keys that TAO's has."""
    return run | {"linear_iterations": _total(run), "seconds": run["seconds"]["solve"]}


def tao() -> str:
    """Our LCL beside TAO's, until each is near the converged objective."""
    case = "estimate-elliptic"
    whole = product(case, _LCL)
    early = whole
    enough = _iterations_to_come_near(whole)
    if enough < whole["iterations"]:
        early = product(case, _LCL, f"solver.max_iterations={enough}", must_converge=False)
    goal = (1 + _NEAR) * whole["objective"]
    runs = {
        f"TAO, to {_NEAR:.0%}": python(
            "jobs.peers.tao", CASES / f"{case}.toml", goal, _TAO_SECONDS
        ),
        f"spacetime, to {_NEAR:.0%}": _as_peer(early),
        "spacetime, to `rtol`": _as_peer(whole),
    }
    rows = [
        [
            label,
            run["iterations"],
            f"{run['linear_iterations']:,}",
            f"{run['objective']:.4e}",
            f"{run['seconds']:.1f}" + ("" if run.get("reached", True) else ", stopped"),
        ]
        for label, run in runs.items()
    ]
    return table(["LCL of", "iterations", "linear iterations", "objective", "seconds"], rows)
