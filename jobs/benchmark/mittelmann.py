"""Maurer and Mittelmann's elliptic problems on 100 × 100 cells, beside Ipopt.

Ipopt, from the casadi wheel, solves their finite differences, so the objectives differ a little.
"""

import signal
import time
from dataclasses import dataclass
from pathlib import Path

import casadi
import numpy as np
import scipy.sparse as sp

import spacetime
from jobs.benchmark.measure import CASES
from postprocess.markdown import table
from spacetime.case.expression import Expression

_CELLS = 100
_LIMIT = 30  # seconds, after which either solver is stopped
_BUMP = "(x*(x - 1) + y*(y - 1))"
_WAVE = "sin(2*pi*x)*sin(2*pi*y)"
_REACTIONS = {
    "": lambda s: 0 * s,
    "s^2": lambda s: s**2,
    "s^3 - s": lambda s: s**3 - s,
    "-exp(s)": lambda s: -casadi.exp(s),
}


@dataclass(frozen=True)
class _Problem:
    kind: str
    target: str
    beta: float
    bounds: tuple[float, float]
    cap: float
    inside: str = ""  # the nonlinearity there
    on_wall: str = ""
    robin: float = 0.0

    def case(self) -> dict:
        is_linear = not (self.inside or self.on_wall)
        problem = {"equation": "heat" if is_linear else "semilinear", "source": 20 * is_linear}
        wall: dict = {"robin": self.robin} if self.robin else {"dirichlet": 0}
        control = {"kind": self.kind, "lower": self.bounds[0], "upper": self.bounds[1]}
        if self.kind != "distributed":
            wall = {"nonlinearity": self.on_wall} if self.on_wall else {}
            control["on"] = "all"
        return {
            "problem": problem | ({"nonlinearity": self.inside} if self.inside else {}),
            "mesh": {"cells": [_CELLS] * 2},
            "boundary": [{"on": "all"} | wall] if wall else [],
            "objective": {"target": self.target, "beta": self.beta},
            "control": control,
            "limit": {"upper": self.cap},
        }


_HILL = "3 + 5*x*(x - 1)*y*(y - 1)"
PROBLEMS = {
    "distributed 1": _Problem("distributed", f"1 + 2*{_BUMP}", 1e-3, (1.5, 4.5), 0.185, "s^3 - s"),
    "distributed 2": _Problem("distributed", f"1 + 2*{_BUMP}", 0, (1.5, 4.5), 0.185, "s^3 - s"),
    "distributed 3": _Problem("distributed", _WAVE, 1e-3, (-5, 5), 0.11, "-exp(s)"),
    "distributed 4": _Problem("distributed", _WAVE, 1e-3, (-8, 9), 0.371, "-exp(s)", robin=1),
    "distributed 5": _Problem("distributed", _WAVE, 0, (-8, 9), 0.371, "-exp(s)", robin=1),
    "Dirichlet 1": _Problem("dirichlet", _HILL, 1e-2, (0, 10), 3.5),
    "Dirichlet 2": _Problem("dirichlet", _HILL, 0, (0, 10), 3.5),
    "Dirichlet 3": _Problem("dirichlet", _HILL, 1e-2, (1.6, 2.3), 3.2),
    "Dirichlet 4": _Problem("dirichlet", _HILL, 0, (1.6, 2.3), 3.2),
    "Neumann 1": _Problem("boundary", f"2 - 2*{_BUMP}", 1e-2, (3.7, 4.5), 2.071, on_wall="s^2"),
    "Neumann 2": _Problem("boundary", f"2 - 2*{_BUMP}", 0, (6, 9), 2.835, on_wall="s^2"),
    "Neumann 3": _Problem("boundary", f"2 - 2*{_BUMP}", 1e-2, (1.8, 2.5), 2.7, "s^3 - s"),
    "Neumann 4": _Problem("boundary", f"2 - 2*{_BUMP}", 0, (1.8, 2.5), 2.7, "s^3 - s"),
}


def _ipopt(problem: _Problem) -> tuple[float, float]:
    """Its seconds, and its objective if it converges. The wall's corners are left out."""
    n = _CELLS - 1
    h = 1 / _CELLS
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
    numbers = np.arange(n * n).reshape(n, n)
    beside = sp.identity(n * n, format="csr")[
        np.r_[numbers[0], numbers[-1], numbers[:, 0], numbers[:, -1]]
    ]
    laplacian, inward, outward = (
        casadi.DM(sp.csc_matrix(m)) for m in (sp.kronsum(line, line), beside, beside.T)
    )
    is_inside = problem.kind == "distributed"
    y, wall, u = (
        casadi.MX.sym("v", size) for size in (n * n, 4 * n, n * n if is_inside else 4 * n)
    )
    source = u if is_inside else 20 * (problem.kind == "dirichlet")
    inner = laplacian @ y - outward @ wall + h**2 * (_REACTIONS[problem.inside](y) - source)
    on_wall = wall - (0 if is_inside else u)
    if problem.robin or problem.kind == "boundary":
        flux = _REACTIONS[problem.on_wall](wall) + problem.robin * wall - (0 if is_inside else u)
        on_wall = wall - inward @ y + h * flux
    points = h * (1 + np.indices((n, n)).reshape(2, -1).T)
    target = Expression.parse(problem.target)
    misses = y - target.at_times(points, np.zeros(1))[:, 0]
    cost = problem.beta * h ** (1 + is_inside) * casadi.sumsqr(u)
    programme = {
        "x": casadi.vertcat(y, wall, u),
        "f": (h**2 * casadi.sumsqr(misses) + cost) / (2 * h),
        "g": casadi.vertcat(inner, on_wall),
    }
    options = {
        "ipopt.print_level": 0,
        "ipopt.sb": "yes",
        "ipopt.max_wall_time": _LIMIT,
        "print_time": False,
    }
    solver = casadi.nlpsol("peer", "ipopt", programme, options)
    sizes = n * n + 4 * n, u.numel()
    start = np.repeat([problem.cap / 2, np.mean(problem.bounds)], sizes)
    lower = np.repeat([-np.inf, problem.bounds[0]], sizes)
    upper = np.repeat([problem.cap, problem.bounds[1]], sizes)
    started = time.perf_counter()
    found = solver(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=0)
    objective = h * float(found["f"]) if solver.stats()["success"] else np.nan
    return time.perf_counter() - started, objective


def _ours(case: dict | Path) -> list[object]:
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(_LIMIT)
    started = time.perf_counter()
    try:
        report = spacetime.solve(case)
    except KeyboardInterrupt:
        if signal.alarm(0):  # the user's own
            raise
        return ["", f"stopped at {_LIMIT}", ""]
    signal.alarm(0)
    iterations = report.iterations if report.converged else "not converged"
    return [iterations, f"{time.perf_counter() - started:.1f}", f"{report.objective:.5g}"]


def mittelmann() -> str:
    """Both on one rank, within one process."""
    rows = []
    for name, problem in PROBLEMS.items():
        seconds, objective = _ipopt(problem)
        rows.append([name, *_ours(problem.case()), f"{seconds:.1f}", f"{objective:.5g}"])
        print(*rows[-1], sep=" | ", flush=True)
    rows.append(["parabolic", *_ours(CASES / "mittelmann-parabolic.toml"), "", ""])
    return table(
        ["problem", "iterations", "seconds", "objective", "Ipopt's seconds", "its objective"], rows
    )
