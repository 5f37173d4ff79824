"""What Slurm knows of jobs that left no result: those cancelled in the queue, or killed."""

import json
import subprocess

from spacetime.results.storage import write_text
from spacetime.studies.definition import Study
from spacetime.studies.folder import SLURM_CAUSES, RunFiles

_PATIENCE = 30  # seconds for an answer; a busy controller must not hang the collection


def _states(command: list[str]) -> dict[str, str] | None:
    """The state of each job that a command lists, or None if Slurm cannot be asked here."""
    try:
        answer = subprocess.run(
            command, capture_output=True, text=True, timeout=_PATIENCE, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return None
    rows = (line.replace("|", " ").split() for line in answer.stdout.splitlines())
    return {row[0]: row[1] for row in rows if len(row) > 1}


def record_lost_jobs(study: Study, runs: list[RunFiles]) -> None:
    """Write Slurm's verdict into the exit file of each job that ended without a result."""
    unsettled = {
        job: files
        for files in runs
        if (job := files.job()) and not files.summary() and "state" not in (files.ending() or {})
    }
    if not unsettled:
        return
    states = _states(["squeue", "--all", "--noheader", "--states=all", "--format=%i|%T"])
    if states is None:
        return
    if forgotten := ",".join(unsettled.keys() - states.keys()):
        history = _states(["sacct", "-nXP", "--format=JobID,State", f"--jobs={forgotten}"])
        states = (history or {}) | states
    for job, files in unsettled.items():
        ending = files.ending()
        state = states.get(job, "UNKNOWN")
        # The script's own account is better than Slurm's, unless Slurm ended the job.
        if state in SLURM_CAUSES and not (ending and state in ("UNKNOWN", "FAILED")):
            ending = ending or {"status": None, "cores": study.cores or files.run.ranks}
            write_text(files.path("exit"), json.dumps(ending | {"state": state}))
