"""The KKT system of a small linear case as one sparse matrix, for study and for direct solvers."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.errors import InputError
from spacetime.kernels.lanes import unpack
from spacetime.kkt import assembled_step
from spacetime.kkt.linearization import Linearization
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
    linearization = Linearization(problem)
    numbering = assembled_step.Numbering(problem)
    hessian = scaling.objective * assembled_step.hessian(linearization, numbering)
    jacobian = scaling.tau / scaling.s * assembled_step.jacobian(linearization, numbering)
    matrix = sp.bmat([[hessian, jacobian.T], [jacobian, None]], "csr")

    def listed(u: Array) -> Array:
        return np.concatenate([part.by_row(u).ravel() for part in controls.parts])

    pinned = controls.with_pinned(0.0)
    by_state, by_control = problem.gradient(state.field(steps), pinned)
    parts = [
        -scaling.objective * unpack(by_state, len(steps)).ravel(),
        -scaling.objective * listed(by_control),
        scaling.tau / scaling.s * unpack(problem.rhs[1], len(steps)).ravel(),
    ]
    is_pinned = np.r_[0 * parts[0], listed(1.0 * controls.is_pinned), 0 * parts[2]]
    kept = sp.diags(1 - is_pinned)
    matrix = (kept @ matrix @ kept + sp.diags(is_pinned * matrix.diagonal())).tocsr()
    given = np.r_[0 * parts[0], listed(pinned), 0 * parts[2]]
    rhs = kept @ np.concatenate(parts) + matrix @ given
    offsets = np.cumsum([0, *map(len, parts)])
    return AssembledKKT(matrix, rhs, offsets, state.equation.free)
