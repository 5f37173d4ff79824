"""Estimation of several coefficients together, from data that the reference computes."""

import numpy as np
import pytest
import reference
from helpers import solve

import spacetime


def bar(diffusion=(1, 1), capacity=(1, 1), reaction=(1, 1), robin=(1,)):
    """The defaults are the first guess."""
    first, second = (
        {"diffusion": diffusion[k], "capacity": capacity[k], "reaction": reaction[k]}
        for k in range(2)
    )
    return {
        "problem": {"equation": "heat", "initial": "cos(3*x)"} | first,
        "material": [{"region": "x > 0.5"} | second],
        "mesh": {"cells": [8]},
        "time": {"end": 1, "steps": 8},
        "boundary": [
            {"on": "xmin", "neumann": "4*sin(5*t)"},
            {"on": "xmax", "robin": robin[0], "ambient": "2*t"},
        ],
        "objective": {"beta": 1e-12},
    }


def write_readings(truth):
    state = reference.simulate(bar(**truth)).fields["state"]
    x, t = np.meshgrid(state.points[:, 0], np.linspace(0, 1, 9)[1:])
    table = np.column_stack([x.ravel(), t.ravel(), state.values[1:].ravel()])
    np.savetxt("readings.csv", table, delimiter=",", header="x,t,value", comments="")


def assert_estimates(case, truth):
    report = solve(case, estimate={"coefficient": list(truth), "per": "material"})
    assert report.estimates.keys() == truth.keys()
    for name, numbers in truth.items():
        assert report.estimates[name] == pytest.approx(numbers, rel=1e-3), name


@pytest.mark.parametrize(
    "truth",
    [
        {"reaction": [0.5, 2], "robin": [3]},
        {"diffusion": [0.6, 1.5], "capacity": [2, 0.7], "robin": [0.4]},
    ],
    ids=" and ".join,
)
def test_by_material_from_sensors(truth):
    write_readings(truth)
    case = bar()
    case["objective"]["sensors"] = "readings.csv"
    assert_estimates(case, truth)


def test_by_material_from_a_surface_and_a_gradient():
    truth = {"diffusion": [0.6, 1.5], "capacity": [2, 0.7]}
    spacetime.simulate(bar(**truth), output="truth.h5", overrides={"solver.rtol": 1e-10})
    target = {"file": "truth.h5", "field": "state"}
    case = bar()
    case["objective"] |= {"on": "xmin", "target": target}
    case["term"] = [{"quantity": "gradient", "region": "x > 0.5", "target": target}]
    assert_estimates(case, truth)


def test_by_node_two_coefficients_fit_what_one_cannot():
    write_readings({"diffusion": [0.6, 0.6], "capacity": [2, 2]})
    case = bar() | {"objective": {"beta": 1e-6, "sensors": "readings.csv"}, "material": []}
    both = solve(case, estimate={"coefficient": ["diffusion", "capacity"]})
    one = solve(case, estimate={"coefficient": "diffusion"})
    # The truth fits exactly, at the price of two constant logarithms.
    assert both.objective <= 1e-6 / 2 * (np.log(0.6) ** 2 + np.log(2) ** 2) * 1.001
    assert one.objective > 100 * both.objective
