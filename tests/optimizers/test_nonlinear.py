"""Nonlinear control through case files."""

import json
from pathlib import Path

import numpy as np
import pytest
import sympy
from helpers import (
    assert_answer,
    case_path,
    distance,
    fields,
    in_process,
    orders,
    read_fields,
    solve,
    solve_on_ranks,
    tables,
)
from manufactured import curl, manufactured, x, y

import spacetime

MOVING_BURGERS = {
    "time": {"end": 1, "steps": 7},
    "mesh__cells": [24],
    "problem__diffusion": 0.05,
    "problem__initial": "sin(pi*x)",
    "objective__beta": 1e-2,
}
COARSE_CAVITY = {"mesh__cells": [5, 5], "time__steps": 4}


@pytest.mark.parametrize(
    "method",
    [
        {},
        {"solver__preconditioner": "reduced-space"},
        {"solver__slab_solver": "minres", "solver__slabs": 3},
        {"solver__optimizer": "sqp"},
        {"solver__optimizer": "lcl"},
        {"solver__optimizer": "rsqp"},
    ],
    ids=lambda method: "-".join(map(str, method.values())) or "lnks",
)
def test_semilinear_answer(method):
    assert_answer(solve("semilinear", **method), "semilinear", 1e-5)


@pytest.mark.parametrize("optimizer", ["lnks", pytest.param("sqp", marks=pytest.mark.slow)])
def test_burgers_has_the_six_digits_of_the_slides(optimizer):
    report = solve("burgers", solver__optimizer=optimizer)
    assert f"{report.objective:.5e}" == "2.50113e-05"
    assert_answer(report, "burgers", 1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("ranks", "optimizers"),
    [(2, ["lnks", "sqp", "lcl"]), pytest.param(3, ["lnks", "sqp"], marks=pytest.mark.slow)],
)
def test_same_answer_on_several_ranks(ranks, optimizers):
    known = [("semilinear", {"solver__optimizer": name}, None) for name in optimizers]
    compared = [("burgers", MOVING_BURGERS, "b.h5"), ("navier-stokes", COARSE_CAVITY, "n.h5")]
    summaries = solve_on_ranks(ranks, known + compared)
    for summary in summaries[: len(known)]:
        assert_answer(summary, "semilinear", 1e-5)
    for name, overrides, output in compared:
        alone = fields(name, **overrides)
        together = read_fields(output)
        assert max(distance(together[key], alone[key]) for key in ("state", "control")) < 1e-5


@pytest.mark.parametrize("optimizer", ["lnks", "sqp", "lcl"])
@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("heat-data", {"time__scheme": "crank-nicolson", "objective__beta": 0.1}),
        ("heat-terminal", {}),
        ("stokes", {"mesh__cells": [3, 3]}),
    ],
    ids=["data", "amplitudes", "flow"],
)
def test_a_linear_case_has_the_linear_solvers_answer(name, overrides, optimizer):
    small = {"mesh__cells": [6, 6], "time__steps": 5} | overrides
    linear = fields(name, solver__rtol=1e-9, **small)
    optimized = fields(name, solver__optimizer=optimizer, **small)
    for key in "state", "control", "adjoint":
        assert distance(optimized[key], linear[key]) < 1e-5, key


def test_lcl_matches_lnks_on_moving_burgers():
    by_lcl = fields("burgers", solver__optimizer="lcl", **MOVING_BURGERS)
    assert distance(by_lcl["control"], fields("burgers", **MOVING_BURGERS)["control"]) < 1e-5


def test_navier_stokes_converges_to_a_manufactured_solution():
    flow = curl(sympy.sin(2 * x + y) + x * x * y)
    force = curl(200 * (x * y * (1 - x) * (1 - y)) ** 2)
    case = manufactured("navier-stokes", flow, force, 0.2, pressure=x - y, steady=True)
    errors = [solve(case, mesh={"cells": [n, n]}).errors for n in (4, 8, 16)]
    for name in "state", "control":
        assert orders([error[name] for error in errors]).min() > 2.7, name


def test_control_calms_the_cavity_at_reynolds_number_200():
    small = {"mesh__cells": [8, 8], "time__steps": 4}
    controlled = solve("navier-stokes", **small)
    left_alone = solve("navier-stokes", objective__beta=1e6, **small)
    assert controlled.objective < 0.3 * left_alone.tracking_cost


