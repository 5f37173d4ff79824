"""What a run says when a valid case may not be what its author meant."""

import pytest
from helpers import direct_control, distance, dotted, fields, solve

import spacetime

STEADY = {
    "problem": {"equation": "heat"},
    "mesh": {"cells": [8, 8]},
    "boundary": [{"on": "xmin", "dirichlet": 0}],
    "objective": {"beta": 1e-3, "target": "sin(pi*x)*y"},
}
MOVING = STEADY | {"time": {"end": 1, "steps": 8}}
WALL_IN_TIME = {"steady": [{"on": "all", "dirichlet": "t"}]}


@pytest.mark.parametrize(
    ("case", "overrides", "notice"),
    [
        (STEADY, {"objective__target": "t*x"}, "objective.target uses t, which is 0"),
        (MOVING, {"objective__target": WALL_IN_TIME}, "dirichlet uses t, which is 0"),
        (STEADY, {"problem__initial": "x"}, "problem.initial has no effect"),
        (MOVING, {"objective__terminal_target": "x"}, "terminal_target has no effect"),
    ],
)
def test_an_idle_setting_is_named(case, overrides, notice, caplog):
    solve(case)
    assert not caplog.records
    solve(case, **overrides)
    assert notice in caplog.text


def test_data_from_an_unconverged_result(caplog):
    brief = {"solver.max_iterations": 1, "solver.direct": False}
    stopped = spacetime.solve(MOVING, output="a.h5", overrides=brief)
    assert not stopped.converged
    solve(MOVING, objective__target={"file": "a.h5"})
    assert "a.h5 holds a solve that did not converge" in caplog.text


@pytest.mark.parametrize("beta", [1e-6, 1e-10, 1e-12, 1e-14])
def test_a_control_that_rounding_spoils_is_never_silent(beta, caplog):
    overrides = {"control__region": "x>0.5", "objective__beta": beta}
    control = fields(MOVING, **overrides)["control"]
    is_accurate = distance(control, direct_control(MOVING, **overrides)) < 3e-5
    has_notice = "rounding may leave the control" in caplog.text
    assert is_accurate or has_notice
    assert not (has_notice and beta > 1e-8)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"boundary__1__on": "x=0"}, "compare with =="),
        ({"boundary__1__on": "x==0.01"}, "== is exact"),
        ({"boundary__1__on": "zmin"}, "the mesh has no z"),
        ({"objective__target": "np.sin(x)"}, "without a module"),
        ({"control": {"kind": "amplitude", "shapes": ["x"], "upper": "x"}}, "only on t"),
    ],
)
def test_a_common_slip_gets_advice(overrides, cause):
    with pytest.raises(spacetime.InputError, match=cause):
        spacetime.solve(MOVING, overrides=dotted(overrides))


def test_an_optimum_at_zero_is_recognised():
    report = solve(
        MOVING,
        problem={"equation": "semilinear", "nonlinearity": "s^3"},
        objective__target=1,
        control={"kind": "amplitude", "shapes": ["y-0.5"]},
    )
    assert report.objective == pytest.approx(0.5, rel=1e-9)


def test_a_right_first_guess_is_recognised():
    estimate = {"coefficient": "diffusion", "truth": 1}
    report = solve(STEADY, problem__source=10, objective__target=0, estimate=estimate)
    assert report.iterations <= 3 and report.objective < 1e-16
