"""Orders of convergence on manufactured solutions of the optimality system."""

import numpy as np
import pytest
import skfem
import sympy
from helpers import WALLS, fields, orders, solve
from manufactured import curl, manufactured, t, x, y
from sympy import cos, exp, pi, sin

import spacetime


def errors(case, field, refinements):
    return [solve(case, solver__rtol=1e-9, **overrides).errors[field] for overrides in refinements]


def squares(*sizes, dimension=2):
    return [{"mesh__cells": [n] * dimension} for n in sizes]


BUMP = sin(pi * x) * sin(pi * y)


@pytest.mark.parametrize("field", ["state", "control"])
def test_heat_is_second_order_in_space(field):
    case = manufactured("heat", exp(x) * cos(y), BUMP, diffusion=1 + x * y, steady=True)
    assert orders(errors(case, field, squares(8, 16, 32))) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("crank-nicolson", 2)])
@pytest.mark.parametrize("field", ["state", "control"])
def test_order_in_time_with_a_diffusion_that_changes(scheme, order, field):
    case = manufactured(
        "heat", cos(3 * t) * (1 + x), sin(2 - 2 * t) * sin(pi * x), diffusion=(1 + t) / 10
    )
    refinements = [
        {"mesh__cells": [1500], "time__steps": n, "time__scheme": scheme} for n in (16, 32, 64)
    ]
    assert orders(errors(case, field, refinements)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("diffusion", [1, 1e-5])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_dg_is_second_order(dimension, diffusion):
    axes = sympy.symbols("x y z")[:dimension]
    bump = sympy.prod(sin(pi * axis) for axis in axes)
    wind = [1 + axis / 2 for axis in axes]
    case = manufactured(
        "convection-diffusion", exp(sum(axes) / 2), bump, diffusion, wind, steady=True
    )
    sizes = {1: (16, 32), 2: (12, 24), 3: (6, 12)}[dimension]
    for field in ("state", "control"):
        assert orders(errors(case, field, squares(*sizes, dimension=dimension))) == pytest.approx(
            2, abs=0.2
        )


def test_dg_follows_a_turning_wind():
    case = manufactured(
        "convection-diffusion", exp(x - y) * cos(t), (1 - t) * BUMP, 0.01, [cos(3 * t), sin(3 * t)]
    )
    refinements = [
        {"mesh__cells": [n, n], "time__steps": n, "time__scheme": "crank-nicolson"} for n in (8, 16)
    ]
    assert orders(errors(case, "state", refinements)) == pytest.approx(2, abs=0.2)


def test_boundary_layer_errors_fall():
    coarse, fine = (
        solve("convection-table-5.6", mesh__cells=[n] * 3, time__steps=4 * n).errors for n in (4, 8)
    )
    assert all(fine[name] < 0.6 * coarse[name] for name in ("state", "control"))


def test_stokes_velocity_is_third_order_and_the_pressure_has_zero_mean():
    case = manufactured(
        "stokes",
        curl(exp(x) * sin(2 * y)),
        curl(BUMP**2 / 5),
        pressure=cos(pi * x) * y,
        steady=True,
    )
    assert orders(errors(case, "state", squares(4, 8, 16))) == pytest.approx(3, abs=0.2)
    solve(case, "flow.h5", mesh__cells=[16, 16])
    with spacetime.open_result("flow.h5") as result:
        points = result["pressure"].points
        pressure = result["pressure"].values[0]
    assert np.abs(pressure - np.cos(np.pi * points[:, 0]) * points[:, 1]).max() < 0.02


def test_stokes_is_second_order_in_time_with_crank_nicolson():
    case = manufactured(
        "stokes", cos(3 * t) * curl(x * x * y), sympy.zeros(2, 1), pressure=x * sin(t)
    )
    refinements = [
        {"mesh__cells": [3, 3], "time__steps": n, "time__scheme": "crank-nicolson"} for n in (8, 16)
    ]
    assert orders(errors(case, "state", refinements)) >= 1.9


def test_velocity_is_discretely_divergence_free():
    solve("stokes", "flow.h5", solver__rtol=1e-10)
    mesh = skfem.MeshQuad1.init_tensor(*[np.linspace(0, 1, 7)] * 2)
    velocity, pressure = (
        skfem.Basis(mesh, e, intorder=4) for e in (skfem.ElementQuad2(), skfem.ElementQuad1())
    )
    with spacetime.open_result("flow.h5") as result:
        same = np.linalg.norm(velocity.doflocs.T[:, None] - result["state"].points, axis=2).argmin(
            1
        )
        state = result["state"].values[1:][:, same]
    parts = [
        skfem.BilinearForm(lambda u, q, _, axis=axis: u.grad[axis] * q).assemble(velocity, pressure)
        @ state[..., axis].T
        for axis in (0, 1)
    ]
    assert np.abs(sum(parts)).max() < 1e-8 * np.abs(parts[0]).max()


def test_net_flux_into_an_enclosed_flow_is_refused():
    with pytest.raises(spacetime.InputError, match=r"net flux of -0\.167"):
        solve("stokes", boundary=[*WALLS, {"on": "xmin", "dirichlet": ["y*(1-y)", 0]}])


def test_steady_target_is_the_uncontrolled_flow():
    inflow = [{"on": ["xmin", "ymin", "ymax"], "dirichlet": ["y*(1-y)", 0]}]
    solve("stokes", "flow.h5", objective__target={"steady": inflow})
    with spacetime.open_result("flow.h5") as result:
        height = result["target"].points[:, 1]
        target = result["target"].values[-1]
    np.testing.assert_allclose(target, np.c_[height * (1 - height), 0 * height], atol=1e-9)


def test_adjoint_has_the_sign_and_size_of_the_control():
    stored = fields("heat-data", objective__weight=5.0)
    np.testing.assert_allclose(stored["control"], stored["adjoint"] / 1e-3, rtol=1e-12)


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("crank-nicolson", 2)])
def test_published_optimum(scheme, order):
    """Instationary optimisation example 3 of DOpElib: u = 1 - t."""
    s = "sin(x)*sin(y)"
    case = {
        "problem": {"equation": "heat"},
        "mesh": {"upper": ["pi", "pi"]},
        "time": {"end": 1, "scheme": scheme},
        "boundary": WALLS,
        "objective": {
            "beta": 1,
            "target": f"{s}*((3 - 2*t - 3*exp(-2*t))/4 + 4/pi^2 + 8*(1 - t)/pi^2)",
        },
        "control": {"kind": "amplitude", "shapes": [s]},
        "exact": {"control": "1 - t"},
    }
    control = []
    centre = []
    for n in (8, 16, 32):
        report = solve(case, "heat.h5", mesh__cells=[4 * n] * 2, time__steps=n, solver__rtol=1e-9)
        control.append(report.errors["control"])
        with spacetime.open_result("heat.h5") as result:
            centre.append(result["state"].at(1.0).max())
    assert orders(control) == pytest.approx(order, abs=0.15)
    misses = np.abs(np.array(centre) - 0.148499)
    assert misses[-1] < misses[0] / 2**order and misses[-1] < 0.1 / 32**order
