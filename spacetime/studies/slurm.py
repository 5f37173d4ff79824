"""Slurm scripts for a study. All that comes from the study file is quoted."""

import shlex
from pathlib import Path

from spacetime.results.storage import write_text
from spacetime.studies.definition import Study
from spacetime.studies.folder import RunFiles, run_command


def _script(study: Study, files: RunFiles) -> str:
    run = files.run
    slurm = study.slurm
    options: dict[str, str | int | bool] = {"job-name": f"spacetime-{run.name}"}
    options |= {name.lower().replace("_", "-"): value for name, value in slurm.options.items()}
    lines = ["#!/bin/bash"]
    for name, value in (options | {"ntasks": run.ranks}).items():
        if value is not False:
            text = f'"{value}"' if set(str(value)) & set(" #'") else value
            lines.append(f"#SBATCH --{name}" + ("" if value is True else f"={text}"))
    out = shlex.quote(str(files.path("json").absolute()))
    log = shlex.quote(str(files.path("log").absolute()))
    ending = shlex.quote(str(files.path("exit").absolute()))
    lines += [
        "",
        *(f"module load {shlex.quote(module)}" for module in slurm.modules),
        f"rm -f {ending}",
        f"{shlex.join(run_command(study, run, slurm.launcher, slurm.python))} >{out} 2>{log}",
        "status=$?",
        f'echo "{{\\"status\\": $status, \\"cores\\": {study.cores or run.ranks}}}" >{ending}',
        'exit "$status"',
    ]
    return "\n".join(lines) + "\n"


def write_scripts(study: Study, folder: Path, pending: list[RunFiles]) -> Path:
    """Write one job for each run, and return the path of a script that submits them all."""
    scripts = folder / "slurm"
    scripts.mkdir(exist_ok=True)
    for files in pending:
        write_text(scripts / f"{files.run.name}.sbatch", _script(study, files))
    submissions = [f"sbatch {files.run.name}.sbatch" for files in pending]
    submit = scripts / "submit.sh"
    write_text(submit, "\n".join(["#!/bin/sh", "set -e", 'cd "$(dirname "$0")"', *submissions, ""]))
    submit.chmod(0o755)
    return submit
