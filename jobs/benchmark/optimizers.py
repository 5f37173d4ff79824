"""The nonlinear optimizers beside each other, and beside the figures of their sources."""

import numpy as np

from jobs.benchmark.measure import CASES, Summary, product, python
from postprocess.markdown import table

# The report's Table 3 at two reduced steps, as ours: outer and linear iterations, and seconds.
_REPORT = {
    "neumann": (["mesh.cells=[31,31,31]"], 28, 10644, 46.3),
    "parabolic": ([], 43, 52517, 29.6),
    "transport": ([], 19, 10188, 3.9),
}
_SIZES = {
    "elliptic": [[f"mesh.cells={[n - 1] * 3}"] for n in (32, 40, 48)],
    "parabolic": [[f"mesh.cells={[n - 1] * 3}"] for n in (24, 32, 40)],
    "hyperbolic": [[f"mesh.cells={[n - 1] * 2}", f"time.steps={n}"] for n in (32, 48, 64)],
}
_LCL = "solver.optimizer=lcl"
_REPORT_RTOL = "solver.rtol=0.1"  # against the cost's gradient: about 1e-4 of the first one
_NEAR = 0.01  # the distance from the converged objective at which TAO and we are compared
_MOST_ITERATIONS = 40
_TAO_SECONDS = 30  # after which TAO is stopped


def gain(run: Summary, baseline: Summary) -> str:
    """The time of a baseline's solve over that of a run's, if both converged."""
    if not run["converged"]:
        return "not converged"
    ratio = baseline["seconds"]["solve"] / run["seconds"]["solve"]
    return f"{ratio:.1f}" if baseline["converged"] else "no baseline"


def total(run: Summary, column: str = "linear_iterations") -> int:
    """The sum of a column of a run's history."""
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
        case = "navier-stokes", "mesh.cells=[8,8]", "objective.region=all", f"objective.beta={beta}"
        runs = {label: product(*case, *own, must_converge=False) for label, own in methods.items()}
        baseline = next(iter(runs.values()))
        rows += [
            [
                f"{beta:g}",
                label,
                run["iterations"],
                total(run),
                f"{run['objective']:.6e}",
                f"{run['seconds']['solve']:.1f}",
                gain(run, baseline),
            ]
            for label, run in runs.items()
        ]
    header = ["β", "method", "iterations", "Krylov iterations", "objective", "seconds", "gain"]
    return table(header, rows)


def _accepted_to_six_digits(run: Summary) -> int:
    """The steps that the slides count: accepted ones, until the printed objective stands."""
    return round(sum(run["history"]["accepted"][: _iterations_to_come_near(run, run, 2e-6)]))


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
                total(run, "accepted"),
                _accepted_to_six_digits(run),
                f"{run['objective']:.5e}",
                f"{total(run) / total(run, 'systems'):.1f}",
                slides.get((cells, tolerance), ""),
            ]
        )
    header = ["cells", "linear_rtol", "trial steps", "accepted", "accepted, to six digits"]
    return table([*header, "objective", "Krylov iterations per system", "the slides"], rows)


def lcl() -> str:
    """LCL on the three estimation problems, with the report's figures in brackets."""
    rows = []
    for name, (settings, outer, linear, seconds) in _REPORT.items():
        run = product(f"estimate-{name}", _LCL, _REPORT_RTOL, *settings, must_converge=False)
        rows.append(
            [
                name,
                f"{run['method']['state_variables']:,}",
                f"{run['method']['design_variables']:,}",
                f"{run['iterations']}{'' if run['converged'] else ', not converged'} ({outer})",
                f"{total(run):,} ({linear:,})",
                f"{run['wall']:.1f} ({seconds})",
            ]
        )
    return table(
        ["problem", "states", "designs", "iterations", "linear iterations", "seconds"], rows
    )


def lcl_growth() -> str:
    """How the time of LCL's first iterations grows, at sizes where arithmetic dominates."""
    rows = []
    few = "solver.max_iterations=2"
    for name, sizes in _SIZES.items():
        runs = [
            product(f"estimate-{name}", _LCL, few, *settings, must_converge=False)
            for settings in sizes
        ]
        unknowns = [run["unknowns"] for run in runs]
        seconds = [run["seconds"]["solve"] / run["iterations"] for run in runs]
        rows.append(
            [
                name,
                " / ".join(f"{count:,}" for count in unknowns),
                " / ".join(f"{spent:.1f}" for spent in seconds),
                f"{np.polyfit(np.log(unknowns), np.log(seconds), 1)[0]:.2f}",
            ]
        )
    return table(["problem", "unknowns", "seconds for each iteration", "exponent"], rows)


def _iterations_to_come_near(run: Summary, optimum: Summary, distance: float) -> int:
    """The first iteration from which the objective stays near that of the optimum."""
    misses = np.abs(np.divide(run["history"]["objective"], optimum["objective"]) - 1)
    far = np.flatnonzero(misses > distance) + 1
    return int(far.max(initial=0)) + 1


def _as_peer(run: Summary) -> Summary:
    """Our summary with the keys that TAO's has."""
    return run | {"linear_iterations": total(run), "seconds": run["seconds"]["solve"]}


def tao() -> str:
    """Our LCL beside TAO's, until each is near the converged objective."""
    case = "estimate-elliptic"
    optimum = product(case, "solver.rtol=1e-8")  # by Newton's method
    whole = product(case, _LCL, f"solver.max_iterations={_MOST_ITERATIONS}", must_converge=False)
    early = whole
    enough = _iterations_to_come_near(whole, optimum, _NEAR)
    if enough < whole["iterations"]:
        early = product(case, _LCL, f"solver.max_iterations={enough}", must_converge=False)
    goal = (1 + _NEAR) * optimum["objective"]
    runs = {
        f"TAO, to {_NEAR:.0%}": python(
            "jobs.peers.tao", CASES / f"{case}.toml", goal, _TAO_SECONDS
        ),
        f"spacetime, to {_NEAR:.0%}": _as_peer(early),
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
