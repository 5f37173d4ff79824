"""The operator against the assembled matrix, and the symmetry that QMR and MINRES rely on."""

import numpy as np
import pytest
from helpers import distance, solve
from scipy.sparse.linalg import spsolve
from solvers import problem_and_solver

from spacetime.kernels.lanes import pack, unpack
from spacetime.kkt.assembled import assemble
from spacetime.kkt.linearization import Elimination, Linearization
from spacetime.kkt.operator import KKTOperator
from spacetime.kkt.state import FLOAT
from spacetime.preconditioners.matching import match
from spacetime.preconditioners.schur import SchurPreconditioner
from spacetime.solver.convergence import Convergence, unobserved
from spacetime.stepping.state_solver import StateSolvers

STEPS = 19
CASES = {
    "heat": ("heat-data", {"objective__beta": 1.0}),
    "varying": (
        "heat-data",
        {"problem__diffusion": "1+t*x", "time__scheme": "crank-nicolson", "objective__beta": 1.0},
    ),
    "observed": ("heat-regions", {"control": {}}),
    "wall": ("heat-data", {"control": {"kind": "dirichlet", "on": "ymin"}}),
    "amplitude": ("heat-terminal", {}),
    "stokes": ("stokes", {"problem__diffusion": 0.1, "objective__beta": 1.0}),
    "circling": ("convection", {"mesh__cells": [7, 7], "objective__beta": 1.0}),
    "turning": ("convection-turning", {"mesh__cells": [7, 7], "objective__beta": 1.0}),
}


@pytest.fixture(scope="module", params=CASES)
def parts(request):
    name, overrides = CASES[request.param]
    problem, solver = problem_and_solver(name, overrides | {"time__steps": STEPS}, 6, single=False)
    return solver, problem, Elimination(Linearization(problem)).system()


def products(apply, size):
    """[[u·Au, u·Av], [v·Au, v·Av]] for two random vectors."""
    draws = np.random.default_rng(0).standard_normal((2, 2, 19, size))
    given = [np.array([pack(field) for field in draw]) for draw in draws]
    images = [np.zeros_like(vector) for vector in given]
    for vector, image in zip(given, images, strict=True):
        apply(vector, image)
    return np.array([[np.vdot(u, image) for image in images] for u in given])


def test_operator_is_the_assembled_matrix_without_the_control(parts):
    _, problem, system = parts
    scaling = problem.scaling
    kkt = assemble(problem)
    y, q = np.random.default_rng(0).standard_normal((2, STEPS, problem.state.size))
    assert abs(kkt.matrix - kkt.matrix.T).max() < 1e-12
    control = slice(*kkt.offsets[1:3])
    x = np.r_[y.ravel(), np.zeros(control.stop - control.start), scaling.adjoint * q.ravel()]
    x[control] = -spsolve(kkt.matrix[control, control].tocsc(), (kkt.matrix @ x)[control])
    first, _, last = np.split(kkt.matrix @ x / scaling.tau, kkt.offsets[1:3])
    given = np.array([pack(y), pack(q)])
    image = np.zeros_like(given)
    KKTOperator(system, problem.partition, FLOAT).apply(given, image)
    assert distance(unpack(image[0], STEPS).ravel(), first / scaling.weight) < 1e-11
    assert distance(unpack(image[1], STEPS).ravel(), last * scaling.s) < 1e-11


def test_two_level_schwarz_is_symmetric(parts):
    solver, problem, _ = parts
    solver.solve(problem.rhs, np.zeros_like(problem.rhs), 1e-3, 3, unobserved, Convergence())
    solver.preconditioner.freeze()
    gram = products(solver.preconditioner.apply, problem.state.size)
    assert gram[0, 1] == pytest.approx(gram[1, 0], rel=1e-8)


def test_the_symmetric_preconditioners_have_each_kind_of_coarse_level():
    smooth = solve("heat-data", objective__beta=1.0, solver__slabs=6)
    learned = solve("heat-terminal", solver__slabs=6, solver__low_rank=False)
    assert smooth.method["coarse_modes"] > 0 and learned.method["coarse_modes"] > 0


def test_schur_preconditioner_is_symmetric_and_positive(parts):
    _, problem, system = parts
    steps = problem.partition.owned
    shift = match(system.local, problem.partition).shift
    H = StateSolvers(problem.state, FLOAT, False, shift).on(steps)
    gram = products(SchurPreconditioner(system.local, steps, FLOAT, H).apply, problem.state.size)
    assert gram[0, 1] == pytest.approx(gram[1, 0], rel=1e-8)
    assert np.linalg.eigvalsh(gram).min() > 0
