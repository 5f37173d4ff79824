import json
import os
import pty
import subprocess
from pathlib import Path

import h5py
import pytest
from helpers import (
    ENVIRONMENT,
    assert_answer,
    case_path,
    command,
    in_process,
    script,
)

from spacetime.cli.init import shipped_cases

DATA = case_path("heat-data")


@pytest.mark.mpi
def test_json_is_all_that_reaches_standard_output():
    done = command("run", DATA, "--json", "--set", "solver.rtol=1e-9", ranks=2)
    summary = json.loads(done.stdout)
    assert done.returncode == 0
    assert_answer(summary, "heat-data")
    assert (summary["unknowns"], summary["ranks"], summary["slabs"]) == (21 * 3 * 187, 2, 2)
    assert (
        summary["seconds"].keys() == {"setup", "solve", "write"} and summary["peak_memory_mb"] > 100
    )
    assert done.stderr.count("slab_solver = once") == done.stderr.count("iteration    1 ") == 1
    assert "\x1b" not in done.stderr
    assert sorted(os.listdir()) == ["heat-data.h5", "heat-data.xdmf"]


@pytest.mark.mpi
def test_progress_is_live_when_the_launcher_has_a_terminal():
    screen, terminal = pty.openpty()
    job = subprocess.Popen(
        ["mpiexec", "-n", "2", "spacetime", "run", DATA, "--no-output"],
        stdin=subprocess.DEVNULL,
        stdout=terminal,
        stderr=terminal,
        env=ENVIRONMENT | {"TERM": "xterm"},
    )
    os.close(terminal)
    shown = b""
    with pytest.raises(OSError):  # the end of a terminal's output
        while True:
            shown += os.read(screen, 4096)
    assert job.wait(60) == 0 and b"\x1b[" in shown and b"converged after" in shown


def test_not_converged_is_status_three_and_marked(capsys):
    status, out, _ = in_process(capsys, "run", DATA, "--set", "solver.max_iterations=2")
    assert status == 3 and "NOT CONVERGED after 2" in out
    with h5py.File("heat-data.h5") as file:
        assert not file.attrs["converged"] and file["fields/control/values"][()].any()


def test_unreachable_tolerance_ends_unconverged(capsys):
    status, out, _ = in_process(capsys, "run", DATA, "--set", "solver.rtol=1e-30", "--json")
    assert status == 3 and 1e-30 < json.loads(out)["residual"] < 1e-12


@pytest.mark.mpi
def test_bad_data_on_one_rank_stops_all_with_one_message():
    done = command("run", DATA, "--set", "objective.target=sqrt(1.9-t)", ranks=3)
    assert done.returncode == 2 and done.stderr.count("error:") == 1
    assert "Traceback" not in done.stderr and "not finite at t = 1.9" in done.stderr


@pytest.mark.mpi
@pytest.mark.parametrize(
    "entry",
    [f"sys.exit(main(['run', '{DATA}']))", f"spacetime.solve('{DATA}')"],
    ids=["cli", "api"],
)
def test_a_rank_that_raises_ends_the_job(entry):
    done = script(
        f"""
        import sys
        from mpi4py import MPI
        import spacetime
        from spacetime.cli.main import main
        from spacetime.kkt.operator import KKTOperator
        if MPI.COMM_WORLD.rank == 1:
            KKTOperator.apply = lambda *_: 1 / 0
        {entry}
        """,
        ranks=2,
    )
    assert done.returncode == 1 and not list(Path().glob("*.h5"))


def test_launcher_of_another_mpi_is_noticed():
    done = command("run", DATA, env={"OMPI_COMM_WORLD_SIZE": "4"})
    assert done.returncode == 2 and "another MPI" in done.stderr and not os.listdir()


@pytest.mark.mpi
def test_messages_are_split():
    done = script(
        f"""
        import spacetime, spacetime.parallel.communicator as team
        team.MESSAGE_BYTES = 256
        report = spacetime.solve("{DATA}")
        assert abs(report.objective / 0.2133565489 - 1) < 1e-5
        """,
        ranks=2,
    )
    assert done.returncode == 0, done.stderr


def test_help_loads_no_numerics_and_threads_respect_the_user():
    done = script(
        """
        import os, sys
        from spacetime.cli.main import main
        from spacetime.parallel.launch import THREAD_VARIABLES
        for name in THREAD_VARIABLES:
            os.environ.pop(name, None)
        os.environ["OMP_NUM_THREADS"] = "3"
        main(["init"])
        assert "OPENBLAS_NUM_THREADS" not in os.environ
        del os.environ["OMP_NUM_THREADS"]
        main(["init"])
        assert os.environ["OPENBLAS_NUM_THREADS"] == "1"
        assert not {"numpy", "mpi4py", "pydantic"} & set(sys.modules)
        """
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name != "heat"))
        for name in shipped_cases()
        if "table" not in name
    ],
)
def test_shipped_case_solves(capsys, name):
    assert in_process(capsys, "init", name)[0] == 0
    status, out, _ = in_process(capsys, "run", f"{name}.toml", "--json")
    assert status == 0 and json.loads(out)["control_cost"] > 0


def test_init_keeps_an_edited_file(capsys):
    Path("heat.toml").write_text("mine")
    assert in_process(capsys, "init", "heat")[0] == 2 and Path("heat.toml").read_text() == "mine"


def test_check_gives_the_size_of_the_paper(capsys):
    status, out, _ = in_process(
        capsys, "check", case_path("heat-table-5.2"), "--ranks", 4, "--json"
    )
    facts = json.loads(out)
    assert (status, facts["state_dofs"], facts["unknowns"]) == (0, 35937, 27599616)
    assert not os.listdir()
