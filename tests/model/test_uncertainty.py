"""One control for all samples of some uncertain parameters."""

import itertools

import numpy as np
import pytest
from helpers import (
    case_path,
    distance,
    dotted,
    fields,
    in_process,
    read_fields,
    solve,
    solve_on_ranks,
    tables,
)
from scipy.optimize import lsq_linear

import spacetime

TIGHT = {"solver__rtol": 1e-8}
# Gauss points and weights of uniform = [0.1, 0.5] and of normal = [1, 0.4], written out.
CONDUCTIVITIES = [(0.3 - 0.2 * 0.6**0.5, 5 / 18), (0.3, 8 / 18), (0.3 + 0.2 * 0.6**0.5, 5 / 18)]
STRENGTHS = [(0.6, 0.5), (1.4, 0.5)]


def samples(case):
    """Each sample as a certain case, with its weight."""
    certain = {key: table for key, table in case.items() if key != "uncertain"}
    for (k, first), (q, second) in itertools.product(CONDUCTIVITIES, STRENGTHS):
        yield certain | {"parameters": {"conductivity": k, "strength": q}}, first * second


def test_the_result_has_the_mean_and_deviation_of_separate_simulations():
    case = tables("uncertain")
    case["problem"] |= {"equation": "semilinear", "nonlinearity": "s**3", "initial": "strength*x"}
    report = solve(case, "result.h5", **TIGHT)
    runs = [
        (spacetime.simulate(own, control="result.h5", overrides=dotted(TIGHT), fields=True), weight)
        for own, weight in samples(case)
    ]
    mean = sum(weight * run.fields["state"].values for run, weight in runs)
    variance = sum(weight * (run.fields["state"].values - mean) ** 2 for run, weight in runs)
    found = read_fields("result.h5")
    assert distance(found["state"], mean) < 1e-7
    assert distance(found["state_deviation"], np.sqrt(variance)) < 1e-6
    assert distance(found["control"], found["adjoint"] / 1e-3) < 1e-6
    assert report.objective == pytest.approx(sum(w * run.objective for run, w in runs), rel=1e-7)


def test_bounded_amplitudes_match_dense_least_squares():
    control = {"kind": "amplitude", "shapes": ["x", "y"]}
    case = tables("uncertain") | {"control": control, "mesh": {"cells": [3, 3]}}
    hessian = gradient = 0
    for own, weight in samples(case):
        kkt = spacetime.assemble_kkt(own)
        matrix = kkt.matrix.toarray()
        is_control = np.isin(np.arange(len(matrix)), np.arange(*kkt.offsets[1:3]))
        coupling = matrix[~is_control][:, is_control]
        response = np.linalg.solve(matrix[~is_control][:, ~is_control], coupling)
        hessian += weight * (matrix[is_control][:, is_control] - coupling.T @ response)
        gradient += weight * (kkt.rhs[is_control] - response.T @ kkt.rhs[~is_control])
    factor = np.linalg.cholesky(hessian)
    expected = lsq_linear(factor.T, np.linalg.solve(factor, gradient), (-0.8, 1.2), "bvls").x
    assert (expected == 1.2).any()
    found = fields(case, control__lower=-0.8, control__upper=1.2, **TIGHT)["control"]
    assert distance(found.ravel(), expected) < 1e-6


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("stokes", {"mesh__cells": [3, 3], "time__steps": 3, "objective__beta": 1e-2}),
        ("convection", {"mesh__cells": [3, 3], "time__steps": 3, "control__upper": 0.1}),
        ("helmholtz", {"mesh__cells": [12, 12]}),
        ("inclusion", {"mesh__cells": [5, 5]}),
    ],
)
def test_a_parameter_without_spread_changes_nothing(name, overrides):
    certain = solve(name, **overrides, problem__reaction=0.5)
    spread = {"r": {"normal": [0.5, 0], "points": 2}}
    found = solve(name, **overrides, problem__reaction="r", uncertain=spread)
    assert found.objective == pytest.approx(certain.objective, rel=1e-5)


def test_a_limit_holds_for_every_sample():
    case = tables("uncertain") | {"mesh": {"cells": [3, 3]}, "time": {"end": 1, "steps": 3}}
    solve(case, "result.h5", limit=[{"on": "xmax", "upper": 0.5}])
    runs = [spacetime.simulate(own, control="result.h5", fields=True) for own, _ in samples(case)]
    at_side = runs[0].fields["state"].points[:, 0] == 1
    hottest = max(run.fields["state"].values[:, at_side].max() for run in runs)
    assert hottest == pytest.approx(0.5, abs=1e-5)


def test_si_units():
    case = tables("uncertain")
    plain = solve(case, **TIGHT)
    length, capacity, duration = 0.02, 4e6, 600
    diffusion = capacity * length**2 / duration
    scaled = {
        "mesh__scale": length,
        "time__end": duration,
        "problem__capacity": capacity,
        "problem__diffusion": f"(1 + x/{length}) * conductivity * {diffusion}",
        "problem__source": f"strength * y/{length} * {capacity / duration}",
        "objective__target": f"x*t / {length * duration}",
        "objective__beta": 1e-3 * (duration / capacity) ** 2,
    }
    found = solve(case, **scaled, **TIGHT)
    assert found.objective == pytest.approx(plain.objective * length**2 * duration, rel=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_ranks_write_the_fields_of_one(ranks):
    overrides = {"control__upper": 1.0, "limit": [{"on": "xmax", "upper": 0.8}], "time__steps": 3}
    overrides |= {"mesh__cells": [3, 3]}
    (summary,) = solve_on_ranks(ranks, [("uncertain", overrides, "ranks.h5")])
    assert summary["converged"] and summary["method"]["samples"] == 6
    expected = fields("uncertain", **overrides)
    for name in "state", "state_deviation", "control":
        assert distance(read_fields("ranks.h5")[name], expected[name]) < 2e-5


def test_a_stopped_run_resumes(capsys):
    run = "run", case_path("uncertain"), "-o", "result.h5"
    assert in_process(capsys, *run, "--set=solver.max_iterations=5")[0] == 3
    assert in_process(capsys, *run, "--resume")[0] == 0
    assert distance(read_fields("result.h5")["control"], fields("uncertain")["control"]) < 2e-5


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (
            {f"uncertain.p{k}": {"normal": [0, 1], "points": 9} for k in range(20)},
            "samples, and the limit",
        ),
        ({"uncertain.strength.normal": [1, -1]}, r"strength\.normal: the deviation"),
        ({"uncertain.x": {"uniform": [0, 1]}}, r"uncertain\.x: this cannot be"),
        ({"parameters.long": "2*strength", "time.end": "long"}, r"time\.end: .* uncertain 'long'"),
        ({"control.upper": "strength"}, r"control\.upper: is the same for all samples"),
        (
            {"problem.diffusion": "strength - 0.7"},
            "must be positive.* in the sample .*strength = 0.6",
        ),
    ],
)
def test_bad_input(overrides, message):
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.solve(case_path("uncertain"), overrides=overrides)
