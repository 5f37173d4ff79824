import json
import shutil
import signal
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import (
    TESTS,
    assert_answer,
    case_path,
    command,
    distance,
    finish,
    in_process,
    read_fields,
    script,
    solve,
    start,
)

import spacetime

DATA = case_path("heat-data")
TIGHT = ("--set", "solver.rtol=1e-9")
CHECKPOINT = Path("r.checkpoint.h5")
ARGUMENTS = ["run", str(DATA), *TIGHT, "-o", "r.h5"]


def with_fault(setup, *settings):
    """A two-rank run whose second rank sends itself a signal at some call of a function."""
    return script(
        f"""
        import itertools, os, signal, sys
        from mpi4py import MPI
        from spacetime.cli.main import main
        from spacetime.kkt.solution import Solution
        from spacetime.results import regions
        from spacetime.solver.convergence import Convergence

        def signal_at(call, owner, name, number=signal.SIGKILL):
            original, calls = getattr(owner, name), itertools.count(1)

            def wrapped(*arguments, **options):
                if next(calls) == call and MPI.COMM_WORLD.rank == 1:
                    os.kill(os.getpid(), number)
                return original(*arguments, **options)

            setattr(owner, name, wrapped)

        {setup}
        sys.exit(main({[*ARGUMENTS, *settings]}))
        """,
        ranks=2,
    )


@pytest.mark.mpi
@pytest.mark.parametrize(
    "fault",
    [
        pytest.param("signal_at(7, Convergence, 'record')", marks=pytest.mark.slow),
        "signal_at(6, regions, '_write_at')",
        pytest.param("signal_at(2, Solution, 'chunks')", marks=pytest.mark.slow),
    ],
    ids=["solving", "checkpointing", "writing"],
)
def test_killed_on_two_ranks_and_resumed_on_three(fault):
    solve("heat-data", "r.h5", solver__rtol=1e-9)
    earlier = Path("r.h5").read_bytes()
    expected = read_fields("r.h5")
    assert with_fault(fault, "--set", "checkpoint.seconds=0").returncode != 0
    assert Path("r.h5").read_bytes() == earlier and CHECKPOINT.exists()
    done = command(*ARGUMENTS, "--resume", "--json", ranks=3)
    assert done.returncode == 0, done.stderr
    assert_answer(json.loads(done.stdout), "heat-data")
    assert "resuming after" in done.stderr and "iteration    1 " not in done.stderr
    assert distance(read_fields("r.h5")["control"], expected["control"]) < 1e-8
    assert sorted(path.name for path in Path().iterdir()) == ["r.h5", "r.xdmf", "script.py"]


@pytest.mark.mpi
def test_sigusr1_on_one_rank_checkpoints_and_goes_on():
    done = with_fault("signal_at(3, Convergence, 'record', signal.SIGUSR1)")
    assert done.returncode == 0 and done.stderr.count("checkpoint after iteration") == 1


@pytest.mark.mpi
def test_sigterm_to_the_launcher_checkpoints_and_stops():
    slow = ["--set", "mesh.cells=[150,100]", "--set", "time.steps=64"]
    job = start([sys.executable, "-m", "spacetime", *ARGUMENTS, *slow], ranks=2)
    next(line for line in job.stderr if line.startswith("iteration"))
    job.send_signal(signal.SIGTERM)
    done = finish(job)
    assert done.returncode == 1 and done.stderr.count("stopped by SIGTERM") == 1, done.stderr
    assert CHECKPOINT.exists() and not Path("r.h5").exists()


@pytest.mark.parametrize("name", ["heat-bounds", "stokes-small"])
def test_an_unconverged_run_can_be_continued(capsys, name):
    arguments = "run", case_path(name), *TIGHT, "-o", "r.h5", "--json"
    assert in_process(capsys, *arguments, "--set", "solver.max_iterations=2")[0] == 3
    status, out, err = in_process(capsys, *arguments, "--resume", "--set", "solver.slabs=3")
    assert status == 0 and "resuming after iteration 2" in err and not CHECKPOINT.exists()
    assert_answer(json.loads(out), name)


def test_a_change_in_the_data_file_of_a_mesh_is_noticed(capsys):
    def write(size):
        points = size * np.indices((9, 2)).reshape(2, -1).T
        quads = [[k, k + 2, k + 3, k + 1] for k in range(0, 16, 2)]
        meshio.write_points_cells("m.xdmf", points, [("quad", quads)])

    Path("c.toml").write_text(
        'problem.equation = "heat"\nmesh.file = "m.xdmf"\ntime = { end = 1, steps = 4 }\n'
        'objective = { beta = 1e-4, target = "sin(9*x)*t" }\ncontrol.upper = 0.1\n'
        "solver = { max_iterations = 1, direct = false }"
    )
    write(0.1)
    assert in_process(capsys, "run", "c.toml")[0] == 3
    assert "resuming" in in_process(capsys, "run", "c.toml", "--resume")[2]
    write(0.2)
    status, _, err = in_process(capsys, "run", "c.toml", "--resume")
    assert status == 2 and "another problem: m.h5 differs" in err


def test_checkpoint_of_another_problem_is_refused_and_kept(capsys):
    brief = "--set", "solver.max_iterations=2"
    assert in_process(capsys, *ARGUMENTS, *brief)[0] == 3
    stored = CHECKPOINT.read_bytes()
    other = ("--set", "objective.beta=1")
    status, _, err = in_process(capsys, *ARGUMENTS, *other, "--resume")
    assert status == 2 and "another problem: objective.beta differs" in err
    assert in_process(capsys, *ARGUMENTS, *other, *brief)[0] == 3
    assert Path(f"{CHECKPOINT}.bak").read_bytes() == stored
    CHECKPOINT.write_bytes(stored[:3000])
    status, _, err = in_process(capsys, *ARGUMENTS, "--resume")
    assert status == 2 and "damaged" in err


def test_format_version_1(capsys):
    """The fixtures were written by the first release and must never be regenerated."""
    shutil.copytree(TESTS / "fixtures/format-1", ".", dirs_exist_ok=True)
    with spacetime.open_result("result.h5") as stored:
        assert stored.converged and stored.fields.keys() == {
            "state",
            "control",
            "adjoint",
            "pressure",
            "target",
        }
        objective = stored.objective
        control = stored["control"].values[()]
    assert (
        in_process(capsys, "inspect", "result.h5")[0]
        == in_process(capsys, "plot", "result.h5")[0]
        == 0
    )
    status, out, err = in_process(capsys, "run", "case.toml", "--resume", "--json")
    assert status == 0 and "resuming after iteration 3" in err
    assert json.loads(out)["objective"] == pytest.approx(objective, rel=1e-8)
    assert distance(read_fields("case.h5")["control"], control) < 1e-7
