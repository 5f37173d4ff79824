"""Long inner solves stay audible and stoppable, and hard operators get a solver that suits them."""

import json
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_answer, case_path, distance, finish, in_process, solve, start
from manufactured import manufactured, x, y, z
from scipy.sparse.linalg import spsolve
from sympy import Matrix, sin

import spacetime


def test_inner_solves_show_progress(capsys, monkeypatch):
    monkeypatch.setattr("spacetime.run.QUIET_SECONDS", 0.0)
    status, _, err = in_process(capsys, "run", case_path("heat-bounds"), "--no-output")
    assert status == 0 and "iteration    1  under way" in err


def test_sigterm_stops_the_first_newton_iteration_with_a_checkpoint():
    slow = ["--set", "mesh.cells=[96,96]", "--set", "time.steps=64", "--set", "solver.rtol=1e-12"]
    job = start([sys.executable, "-m", "spacetime", "run", case_path("heat-bounds"), *slow])
    next(line for line in job.stderr if "backend =" in line)
    time.sleep(0.1)
    job.send_signal(signal.SIGTERM)
    done = finish(job)
    assert done.returncode == 1 and "stopped by SIGTERM" in done.stderr
    assert "checkpoint after iteration 0" in done.stderr
    assert Path("heat-bounds.checkpoint.h5").exists()


@pytest.mark.parametrize(("first", "second"), [("", "lcl"), ("lcl", "")])
def test_another_optimizer_resumes_a_checkpoint(capsys, first, second):
    run = "run", case_path("heat-terminal"), "--json"
    settings = [("--set", f"solver.optimizer={name}") if name else () for name in (first, second)]
    assert in_process(capsys, *run, *settings[0], "--set", "solver.max_iterations=1")[0] == 3
    status, out, err = in_process(capsys, *run, *settings[1], "--resume")
    assert status == 0 and "resuming after iteration 1" in err
    assert_answer(json.loads(out), "heat-terminal", 1e-5)


def test_a_wave_in_first_order_form():
    n, steps, beta = 30, 20, 1e-3
    M = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n)) / (6 * (n + 1))
    K = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) * (n + 1)
    mass = sp.block_diag([M, M])
    stiffness = sp.bmat([[None, -M], [K, None]])
    target = np.r_[np.sin(np.pi * np.arange(1, n + 1) / (n + 1)), np.zeros(n)]
    report = spacetime.solve_matrices(
        mass, stiffness, beta=beta, time={"end": 1, "steps": steps}, target=target
    )
    whole = sp.kron(sp.identity(steps), mass)
    E = sp.kron(sp.identity(steps), steps * mass + stiffness) - steps * sp.kron(
        sp.eye(steps, k=-1), mass
    )
    kkt = sp.bmat([[whole, E.T], [E, -whole / beta]], "csc")
    adjoint = spsolve(kkt, np.r_[whole @ np.tile(target, steps), np.zeros(2 * n * steps)])
    assert report.converged
    assert distance(report.fields["control"].values.ravel(), adjoint[2 * n * steps :] / beta) < 1e-5


def test_a_users_own_not_implemented_error_is_not_swallowed():
    class Unfinished(spacetime.ConstrainedProblem):
        def start(self):
            return np.zeros(2), np.zeros(2)

        def objective(self, y, u):
            raise NotImplementedError("my objective")

        gradient = constraint = linearize = objective

    with pytest.raises(NotImplementedError, match="my objective"):
        spacetime.optimize(Unfinished())


def test_navier_stokes_in_three_dimensions_converges_to_a_manufactured_solution():
    flow = Matrix([sin(y + z), sin(x * z), x * y * y])
    bump = 3000 * (x * y * z * (1 - x) * (1 - y) * (1 - z)) ** 2
    force = Matrix([bump.diff(y), -bump.diff(x), 0])
    case = manufactured("navier-stokes", flow, force, 0.2, pressure=x - y, steady=True)
    coarse, fine = (solve(case, mesh={"cells": [n] * 3}).errors["state"] for n in (2, 4))
    assert np.log2(coarse / fine) > 2.5
