"""What Slurm's variables and PETSc's signal handler do to a process."""

import os
import pty
import signal
import subprocess
import sys

import pytest
from helpers import ENVIRONMENT, case_path, finish, script, start

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "40000"}
RUN = [sys.executable, "-m", "spacetime", "run", case_path("poisson"), "--no-output"]
# Slurm's task is a shell, which names itself and stays the parent of the command.
TASK = ["sh", "-c", 'export SLURM_TASK_PID=$$; "$@"; exit $?', "sh"]


def in_slurm_shell(words, **variables):
    """Run a command as the shell of ``srun --pty`` does, on a terminal."""
    screen, terminal = pty.openpty()
    try:
        return subprocess.run(
            ["setsid", "--ctty", "--wait", *TASK, *words],
            stdin=terminal,
            env=ENVIRONMENT | STEP | variables,
            capture_output=True,
            text=True,
            timeout=200,
        )
    finally:
        os.close(screen)
        os.close(terminal)


def test_a_command_in_the_shell_of_srun_runs_alone():
    done = in_slurm_shell(RUN)
    assert done.returncode == 0, done.stderr


@pytest.mark.mpi
@pytest.mark.parametrize(("launcher", "sizes"), [([], "1"), (["mpiexec", "-n", "2"], "22")])
def test_mpi_ignores_the_step_of_the_shell(launcher, sizes):
    source = (
        "from spacetime.parallel.launch import leave_slurm_shell; leave_slurm_shell();"
        "from mpi4py import MPI; print(MPI.COMM_WORLD.size, end='')"
    )
    inherited = {} if launcher else {"PMI_SIZE": "4", "PMI_RANK": "0", "PMI_FD": "99"}
    done = in_slurm_shell([*launcher, sys.executable, "-c", source], **inherited)
    assert (done.returncode, done.stdout) == (0, sizes), done.stderr


def test_a_further_srun_that_mpi_does_not_see_is_refused():
    done = finish(start([*TASK, *RUN], env=STEP, start_new_session=True))
    assert done.returncode == 2 and "--mpi=pmi2" in done.stderr


@pytest.mark.petsc
def test_petsc_leaves_sigterm_to_the_run():
    done = script(
        """
        import signal
        from spacetime.interruptions import Schedule, listening

        schedule = Schedule(60)
        with listening(schedule):
            import spacetime.backends.petsc.library
            signal.raise_signal(signal.SIGTERM)
        print(*schedule.signals)
        """
    )
    assert (done.returncode, done.stdout.strip()) == (0, str(int(signal.SIGTERM))), done.stderr


@pytest.mark.parametrize("name", ["run", "check", "simulate"])
def test_without_an_mpi_library_one_line_names_the_extra(name):
    missing = """
        import sys
        from spacetime.cli.main import main

        class NoLibrary:
            def find_spec(self, name, *_):
                if name == "mpi4py.MPI":
                    raise RuntimeError("cannot load MPI library")

        sys.meta_path.insert(0, NoLibrary())
    """
    done = script(f"{missing}    sys.exit(main([{name!r}, {str(case_path('poisson'))!r}]))")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "[mpich]" in line
