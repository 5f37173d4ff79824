"""Cases, jobs and comparisons that several test files use."""

import json
import os
import subprocess
import sys
import tempfile
import textwrap
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import spacetime

TESTS = Path(__file__).parent
ROOT = TESTS.parent
BIN = Path(sys.executable).parent
# Computed independently of this package.
ANSWERS = json.loads((TESTS / "cases/answers.json").read_text())
WALLS = [{"on": "all", "dirichlet": 0}]
ENVIRONMENT = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


def case_path(name):
    own = TESTS / "cases" / f"{name}.toml"
    return own if own.exists() else ROOT / "cases" / f"{name.removesuffix('-small')}.toml"


def tables(name):
    """As a mapping, so that the files it names are looked for in the current folder."""
    return tomllib.loads(case_path(name).read_text())


def dotted(overrides):
    return {key.replace("__", "."): value for key, value in overrides.items()}


def solve(case, output=None, **overrides):
    """Overrides are written table__key. Small cases must not hide the iterative routes."""
    case = tables(case) if isinstance(case, str) else case
    overrides = {"solver__direct": False} | overrides
    report = spacetime.solve(case, output=output, overrides=dotted(overrides))
    assert report.converged, report
    return report


def fields(case, **overrides):
    with tempfile.TemporaryDirectory() as folder:
        solve(case, Path(folder, "fields.h5"), **overrides)
        return read_fields(Path(folder, "fields.h5"))


def read_fields(path):
    with spacetime.open_result(path) as result:
        return {name: field.values[()] for name, field in result.fields.items()}


def assert_answer(summary, name, tolerance=1e-6):
    summary = summary if isinstance(summary, dict) else summary.summary()
    assert summary["converged"]
    for key, value in ANSWERS[f"{name}.toml"].items():
        assert summary[key] == pytest.approx(value, rel=tolerance, abs=0), (name, key)


def distance(computed, expected):
    return np.linalg.norm(computed - expected) / np.linalg.norm(expected)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def direct_control(case, **overrides):
    """The control [step, dof] from a sparse factorisation of the assembled system."""
    loaded = spacetime.load_case(
        case_path(case) if isinstance(case, str) else case, dotted(overrides)
    )
    kkt = spacetime.assemble_kkt(loaded)
    # A tiny shift and refinement deal with the constant pressures of an enclosed flow.
    shift = 1e-15 * loaded.problem.is_flow
    factors = splu((kkt.matrix + shift * sp.identity(len(kkt.rhs))).tocsc())
    x = np.zeros_like(kkt.rhs)
    for _ in range(4):
        x += factors.solve(kkt.rhs - kkt.matrix @ x)
    return x[kkt.offsets[1] : kkt.offsets[2]].reshape(loaded.steps, -1)


def component_major(values):
    return values if values.ndim == 2 else values.swapaxes(1, 2).reshape(len(values), -1)


def start(command, ranks=None, env=None, **options):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    return subprocess.Popen(
        [*launcher, *map(str, command)],
        env=ENVIRONMENT | (env or {}),
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        **options,
    )


def kill(job):
    for process in [*psutil.Process(job.pid).children(recursive=True), psutil.Process(job.pid)]:
        try:
            process.kill()
        except psutil.NoSuchProcess:
            continue


def finish(job, timeout=200):
    try:
        out, err = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(job)
        pytest.fail(f"timed out: {job.args}\n{job.communicate()[1]}")
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


def command(*arguments, ranks=None, timeout=200, **options):
    return finish(start([sys.executable, "-m", "spacetime", *arguments], ranks, **options), timeout)


def script(source, ranks=None, **options):
    Path("script.py").write_text(textwrap.dedent(source))
    return finish(start([sys.executable, "script.py"], ranks, **options))


def solve_on_ranks(ranks, jobs):
    """Many (case, overrides, output) in one real MPI job; returns their summaries."""
    listed = [
        (
            case if isinstance(case, dict) else str(case_path(case)),
            dotted({"solver__direct": False} | overrides),
            output,
        )
        for case, overrides, output in jobs
    ]
    Path("jobs.json").write_text(json.dumps(listed))
    done = finish(start([sys.executable, TESTS / "solve_jobs.py", "jobs.json"], ranks))
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def in_process(capsys, *arguments):
    """The command line without a new interpreter: (status, standard output, standard error)."""
    from spacetime.cli.main import main

    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()
