"""The forward problem, from Python and from the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
import reference
import tomli_w
from comparison import RTOL, assert_agrees, assert_fields
from features import FEATURES, UNITS, changed, controlled
from helpers import ANSWERS, case_path, command, in_process, read_fields, solve

import spacetime

TIGHT = {"solver.rtol": RTOL}
# Linear in time, and in space on each side of the interface, across which the flux is t. The
# elements and the time steps hold it exactly. There is no objective.
WALL = {
    "parameters": {"inner": "x", "outer": "0.5 + (x - 0.5)/4"},
    "problem": {"equation": "heat", "capacity": 3, "source": "3*inner"},
    "material": [{"region": "x > 0.5", "diffusion": [4, 9], "capacity": 2, "source": "2*outer"}],
    "mesh": {"cells": [4, 2]},
    "time": {"end": 2, "steps": 7},
    "boundary": [
        {"on": "xmin", "dirichlet": 0},
        {"on": "xmax", "robin": 8, "ambient": "0.75*t"},
    ],
    "solver": {"rtol": RTOL},
}


def assert_wall(state):
    x = state.points[:, 0]
    exact = np.outer(np.linspace(0, 2, 8), np.minimum(x, 0.5 + (x - 0.5) / 4))
    np.testing.assert_allclose(state.values[()], exact, atol=2e-7)


def test_exact_solution_without_an_objective():
    report = spacetime.simulate(WALL, fields=True)
    assert report.converged
    assert_wall(report.fields["state"])
    assert not list(Path().iterdir())


@pytest.mark.mpi
def test_command_on_three_ranks_keeps_the_result_of_a_run():
    Path("wall.toml").write_text(tomli_w.dumps(WALL))
    Path("wall.h5").write_text("an optimum")
    done = command("simulate", "wall.toml", "--json", ranks=3)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["converged"]
    assert Path("wall.h5").read_text() == "an optimum"
    with spacetime.open_result("wall.simulated.h5") as result:
        assert_wall(result["state"])


@pytest.mark.parametrize(
    "label", ["reference", "everything", "steady", "semilinear", "two fluids", "navier-stokes"]
)
def test_controls_stay_at_their_references(label):
    expected = reference.simulate(FEATURES[label])
    report = spacetime.simulate(FEATURES[label], output="r.h5", overrides=TIGHT)
    assert report.converged
    assert report.objective == pytest.approx(expected.objective, rel=1e-6)
    assert_fields("r.h5", {"state": expected.fields["state"]})


@pytest.mark.parametrize("label", ["everything", "semilinear", "enclosed flow", "a chip"])
def test_an_optimal_control_gives_its_state_and_objective_again(label):
    case = (FEATURES | UNITS)[label]
    solve(case, "optimum.h5", solver__rtol=RTOL / 10)
    report = spacetime.simulate(case, control="optimum.h5", output="r.h5", overrides=TIGHT)
    expected = reference.solve(case)
    expected.fields = {"state": expected.fields["state"]}
    assert_agrees(report.summary(), "r.h5", expected)


def test_optimal_watts_on_a_finer_mesh():
    case = controlled(kind="amplitude", regions=["x > 0.5"])
    solve(case, "optimum.h5")
    table = np.column_stack([np.arange(1, 7) / 6, read_fields("optimum.h5")["control"]])
    np.savetxt("watts.csv", table, delimiter=",", header="t,P", comments="")
    fine = changed(case, mesh={"cells": [8, 6]})
    assert spacetime.simulate(fine, control="optimum.h5", output="r.h5", overrides=TIGHT).converged
    logged = {"power": {"file": "watts.csv", "column": "P"}}
    expected = reference.simulate(changed(fine, series=logged, control={"reference": "power"}))
    assert_fields("r.h5", {"state": expected.fields["state"]})


@pytest.mark.parametrize(
    "control",
    [
        {"region": "x > 0.5"},
        {"kind": "boundary", "on": "ymax"},
        {"kind": "dirichlet", "on": "xmax"},
    ],
    ids=["distributed", "boundary", "dirichlet"],
)
def test_a_control_is_interpolated_to_a_finer_mesh(control):
    """Its bounds hold it at a bilinear function, which both meshes represent."""
    value = "t*(1 + x*y)"
    solve(controlled(**control, lower=value, upper=value), "held.h5")
    fine = changed(controlled(**control), mesh={"cells": [8, 6]})
    assert spacetime.simulate(fine, control="held.h5", output="r.h5", overrides=TIGHT).converged
    expected = reference.simulate(changed(fine, control={"reference": value}))
    assert_fields("r.h5", {"state": expected.fields["state"]})


def test_command_checks_an_optimum_on_a_finer_mesh_and_time_grid(capsys):
    undiscretised = 2.88382
    assert in_process(capsys, "run", case_path("constant"))[0] == 0
    finer = ["--set=mesh.cells=[28,28]", "--set=time.steps=80", "--json", "--no-output"]
    status, out, _ = in_process(
        capsys, "simulate", case_path("constant"), "--control", "constant.h5", *finer
    )
    assert status == 0
    coarse_error = abs(ANSWERS["constant.toml"]["objective"] - undiscretised)
    assert abs(json.loads(out)["objective"] - undiscretised) < coarse_error / 2
    assert not Path("constant.simulated.h5").exists()


def test_a_result_without_the_control_is_refused():
    solve(FEATURES["watts"], "other.h5")
    with pytest.raises(spacetime.InputError, match="patch"):
        spacetime.simulate(FEATURES["everything"], control="other.h5")
    with pytest.raises(spacetime.InputError, match=r"missing\.h5"):
        spacetime.simulate(FEATURES["watts"], control="missing.h5")
