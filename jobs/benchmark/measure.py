"""Whole processes, timed from outside."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from spacetime.cli.main import NOT_CONVERGED

ROOT = Path(__file__).parent.parent.parent
CASES = ROOT / "cases"
ANSWERS = json.loads((ROOT / "tests/cases/answers.json").read_text())
Summary = dict[str, Any]


def python(*arguments: object, ranks: int = 1, must_converge: bool = True) -> Summary:
    """Run a module that prints JSON, and add the wall time."""
    mpiexec = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)]
    command = [*(mpiexec if ranks > 1 else []), sys.executable, "-m", *map(str, arguments)]
    started = time.perf_counter()
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    wall = time.perf_counter() - started
    if done.returncode not in ([0] if must_converge else [0, NOT_CONVERGED]):
        raise RuntimeError(f"{' '.join(command)} ended with {done.returncode}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1]) | {"wall": wall}


def product(
    case: str,
    *settings: str,
    ranks: int = 1,
    repeats: int = 1,
    output: Path | None = None,
    must_converge: bool = True,
) -> Summary:
    """The summary of the fastest of some runs of a shipped case. The first may have to compile."""
    flags = [f"--set={setting}" for setting in settings]
    flags.append(f"--output={output}" if output else "--no-output")
    command = "spacetime", "run", CASES / f"{case}.toml", "--json", *flags
    runs = [python(*command, ranks=ranks, must_converge=must_converge) for _ in range(repeats)]
    return min(runs, key=lambda run: run["wall"])


def bytes_per_unknown(run: Summary) -> float:
    """The peak memory of all ranks, over the unknowns."""
    return run["peak_memory_mb"] * 1e6 / run["unknowns"]