@pytest.mark.slow
def test_both_optimizers_steer_a_flow_through_its_robin_wall():
    lnks, sqp = (
        fields("navier-stokes-boundary", mesh__cells=[4, 3], solver__optimizer=name)["control"]
        for name in ("lnks", "sqp")
    )
    assert np.abs(lnks).max() > 1 and distance(sqp, lnks) < 1e-5


@pytest.mark.parametrize(
    ("name", "meshes"),
    [("semilinear", [[n, n] for n in (6, 12, 24, 48)]), ("burgers", [100, 200, 400, 800])],
)
def test_newton_counts_stay_level(name, meshes):
    counts = [solve(name, mesh__cells=cells).iterations for cells in meshes]
    assert max(counts) <= min(min(counts) + 1, 7)


@pytest.mark.parametrize("tolerance", [0.5, 1e-1, 1e-4, 1e-8])
def test_sqp_converges_for_any_nominal_tolerance(tolerance):
    report = solve("semilinear", solver__optimizer="sqp", solver__linear_rtol=tolerance)
    assert_answer(report, "semilinear", 1e-5)


@pytest.mark.slow
def test_sqp_krylov_iterations_stay_level():
    def per_system(cells):
        history = solve(
            "burgers", mesh__cells=cells, solver__optimizer="sqp", objective__beta=1e-2
        ).history
        return sum(history["linear_iterations"]) / sum(history["systems"])

    counts = [per_system(cells) for cells in (100, 200, 400)]
    assert max(counts) < min(1.3 * min(counts), 12)


def test_nonlinear_terms_are_integrated_not_interpolated():
    """On two cells the state is a hat of height a, with ∫ hat⁴ = 1/5 and ∫ hat'² = 4."""
    case = tables("semilinear") | {"mesh": {"cells": [2]}, "time": None}
    state = fields(case, problem__source=50, objective={"beta": 1e12})["state"]
    height = state[0, 1]
    assert 4 * height + height**3 / 5 == pytest.approx(50 / 2, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("semilinear", {"problem.nonlinearity": "exp(s) * (1 + x*t) + abs(s)**2.5"}),
        ("burgers", {"time": {"end": 1, "steps": 18}}),
        ("navier-stokes", {"mesh.cells": [3, 3], "time.steps": 3}),
        ("navier-stokes-boundary", {"mesh.cells": [4, 2]}),
    ],
)
def test_derivatives(name, overrides):
    check = spacetime.check_derivatives(case_path(name), overrides)
    assert "hessian, state" in check.errors and not check.wrong, check


@pytest.mark.parametrize("optimizer", ["lnks", "sqp", "lcl"])
def test_table_checkpoint_inspect_and_plot(capsys, optimizer):
    run = "run", case_path("semilinear"), "--set", f"solver.optimizer={optimizer}", "--json"
    status, out, err = in_process(capsys, *run, "--set", "solver.max_iterations=2")
    assert status == 3 and not json.loads(out)["converged"] and "infeasibility" in err
    status, out, err = in_process(capsys, *run, "--resume")
    assert status == 0 and "resuming after iteration 2" in err
    assert_answer(summary := json.loads(out), "semilinear", 1e-5)
    with spacetime.open_result("semilinear.h5") as result:
        assert len(result.history["objective"]) == summary["iterations"]
    assert "linear_iterations" in in_process(capsys, "inspect", "semilinear.h5")[1]
    if optimizer == "lnks":
        assert in_process(capsys, "plot", "semilinear.h5", "--times", "1")[0] == 0
        assert Path("semilinear.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"limit": [{"upper": 1}], "solver__optimizer": "lcl"}, "does not support limits"),
        ({"control__lower": 0, "solver__optimizer": "sqp"}, "'sqp' does not support bounds"),
        ({"problem__nonlinearity": "log(s)"}, "not finite at the start"),
        ({"problem__nonlinearity": "sqrt(s)"}, "derivative of 'sqrt"),
        ({"problem__nonlinearity": "s*z"}, "uses 'z'"),
        ({"problem__equation": "heat"}, "problem.nonlinearity"),
    ],
)
def test_refusals(overrides, cause):
    with pytest.raises(spacetime.InputError, match=cause):
        solve("semilinear", **overrides)
