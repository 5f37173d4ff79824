"""The KKT system of a small linear case as one sparse matrix, for study and for direct solvers."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.errors import InputError
from spacetime.kernels.lanes import unpack
from spacetime.kkt.blocks import Weighted
from spacetime.kkt.control_space import Part
from spacetime.kkt.coupling import Coupling
from spacetime.kkt.problem import Problem


@dataclass(frozen=True)
class AssembledKKT:
    """``matrix · [state, control, adjoint] = rhs``, each of the three ordered by step.

    State and adjoint hold the dofs ``free`` of each step; a flow's pressure comes after its
    velocity. Several controls follow one another, and a static one has a single step.
    ``offsets`` bounds the three blocks. An enclosed flow leaves the matrix singular in the
    constant pressures.
    """

    matrix: Matrix
    rhs: Array
    offsets: Array
    free: Array


def _cost(part: Part) -> Matrix:
    rows = len(part.rows)
    difference = sp.diags([-1.0, 1.0], [0, 1], (rows, rows), "csr")[:-1]
    rate = part.rate_weight * sp.kron(difference.T @ difference, part.control.mass)
    return sp.kron(sp.diags(part.weights), part.control.hessian) + rate


def _coupling(coupling: Coupling, steps: range) -> Matrix:
    blocks = [coupling.series[step] * (step == 0 or not coupling.only_first) for step in steps]
    return sp.vstack(blocks) if coupling.part.control.is_static else sp.block_diag(blocks)


def _objective(problem: Problem, steps: range) -> Matrix:
    """The Hessian of the terms by state and controls."""
    model = problem.model
    size = len(steps) * problem.state.size
    into_initial = sp.hstack(
        [sp.csr_matrix((model.equation.size, size))]
        + [
            sp.csr_matrix((model.equation.size, len(part.rows) * part.control.size))
            if part.control.into_initial is None
            else part.control.into_initial
            for part in problem.controls.parts
        ]
    )
    states = sp.eye(size, into_initial.shape[1])
    hessian = sp.csr_matrix((into_initial.shape[1],) * 2)
    for block in problem.observations:
        assert isinstance(block, Weighted)
        hessian += states.T @ sp.kron(sp.diags(block.weights), block.matrix) @ states
    for term in model.field_terms:
        weight = term.initial_weight / problem.scaling.objective
        hessian += weight * into_initial.T @ term.matrix @ into_initial
    for readings in problem.readings:
        sampling = readings.matrix() @ states + readings.from_initial @ into_initial
        hessian += readings.weight * sampling.T @ sampling
    return hessian


def assemble(problem: Problem) -> AssembledKKT:
    """[[Q, 0, Eᵀ], [0, R, -Nᵀ], [E, -N, 0]] times τ, in the units of the case, on one rank."""
    if problem.model.has_inequalities:
        raise InputError(
            "control.lower, control.upper: a problem with bounds, limits or sparsity has no "
            "single KKT matrix"
        )
    state = problem.state
    controls = problem.controls
    scaling = problem.scaling
    steps = problem.partition.owned
    now = sp.block_diag([state.now(step) for step in steps])
    before = sp.block_diag([state.before(step) for step in steps])
    E = now - sp.eye(now.shape[0], k=-state.size) @ before
    N = sp.hstack([_coupling(coupling, steps) for coupling in problem.couplings])
    costs = sp.block_diag([0 * now, *map(_cost, controls.parts)])
    hessian = scaling.objective * (_objective(problem, steps) + costs)
    jacobian = scaling.tau / scaling.s * sp.hstack([E, -N])
    matrix = sp.bmat([[hessian, jacobian.T], [jacobian, None]], "csr")

    def listed(u: Array) -> Array:
        return np.concatenate([part.by_row(u).ravel() for part in controls.parts])

    by_state, by_control = problem.gradient(state.field(steps), np.zeros(controls.size))
    parts = [
        -scaling.objective * unpack(by_state, len(steps)).ravel(),
        -scaling.objective * listed(by_control),
        scaling.tau / scaling.s * unpack(problem.rhs[1], len(steps)).ravel(),
    ]
    is_pinned = np.r_[0 * parts[0], listed(1.0 * controls.is_pinned), 0 * parts[2]]
    kept = sp.diags(1 - is_pinned)
    matrix = (kept @ matrix @ kept + sp.diags(is_pinned * matrix.diagonal())).tocsr()
    offsets = np.cumsum([0, *map(len, parts)])
    return AssembledKKT(matrix, kept @ np.concatenate(parts), offsets, state.equation.free)
