"""What the launcher of a job tells each process. Importing this starts neither MPI nor NumPy."""

import os
import sys

from spacetime.errors import InputError

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_MPIEXEC_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun", "srun")
_LAUNCHER_DAEMONS = ("hydra_pmi_proxy", "orted", "prted")
_PROCESS_MANAGER_PREFIXES = ("PMI_", "PMIX_", "SLURM_STEP_NUM_TASKS")


def limit_threads() -> None:
    """One BLAS thread for each rank unless the user set a number. Call before importing NumPy."""
    if not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def is_first_process() -> bool:
    """Whether the launcher made this process rank 0, or there is no launcher."""
    return next((os.environ[name] for name in _RANKS if name in os.environ), "0") == "0"


def _is_typed_in_slurm_shell() -> bool:
    """Whether the shell of ``srun --pty`` started this process, with no launcher in between.

    Such a process is alone, though it inherits the variables of a step with many tasks.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    import psutil

    task = os.environ.get("SLURM_TASK_PID", "")
    if task == str(os.getpid()):
        return False
    try:
        for parent in psutil.Process().parents():
            if parent.name().startswith(_LAUNCHERS + _LAUNCHER_DAEMONS):
                return False
            if str(parent.pid) == task:
                # The tasks of a further srun inherit the port, but have no terminal.
                return parent.terminal() is not None
    except psutil.Error:
        return False
    return True


def leave_slurm_shell() -> None:
    """In the shell of ``srun --pty``, keep MPI from waiting for the step's other tasks.

    Call it before MPI starts.
    """
    if _is_typed_in_slurm_shell():
        for name in [name for name in os.environ if name.startswith(_PROCESS_MANAGER_PREFIXES)]:
            del os.environ[name]


def launched_processes() -> int:
    """The number of processes that the launcher says it started; 1 without one."""
    if _is_typed_in_slurm_shell():
        return 1
    names = [name for name in _MPIEXEC_SIZES if name in os.environ] or ["SLURM_STEP_NUM_TASKS"]
    counts = [os.environ.get(name, "") for name in names]
    return max((int(count) for count in counts if count.isdecimal()), default=1)


def check_launcher(size: int) -> None:
    """Raise InputError if MPI's ``size`` shows that the launcher belongs to another MPI.

    Such a launcher starts N processes that each believe they are alone.
    """
    if size == 1 < (launched := launched_processes()):
        cause = "give srun --mpi=pmi2 or --mpi=pmix, whichever the MPI of mpi4py supports"
        if any(name in os.environ for name in _MPIEXEC_SIZES):
            cause = (
                "this mpiexec belongs to another MPI than mpi4py; "
                "use the one in the same environment"
            )
        raise InputError(f"the launcher started {launched} processes, but MPI sees 1 rank: {cause}")


def reports_to_terminal() -> bool:
    """Whether standard error ends on a terminal.

    Under a launcher it is a pipe, so this asks where the launcher's own goes.
    """
    if os.environ.get("TERM", "dumb") == "dumb":
        return False
    if sys.stderr.isatty():
        return True
    if not any(name in os.environ for name in _RANKS):
        return False
    import psutil

    try:
        for parent in psutil.Process().parents():
            if parent.name().startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{parent.pid}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    except (OSError, psutil.Error):
        pass
    return False
