"""The operator against the assembled matrix, and the symmetry that QMR and MINRES rely on."""

import numpy as np
import pytest
from helpers import case_path, distance, dotted
from scipy.sparse.linalg import spsolve

from spacetime import load_case
from spacetime.discretization.problem import discretize
from spacetime.kernels.lanes import pack, unpack
from spacetime.kkt.assembled import assemble
from spacetime.kkt.operator import Blocks, KKTOperator
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.matching import match
from spacetime.preconditioners.schur import SchurPreconditioner
from spacetime.preconditioners.state_solver import StateSolvers
from spacetime.preconditioners.steady import uncontrolled_state
from spacetime.solver.plan import choose_plan
from spacetime.solver.preconditioner import Preconditioner

CASES = {
    "heat": ("heat-data", {"objective__beta": 1.0}),
    "varying": ("heat-data", {"problem__diffusion": "1+t*x", "time__scheme": "crank-nicolson"}),
    "observed": ("heat-regions", {"control": {}}),
    "amplitude": ("heat-terminal", {}),
    "stokes": ("stokes", {"problem__diffusion": 0.1, "objective__beta": 1.0}),
    "circling": ("convection", {"mesh__cells": [7, 7], "objective__beta": 1.0}),
    "turning": ("convection-turning", {"mesh__cells": [7, 7]}),
}


@pytest.fixture(scope="module", params=CASES)
def parts(request):
    name, overrides = CASES[request.param]
    case = load_case(case_path(name), dotted(overrides | {"time__steps": 19}))
    system = KKTSystem(discretize(case, uncontrolled_state))
    partition = Partition(Communicator.alone(), 19, 6, 2)
    operator = KKTOperator(Blocks(system, np.float64), partition)
    return case, system, partition, operator


def products(apply, size):
    """[[u·Au, u·Av], [v·Au, v·Av]] for two random vectors."""
    draws = np.random.default_rng(0).standard_normal((2, 2, 19, size))
    given = [np.array([pack(field) for field in draw]) for draw in draws]
    images = [np.zeros_like(vector) for vector in given]
    for vector, image in zip(given, images, strict=True):
        apply(vector, image)
    return np.array([[np.vdot(u, image) for image in images] for u in given])


def test_operator_is_the_assembled_matrix_without_the_control(parts):
    _, system, _, operator = parts
    kkt, (y, q) = assemble(system), np.random.default_rng(0).standard_normal((2, 19, system.size))
    assert abs(kkt.matrix - kkt.matrix.T).max() < 1e-12
    control = slice(*kkt.offsets[1:3])
    x = np.r_[
        y.ravel(),
        np.zeros(control.stop - control.start),
        system.objective_scale * system.scale * q.ravel(),
    ]
    x[control] = -spsolve(kkt.matrix[control, control].tocsc(), (kkt.matrix @ x)[control])
    first, _, last = np.split(kkt.matrix @ x / system.grid.tau, kkt.offsets[1:3])
    given = np.array([pack(y), pack(q)])
    image = np.zeros_like(given)
    operator.apply(given, image)
    assert distance(unpack(image[0], 19).ravel(), first / system.objective_scale) < 1e-11
    assert distance(unpack(image[1], 19).ravel(), last * system.scale) < 1e-11


def test_two_level_schwarz_is_symmetric(parts):
    case, system, partition, operator = parts
    matching = match(system)
    plan = choose_plan(system, partition, case.solver, matching.is_robust).safest()
    preconditioner = Preconditioner(operator, partition, plan, matching)
    assert preconditioner.coarse_modes > 0 or case.objective.beta < 1
    gram = products(preconditioner.apply, system.size)
    assert gram[0, 1] == pytest.approx(gram[1, 0], rel=1e-8)


def test_schur_preconditioner_is_symmetric_and_positive(parts):
    _, system, partition, operator = parts
    H = StateSolvers(system, match(system).shift, np.dtype(float)).on(partition.owned)
    gram = products(SchurPreconditioner(operator.blocks, partition.owned, H).apply, system.size)
    assert gram[0, 1] == pytest.approx(gram[1, 0], rel=1e-8)
    assert np.linalg.eigvalsh(gram).min() > 0
