import numpy as np
import pytest
from helpers import (
    assert_answer,
    case_path,
    component_major,
    distance,
    dotted,
    fields,
    solve,
    solve_on_ranks,
)
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

import spacetime


@pytest.mark.parametrize("slab_solver", ["once", "minres"])
def test_known_answer(slab_solver):
    assert_answer(
        solve("heat-bounds", solver__rtol=1e-9, solver__slab_solver=slab_solver), "heat-bounds"
    )


@pytest.mark.mpi
@pytest.mark.slow
def test_known_answer_on_three_ranks():
    (summary,) = solve_on_ranks(
        3, [("heat-bounds", {"solver__rtol": 1e-9, "solver__slabs": 7}, None)]
    )
    assert_answer(summary, "heat-bounds")


def dense_optimum(name, overrides, lower, upper):
    """The reduced problem, formed densely and solved by SciPy's bounded least squares."""
    kkt = spacetime.assemble_kkt(case_path(name), dotted(overrides))
    matrix = kkt.matrix.toarray()
    is_control = np.zeros(len(kkt.rhs), bool)
    is_control[kkt.offsets[1] : kkt.offsets[2]] = True
    coupling = matrix[~is_control][:, is_control]
    response = np.linalg.lstsq(matrix[~is_control][:, ~is_control], coupling, rcond=1e-13)[0]
    factor = cholesky(matrix[is_control][:, is_control] - coupling.T @ response)
    load = solve_triangular(factor, -response.T @ kkt.rhs[~is_control], trans="T")
    return lsq_linear(factor, load, (lower, upper), "bvls", tol=1e-14).x


TINY = {"mesh__cells": [4, 4], "time__steps": 4, "solver__slabs": 2}


@pytest.mark.parametrize(
    ("name", "overrides", "lower", "upper"),
    [
        ("heat-regions", TINY, 0, 2),
        ("heat-boundary", TINY, 0.1, 0.4),
        ("heat-terminal", TINY, -np.inf, 4),
        ("heat-data", TINY | {"time__weights": "trapezoid"}, -1, np.inf),
        ("heat-data", TINY | {"time__scheme": "crank-nicolson", "objective__beta": 1e-6}, -3, 9),
        ("poisson", {"mesh__cells": [8, 8]}, 1, 3),
        ("stokes", TINY | {"mesh__cells": [2, 2]}, -5, 5),
        ("convection", TINY | {"mesh__cells": [3, 3]}, 0, 0.1),
    ],
)
def test_every_kind_matches_a_dense_solve(name, overrides, lower, upper):
    bounded = {"control__lower": lower, "control__upper": upper, "solver__rtol": 1e-8}
    control = component_major(fields(name, **overrides, **bounded)["control"]).ravel()
    assert control.min() >= lower and control.max() <= upper
    assert 0 < np.isin(control, (lower, upper)).mean() < 1
    assert distance(control, dense_optimum(name, overrides, lower, upper)) < 1e-6


def test_bounds_that_are_never_active_change_nothing():
    report = solve("heat-data", control__lower=-1e6, control__upper=1e6, solver__rtol=1e-9)
    assert report.iterations == 1
    assert_answer(report, "heat-data")


@pytest.mark.parametrize("beta", [1e-3, 1e-6])
def test_bounds_that_are_active_almost_everywhere(beta):
    narrow = {"control__lower": -0.01, "control__upper": "0.01*(1 + x)", "mesh__cells": [8, 8]}
    report = solve("heat-bounds", objective__beta=beta, **narrow)
    assert report.history["active"][-1] > 0.9 * 20 * 49 and report.iterations <= 15


def test_a_control_held_at_zero():
    assert solve("heat-bounds", control__lower=0, control__upper=0).control_cost == 0


def test_newton_steps_stay_level():
    steps = [solve("heat-bounds", mesh__cells=[n, n]).iterations for n in (8, 16, 32)]
    assert max(steps) <= min(steps) + 1


def test_crossed_bounds():
    with pytest.raises(spacetime.InputError, match=r"lower: is 8\.1 where control\.upper is 8"):
        solve("heat-bounds", control__lower="9*t")
