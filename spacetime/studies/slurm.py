"""Slurm scripts for a study. All that comes from the study file is quoted."""

import shlex
from pathlib import Path

from spacetime.results.storage import write_text
from spacetime.studies.definition import Study
from spacetime.studies.folder import RunFiles, run_command


def _script(study: Study, files: RunFiles) -> str:
    run, slurm = files.run, study.slurm
    options = {"job-name": f"spacetime-{run.name}"}
    options |= {name.lower().replace("_", "-"): value for name, value in slurm.options.items()}  # type: ignore[misc]
    lines = ["#!/bin/bash"]
    for name, value in (options | {"ntasks": run.ranks}).items():
        if value is not False:
            text = f'"{value}"' if set(str(value)) & set(" #'") else value
            lines.append(f"#SBATCH --{name}" + ("" if value is True else f"={text}"))
    out, log, ending = (shlex.quote(str(files.path(s).absolute())) for s in ("json", "log", "exit"))
    return "\n".join([
        *lines,
        "",
        *(f"module load {shlex.quote(module)}" for module in slurm.modules),
        f"rm -f {ending}",
        f"{shlex.join(run_command(study, run, slurm.launcher, slurm.python))} >{out} 2>{log}",
        "status=$?",
        f'echo "{{\\"status\\": $status, \\"cores\\": {study.cores or run.ranks}}}" >{ending}',
        'exit "$status"',
        "",
    ])  # fmt: skip


def write_scripts(study: Study, folder: Path, pending: list[RunFiles]) -> Path:
    """One job for each run, and a script that submits them all."""
    scripts = folder / "slurm"
    scripts.mkdir(exist_ok=True)
    for files in pending:
        write_text(scripts / f"{files.run.name}.sbatch", _script(study, files))
    submissions = [f"sbatch {files.run.name}.sbatch" for files in pending]
    submit = scripts / "submit.sh"
    write_text(submit, "\n".join(["#!/bin/sh", "set -e", 'cd "$(dirname "$0")"', *submissions, ""]))
    submit.chmod(0o755)
    return submit
