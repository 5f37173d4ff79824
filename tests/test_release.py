"""What release 0.1.0 documented and shipped keeps working, with the numbers that it gave.

The fixtures are frozen copies from that release. Never edit them to make a test pass.
"""

import json
import runpy
import shutil
import sys
from pathlib import Path

import pytest
from helpers import ANSWERS, TESTS, finish, in_process, start

import spacetime

RELEASE = TESTS / "fixtures/release-1"
RECORDED = json.loads((RELEASE / "answers.json").read_text())
COSTS = ["objective", "tracking_cost", "terminal_cost", "control_cost"]
SUMMARY = [
    *COSTS,
    "converged",
    "residual",
    "iterations",
    "block_applications",
    "unknowns",
    "steps",
    "ranks",
    "slabs",
    "method",
    "errors",
    "seconds",
    "peak_memory_mb",
    "output",
    "history",
]
INTERRUPTED = ["heat-bounds", "semilinear", "navier-stokes-boundary", "estimate-parabolic"]


def run_arguments(name):
    settings = [f"--set={key}={value}" for key, value in RECORDED[name]["overrides"].items()]
    return ["run", RELEASE / f"cases/{name}.toml", "--json", *settings]


def assert_recorded(summary, name):
    recorded = RECORDED[name]
    assert summary["converged"]
    assert summary["unknowns"] == recorded["unknowns"]
    # Both runs may be ten times rtol off, and a cost is a square of a difference.
    slack = 100 * recorded["overrides"]["solver.rtol"] * recorded["objective"]
    for key in COSTS:
        assert summary[key] == pytest.approx(recorded[key], abs=slack), key


@pytest.mark.parametrize("name", RECORDED)
def test_shipped_case(name):
    report = spacetime.solve(RELEASE / f"cases/{name}.toml", overrides=RECORDED[name]["overrides"])
    assert_recorded({key: getattr(report, key) for key in SUMMARY}, name)


LINEAR_METHOD = "slab_solver backend space_ranks overlap coarse_modes coarse_steps precision"
LNKS_HISTORY = "residual objective infeasibility step fallback linear_iterations largest_gradient"
# The keys of `method` and the columns of `history` that either release gave a case.
NESTED = [
    ("heat", {}, f"{LINEAR_METHOD} relays state_solver low_rank_modes", "residual"),
    ("heat-bounds", {}, LINEAR_METHOD, "residual active changed step linear_iterations beta"),
    ("heat", {"solver.optimizer": "lnks"}, "optimizer preconditioner", LNKS_HISTORY),
    ("semilinear", {}, f"optimizer preconditioner {LINEAR_METHOD}", LNKS_HISTORY),
    (
        "estimate-parabolic",
        {},
        "optimizer state_variables design_variables",
        f"{LNKS_HISTORY} newton_step penalty restored",
    ),
]


@pytest.mark.parametrize(("name", "more", "method", "history"), NESTED)
@pytest.mark.parametrize("direct", [True, False])
def test_nested_keys(name, more, method, history, direct):
    overrides = RECORDED[name]["overrides"] | more | {"solver.direct": direct}
    summary = spacetime.solve(RELEASE / f"cases/{name}.toml", overrides=overrides).summary()
    assert summary["method"].keys() >= set(method.split())
    assert summary["history"].keys() >= set(history.split())
    assert {len(column) for column in summary["history"].values()} == {summary["iterations"]}


def test_columns_of_a_study_keep_their_places(capsys):
    Path("study.toml").write_text(
        f'case = "{RELEASE}/cases/heat.toml"\nkind = "strong"\nranks = [1]\n'
        "set = { mesh.cells = [3, 3, 3], time.steps = 4 }\n"
    )
    assert in_process(capsys, "study", "study.toml", "-o", "out")[0] == 0
    columns = Path("out/results.csv").read_text().splitlines()[0].split(",")
    first = "wall_seconds steps speedup efficiency " + LINEAR_METHOD
    assert first in " ".join(columns)
    assert columns.index("rms") > columns.index("precision") and columns[-1] == "solver"


@pytest.mark.parametrize("name", INTERRUPTED)
def test_checkpoint_resumes(capsys, name):
    checkpoint = Path(shutil.copy(RELEASE / f"checkpoints/{name}.checkpoint.h5", "."))
    status, out, err = in_process(capsys, *run_arguments(name), "--resume")
    assert status == 0, err
    assert "resuming after iteration 2" in err
    assert_recorded(json.loads(out), name)
    assert not checkpoint.exists()


def test_python_of_the_manual(capsys):
    runpy.run_path(RELEASE / "python/manual.py")
    solved, read, *_, shape = capsys.readouterr().out.splitlines()
    assert solved.split()[0] == "True"
    assert float(solved.split()[1]) == pytest.approx(1.3006167503708e-4, rel=1e-6)
    assert float(read.split()[0]) == pytest.approx(2.4865208263, rel=1e-6)
    assert shape == "(20, 50)"


def test_own_problem():
    names = runpy.run_path(RELEASE / "python/own_problem.py")
    assert not names["check"].wrong
    assert names["optimum"].converged
    assert names["optimum"].objective == pytest.approx(0.4067911096655, rel=1e-7)


@pytest.mark.mpi
@pytest.mark.petsc
def test_own_ksp():
    arguments = [RELEASE / "python/own_ksp.py", RELEASE / "cases/heat-data.toml"]
    done = finish(start([sys.executable, *arguments], ranks=2))
    assert done.returncode == 0, done.stderr
    expected = ANSWERS["heat-data.toml"]["objective"]
    assert float(done.stdout.split()[-1]) == pytest.approx(expected, rel=1e-7)


def test_plate_of_the_tutorial():
    runpy.run_path(RELEASE / "python/plate.py")
    shutil.copy(RELEASE / "python/plate.toml", ".")
    small = {"mesh.refine": 1, "time.steps": 6, "solver.rtol": 1e-9}
    report = spacetime.solve("plate.toml", overrides=small)
    assert report.converged
    assert report.objective == pytest.approx(0.03274196666974, rel=1e-7)
