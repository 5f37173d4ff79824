"""Write the synthetic readings of the case ``conductivity`` beside this script.

    python cases/data/make.py

They are simulated with the case's ``truth``, on a finer mesh and with shorter steps than the case
has, so that the estimate is not tested on its own discretisation.
"""

import itertools
import tomllib
from pathlib import Path

import numpy as np
from scipy.interpolate import LinearNDInterpolator

import spacetime

CASES = Path(__file__).resolve().parent.parent
SENSORS = list(itertools.product(np.linspace(0.05, 0.35, 6), np.linspace(0.07, 0.19, 4)))  # m
NOISE = 0.1  # K, the standard deviation
SUBSTEPS = 4  # of the simulation in each step of the case


def main() -> None:
    """Simulate the true floor, and read every sensor at the end of each step of the case."""
    case = tomllib.loads((CASES / "conductivity.toml").read_text("utf-8"))
    del case["objective"]
    case["problem"]["diffusion"] = case.pop("estimate")["truth"]
    case["mesh"]["file"] = str(CASES / case["mesh"]["file"])
    case["mesh"]["refine"] += 1
    case["time"]["steps"] *= SUBSTEPS
    report = spacetime.simulate(case, fields=True)
    if not report.converged:
        raise SystemExit(f"the simulation did not converge: {report.reason}")
    state = report.fields["state"]
    read = slice(SUBSTEPS, None, SUBSTEPS)
    exact = LinearNDInterpolator(state.points, state.values[read].T)(SENSORS).T
    noisy = np.random.default_rng(0).normal(exact, NOISE)
    rows = [
        f"{x:g},{y:g},{t:g},{value:.3f}\n"
        for t, values in zip(state.times[read], noisy, strict=True)
        for (x, y), value in zip(SENSORS, values, strict=True)
    ]
    (CASES / "data/conductivity.csv").write_text("".join(["x,y,t,value\n", *rows]), "utf-8")


if __name__ == "__main__":
    main()
