"""The direct solver on the modes, and the modes that limits make stiff."""

import numpy as np
import scipy.linalg
from helpers import case_path, dotted, script

import spacetime
from spacetime.backends.native.backend import NativeBackend
from spacetime.kkt.linearization import Elimination, Linearization
from spacetime.kkt.problem import Problem
from spacetime.model.build import build_model
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.probing import stiff_modes
from spacetime.preparation import steady_state

AGAINST_A_DENSE_SOLVE = """
import numpy as np
from scipy.linalg import block_diag
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import even_split
from spacetime.preconditioners.pivots import Step
from spacetime.preconditioners.riccati import RiccatiSolver

world = Communicator()
rng = np.random.default_rng(0)
n, m = 9, 5
for is_unit in False, True:
    Q, G = (a @ a.swapaxes(1, 2) for a in rng.standard_normal((2, n, m, 3)))
    now = [np.eye(m) + 0.2 * (not is_unit) * rng.standard_normal((m, m)) for _ in range(n)]
    entering = rng.uniform(-0.5, 0.9, (n + 1, m) if is_unit else (n + 1, m, m))
    dense = [np.diag(B) if is_unit else B for B in entering]
    E = block_diag(*now)
    E[m:, :-m] -= block_diag(*dense[1:n])
    b = rng.standard_normal((2, n, m))
    matrix = np.block([[block_diag(*Q), E.T], [E, -block_diag(*G)]])
    expected = np.linalg.solve(matrix, b.ravel()).reshape(b.shape)
    for group in 0, world.rank // 2, world.rank:  # four ranks, two, and one
        with world.split(group) as comm:
            own = even_split(n, comm.size)[comm.rank]
            steps = [Step(Q[k], G[k], None if is_unit else now[k], entering[k]) for k in own]
            solved = RiccatiSolver(steps, entering[own.stop], comm).solve(b[:, own])
            np.testing.assert_allclose(solved, expected[:, own], atol=1e-9)
"""


def test_the_riccati_solver_is_exact_on_first_inner_and_last_ranks():
    job = script(AGAINST_A_DENSE_SOLVE, ranks=4)
    assert job.returncode == 0, job.stderr


def test_probing_finds_what_the_best_modes_would_of_the_limits_adjoints():
    case = spacetime.load_case(case_path("state-limit"), dotted({"mesh__cells": [12, 12]}))
    model = build_model(case, steady_state)
    partition = Partition(Communicator.alone(), case.steps, 1, 0)
    problem = Problem(model, partition, NativeBackend(model.equation.coarsening))
    weights = 10 ** np.random.default_rng(0).uniform(-6, 2, len(problem.limits.volumes))
    system = Elimination(Linearization(problem).with_barrier(weights)).system().local
    state = system.state
    roots = np.sqrt(state.volumes)[:, None]
    modes = roots * stiff_modes(system, partition, 40)
    assert np.allclose(modes.T @ modes, np.eye(40))

    inverse = np.linalg.inv(state.now(0).toarray())
    before = state.before(0).toarray()
    covariance = total = np.zeros_like(inverse)
    for diagonal in (system.barrier.weights @ system.barrier.matrix)[::-1]:
        covariance = inverse @ (np.diag(diagonal) + before @ covariance @ before) @ inverse
        total = total + roots * covariance * roots.T
    least_missed = scipy.linalg.eigvalsh(total)[:-40].sum()
    assert np.trace(total) - np.trace(modes.T @ total @ modes) < 2 * least_missed
