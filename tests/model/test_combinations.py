"""A plant's keys together with the other features, where two independent routes must agree."""

import pytest
from helpers import solve, solve_on_ranks
from random_plants import random_plant

import spacetime

HEATERS = {"kind": "amplitude", "regions": ["x < 0.4", "y > 0.7"], "lower": 0, "upper": 2}
RULED = HEATERS | {"max_rate": 5, "price": "1e-3*cos(5*t)"}
BASE = {
    "problem": {"equation": "heat", "diffusion": 0.3},
    "mesh": {"cells": [4, 4]},
    "time": {"end": [0.2, 1], "steps": [3, 4]},
    "boundary": [{"on": "xmax", "robin": 1}],
    "objective": {"target": "0.6 + 0.3*sin(6*t)", "beta": 1e-2},
    "control": RULED,
    "budget": [{"upper": 1.2}],
}
STORING = {"equation": "semilinear", "diffusion": "0.3 + 0.1*s", "capacity": "1 + s^2"}
PERIODIC = {"end": [0.2, 1], "steps": [3, 4], "periodic": True, "scheme": "crank-nicolson"}
RATE = {"quantity": "rate", "upper": 1.2}
MEAN = {"quantity": "mean", "upper": 0.5}
COMBINED = {
    "periodic latent heat": {"problem": STORING, "time": PERIODIC, "limit": [MEAN]},
    "round, quadratic, in contact": {
        "mesh": {"cells": [2, 2], "order": 2, "axisymmetric": True, "simplices": True},
        "contact": [{"on": "abs(x - 0.5) < 1e-6", "conductance": "2 + t"}],
        "control": RULED | {"regions": ["x < 0.5", "y > 0.5"]},
    },
    "a start under a limit on the rate": {
        "control": [RULED | {"name": "a"}, {"name": "b", "kind": "initial"}],
        "budget": [{"upper": 1.2, "control": "a"}],
        "limit": [RATE | {"lower": -0.1}],
    },
    "a constant in the budget": {
        "control": [RULED | {"name": "a"}, HEATERS | {"name": "b", "constant": True}],
        "budget": [{"upper": 1.2}, {"over": "run", "lower": 0.9, "upper": 0.9}],
    },
    "a wall's values": {
        "control": {"kind": "dirichlet", "on": "ymax", "max_rate": 2, "before": 0},
        "boundary": [{"on": "xmax", "dirichlet": "0.2*t"}],
        "limit": [MEAN],
    },
    "transport": {
        "problem": {"equation": "convection-diffusion", "wind": [1, 0], "diffusion": 0.1}
    },
    "an estimate": {
        "estimate": {"coefficient": "diffusion", "per": "material"},
        "time": PERIODIC,
    },
}


@pytest.mark.parametrize("label", COMBINED)
def test_the_factorisation_and_an_iteration_agree(label):
    case = BASE | COMBINED[label]
    direct = spacetime.solve(case)
    iterated = solve(case, solver__slabs=2)
    assert direct.converged and "Direct" not in iterated.method["solver"]
    assert iterated.objective == pytest.approx(direct.objective, rel=1e-5)


@pytest.mark.slow
@pytest.mark.mpi
def test_ranks_agree():
    cases = [BASE | COMBINED[label] for label in list(COMBINED)[:3]]
    for case, summary in zip(
        cases, solve_on_ranks(2, [(c, {}, "r.h5") for c in cases]), strict=True
    ):
        assert summary["converged"]
        assert summary["objective"] == pytest.approx(spacetime.solve(case).objective, rel=1e-5)


def test_samples_that_hardly_differ_give_the_certain_answer():
    case = BASE | {"limit": [MEAN, RATE], "time": PERIODIC}
    uncertain = {"uncertain.k.uniform": [0.2999, 0.3001], "uncertain.k.points": 2}
    found = spacetime.solve(case, output="r.h5", overrides=uncertain | {"problem.diffusion": "k"})
    assert found.converged
    assert found.objective == pytest.approx(spacetime.solve(case).objective, rel=1e-3)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.petsc
def test_ranks_in_space():
    cases = [BASE | {"limit": [MEAN, RATE]}, BASE | COMBINED["round, quadratic, in contact"]]
    cases.append(random_plant(2, kinds=["boundary"]))
    jobs = [(case, {"solver.space_ranks": 2}, "r.h5") for case in cases]
    for case, summary in zip(cases, solve_on_ranks(2, jobs), strict=True):
        assert summary["converged"]
        assert summary["objective"] == pytest.approx(spacetime.solve(case).objective, rel=1e-5)
