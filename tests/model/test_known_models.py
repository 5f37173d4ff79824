"""Cases with materials, any controls and any terms, whose answers are known."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_answer, case_path, in_process, read_fields, solve_on_ranks

import spacetime

NAMES = [
    "layers",
    "two-controls",
    "dirichlet",
    "constant",
    "initial-state",
    "stokes-wall",
    "flow-wall",
]
RTOL = 1e-8
TOLERANCE = 1e-5
MATERIALS = {"diffusion": [1.6, 0.7], "capacity": [2e6, 1.2e6]}  # these made the readings


def assert_materials(estimates):
    assert estimates.keys() == MATERIALS.keys()
    for name, numbers in MATERIALS.items():
        assert estimates[name] == pytest.approx(numbers, rel=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_one_rank(name):
    report = spacetime.solve(case_path(name), overrides={"solver.rtol": RTOL})
    assert_answer(report, name, TOLERANCE)


def test_four_numbers_of_two_materials_are_recovered():
    report = spacetime.solve(case_path("materials"))
    assert report.converged
    assert_materials(report.estimates)


@pytest.mark.mpi
@pytest.mark.slow
def test_three_ranks():
    jobs = [(name, {"solver__rtol": RTOL}, None) for name in NAMES]
    *summaries, estimation = solve_on_ranks(3, [*jobs, ("materials", {}, None)])
    for name, summary in zip(NAMES, summaries, strict=True):
        assert_answer(summary, name, TOLERANCE)
    assert estimation["converged"]
    assert_materials(estimation["estimates"])


@pytest.mark.parametrize("entry", ["solve", "simulate"])
@pytest.mark.parametrize(("name", "temperature"), [("film", 293.15), ("tissue", 310.15)])
def test_a_body_in_equilibrium_stays_at_rest_across_a_jump(name, temperature, entry):
    getattr(spacetime, entry)(case_path(name), output="r.h5", overrides={"solver.rtol": 1e-9})
    np.testing.assert_allclose(read_fields("r.h5")["state"], temperature, rtol=1e-8)


@pytest.mark.parametrize("name", ["layers", "two-controls", "initial-state", "flow-wall"])
def test_check_run_resume_inspect_and_plot(capsys, name):
    assert in_process(capsys, "check", case_path(name))[0] == 0
    run = ["run", case_path(name), "-o", "r.h5", "--json", f"--set=solver.rtol={RTOL}"]
    assert (
        in_process(capsys, *run, "--set=solver.max_iterations=1", "--set=solver.direct=false")[0]
        == 3
    )
    status, out, err = in_process(capsys, *run, "--resume")
    assert status == 0
    assert "resuming after iteration 1" in err
    assert_answer(json.loads(out), name, TOLERANCE)

    assert in_process(capsys, "inspect", "r.h5")[0] == 0
    assert in_process(capsys, "plot", "r.h5", "-o", "r.png")[0] == 0
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    xdmf = Path("r.xdmf").read_text()
    with spacetime.open_result("r.h5") as result:
        for label, field in result.fields.items():
            assert field.points is None or f'"{label}"' in xdmf
