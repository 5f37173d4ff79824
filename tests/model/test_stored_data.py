from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import dotted, fields, solve, tables

import spacetime
from spacetime.model.build import build_model

SMALL = {"mesh__cells": [4, 3], "time__steps": 5, "solver__rtol": 1e-10}
LINEAR = "1 + t*x - 2*y + x*y"  # interpolation in space and time holds it exactly
POINTS = np.array([[i / 2, j / 3] for j in range(4) for i in range(5)])


def linear(times):
    x, y = POINTS.T
    return 1 + np.outer(times, x) - 2 * y + x * y


def objective(**overrides):
    return solve("heat-data", **SMALL | overrides).objective


@pytest.mark.parametrize("key", ["objective__target", "problem__source"])
@pytest.mark.parametrize("form", ["steps", "steps + 1", "times", "hdf5", "result"])
def test_stored_data_is_the_expression(key, form):
    data = {"file": "d.npy"}
    if form == "result":
        solve("heat-data", "d.h5", objective__target=LINEAR, mesh__cells=[7, 5], time__steps=13)
        data = {"file": "d.h5", "field": "target"}
    elif form == "hdf5":
        with h5py.File("d.h5", "w") as file:
            file["run/heat"] = linear(np.linspace(0, 2, 6))
            file["other"] = 1
        data = {"file": "d.h5", "field": "run/heat"}
    elif form == "times":
        np.save("d.npy", linear([0, 0.3, 2]))
        data["times"] = [0, 0.3, 2]
    else:
        np.save("d.npy", linear(np.linspace(0, 2, 6)[form == "steps" :]))
    assert objective(**{key: data}) == pytest.approx(objective(**{key: LINEAR}), rel=1e-9)


@pytest.mark.parametrize("name", ["heat-data", "stokes", "convection"])
def test_an_earlier_result_as_source_reproduces_its_state(name):
    small = {"mesh__cells": [4, 4], "time__steps": 5, "solver__rtol": 1e-10, "problem__source": 0}
    solve(name, "first.h5", **small)
    again = small | {
        "problem__source": {"file": "first.h5", "field": "control"},
        "problem__initial": {"file": "first.h5", "time": 0},
        "objective__target": {"file": "first.h5"},
    }
    assert solve(name, **again).objective < 1e-15


def test_initial_state_is_the_last_of_a_result():
    solve("heat-data", "first.h5", **SMALL)
    with spacetime.open_result("first.h5") as first:
        continued = fields("heat-data", problem__initial={"file": "first.h5"}, **SMALL)
        np.testing.assert_array_equal(continued["state"][0], first["state"].values[-1])


def test_only_the_rows_asked_for_are_read():
    rows = linear(np.linspace(0, 2, 6))
    rows[4:] = np.nan
    np.save("d.npy", rows)
    case = spacetime.load_case(
        tables("heat-data"), dotted(SMALL | {"objective__target": {"file": "d.npy"}})
    )
    target = build_model(case, None).terms[0].target
    np.testing.assert_allclose(target(np.array([0.4, 1.2])).T, linear([0.4, 1.2]))
    with pytest.raises(spacetime.InputError, match="not finite, in row 4"):
        target(np.array([1.6]))


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((5, 21)), r"shape \(5, 21\), and this case needs \(20,\) or \(5, 20\)"),
        (np.zeros((9, 20)), r"shape \(9, 20\).*list their times"),
        (np.array(["a"] * 20), "not real numbers"),
        (np.array([{}] * 20), "damaged"),
    ],
)
def test_array_that_does_not_fit(array, cause):
    np.save("d.npy", array)
    with pytest.raises(spacetime.InputError, match=f"objective.target: .*d.npy: .*{cause}"):
        objective(objective__target={"file": "d.npy"})


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        ({"time__end": 3}, "state", "needs t = 3"),
        ({"mesh__upper": [4, 1]}, "state", "does not cover"),
        ({}, "stat", "did you mean 'state'"),
    ],
)
def test_result_that_does_not_fit(change, field, cause):
    solve("heat-data", "first.h5", **SMALL)
    with pytest.raises(spacetime.InputError, match=cause):
        objective(objective__target={"file": "first.h5", "field": field}, **change)


def test_a_result_is_not_written_over_its_own_data():
    solve("heat-data", "first.h5", **SMALL)
    before = Path("first.h5").read_bytes()
    with pytest.raises(spacetime.InputError, match="reads this file"):
        solve("heat-data", "first.h5", objective__target={"file": "first.h5"})
    assert Path("first.h5").read_bytes() == before
