"""A study's folder. Each run leaves its JSON summary, its log and its exit status in runs/."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from spacetime.studies.definition import Run, Study

_LONGEST_CAUSE = 300  # characters in the table; the log has the rest


def _toml_value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{_toml_value(key)} = {_toml_value(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml_value, value)) + "]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")


def run_command(
    study: Study, run: Run, launcher: tuple[str, ...], python: str | None = None
) -> list[str]:
    """The words of the command that starts a run under the launcher."""
    words = [word.replace("{ranks}", str(run.ranks)) for word in launcher]
    words += [
        python or sys.executable,
        "-m",
        "spacetime",
        "run",
        str(study.case),
        "--json",
        "--no-output",
    ]
    return words + [f"--set={key}={_toml_value(value)}" for key, value in run.settings.items()]


@dataclass(frozen=True)
class RunFiles:
    """The files that one run leaves in a study's folder."""

    folder: Path
    run: Run

    def path(self, suffix: str) -> Path:
        """The run's file with that suffix: ``json``, ``log`` or ``exit``."""
        return self.folder / "runs" / f"{self.run.name}.{suffix}"

    def summary(self) -> dict[str, Any] | None:
        """The run's JSON summary, or None unless it came to its end."""
        if not self.path("exit").exists():
            return None
        try:  # launchers add lines of their own
            lines = self.path("json").read_text(errors="replace").splitlines()
            return next(json.loads(line) for line in lines if line.startswith('{"converged"'))
        except (OSError, ValueError, StopIteration):
            return None

    def ending(self) -> dict[str, Any] | None:
        """The exit status (None after a timeout) and the cores, or None if it has not ended."""
        try:
            return json.loads(self.path("exit").read_text())
        except (OSError, ValueError):
            return None

    def cause(self) -> str:
        """The line of the log that best says why the run failed."""
        try:
            lines = self.path("log").read_text(errors="replace").strip().splitlines()
        except OSError:
            lines = []
        errors = [line for line in lines if line.startswith("error:") or "Error" in line]
        return (errors or lines or [""])[-1][:_LONGEST_CAUSE]
