"""What is called converged is within ten times rtol of a direct solve, in any units."""

import numpy as np
import pytest
import reference
from comparison import assert_fields
from helpers import TESTS, component_major, distance, read_fields, solve
from random_cases import random_case
from reference.quadratic import solve_sparse

import spacetime

RTOL = 1e-6
LONG = 12, 17  # seeds that take up to a minute
# Ten times rtol in L2, where nodal values weigh up to twice as much at a corner.
TOLERANCE = 20 * RTOL


def check(seed):
    case = random_case(seed)
    solve(case, "r.h5")
    if case["problem"]["equation"] != "convection-diffusion":
        expected = reference.solve(case).fields
        assert_fields("r.h5", {name: expected[name] for name in ("state", "control")}, TOLERANCE)
        return
    kkt = spacetime.assemble_kkt(case)
    control = solve_sparse(kkt.matrix, kkt.rhs)[kkt.offsets[1] : kkt.offsets[2]]
    computed = component_major(read_fields("r.h5")["control"])
    assert distance(computed.ravel()[: len(control)], control) < TOLERANCE


@pytest.mark.parametrize("seed", sorted(set(range(35)) - set(LONG)))
def test_random_case(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*LONG, *range(35, 300)])
def test_more_random_cases(seed):
    check(seed)


@pytest.mark.parametrize("seed", range(10))
def test_other_units_take_the_same_iterations(seed):
    metres = solve(random_case(seed, (1.0, 1.0, 1.0, 1.0)))
    small = solve(random_case(seed, (1e-6, 1e-3, 300.0, 4e6)))
    assert small.iterations <= metres.iterations + 2
    # Such volumes are out of float32's range, and float64 saves the restarts of refinement.
    if small.method.get("precision") == metres.method.get("precision"):
        assert small.iterations >= metres.iterations - 2


def test_a_stiff_robin_wall_under_flux_control():
    assert solve("penalty").objective == pytest.approx(0.128108, abs=1e-6)


@pytest.mark.parametrize(
    "contrast",
    [
        {"boundary": [{"on": "xmax", "robin": 1e12}]},
        {"material": [{"region": "x > 0.75", "diffusion": 1e6, "capacity": 1e6}]},
        {"material": [{"region": "x > 0.75", "reaction": 1e10}]},
    ],
)
def test_a_dirichlet_control_along_a_contrast(contrast):
    case = contrast | {
        "problem": {"equation": "heat"},
        "mesh": {"cells": [8, 8]},
        "time": {"end": 1, "steps": 4},
        "objective": {"target": "1 + t*sin(3*x + y)", "beta": 1e-3},
        "control": {"kind": "dirichlet", "on": "ymax"},
    }
    assert solve(case, "r.h5", solver__slabs=2).iterations < 20
    expected = reference.solve(case).fields
    assert_fields("r.h5", {name: expected[name] for name in ("state", "control")}, TOLERANCE)


def test_a_flux_through_a_dirichlet_wall_is_refused():
    with pytest.raises(spacetime.InputError, match='kind = "dirichlet"'):
        spacetime.solve(TESTS / "cases/dg-wall.toml")


def test_equal_bounds_fix_the_control_at_once():
    assert solve("fixed", solver__low_rank=False).iterations == 1
    assert solve("fixed").iterations == 2  # the second round is the check


def test_an_estimate_is_not_judged_against_its_first_gradient():
    """Version 0.1.0 stopped at 9.546e-7, and reaches this value with LCL at rtol 1e-7."""
    assert solve("estimate-elliptic").objective == pytest.approx(9.096005e-7, rel=1e-5)


@pytest.mark.parametrize("name", ["heat-data", "heat-terminal", "heat-bounds", "semilinear"])
def test_a_run_cut_short_says_why_and_stores_the_state_of_its_control(name):
    path = TESTS.parent / f"cases/{name}.toml"
    report = spacetime.solve(path, output="r.h5", overrides={"solver.max_iterations": 1})
    assert not report.converged and report.residual > RTOL and "max_iterations" in report.reason
    spacetime.simulate(path, control="r.h5", output="s.h5", overrides={"solver.rtol": 1e-10})
    np.testing.assert_allclose(
        read_fields("r.h5")["state"], read_fields("s.h5")["state"], atol=1e-8
    )
