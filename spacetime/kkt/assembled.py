"""The KKT system of a small case as one sparse matrix, for study and for direct solvers."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.errors import InputError
from spacetime.kernels.lanes import unpack
from spacetime.kkt.rhs import right_hand_side
from spacetime.kkt.system import KKTSystem


@dataclass(frozen=True)
class AssembledKKT:
    """``matrix · [state, control, adjoint] = rhs``, each of the three ordered by step.

    State and adjoint hold the dofs ``free`` of each step; a flow's pressure comes after its
    velocity. ``offsets`` bounds the three blocks. An enclosed flow leaves the matrix singular
    in the constant pressures.
    """

    matrix: Matrix
    rhs: Array
    offsets: Array
    free: Array


def assemble(system: KKTSystem) -> AssembledKKT:
    """[[Q, 0, Eᵀ], [0, β M2, -Nᵀ], [E, -N, 0]] times τ, in the units of the case."""
    problem, grid = system.problem, system.grid
    if problem.bounds:
        raise InputError(
            "control.lower, control.upper: a problem with bounds has no single KKT matrix"
        )
    steps = range(grid.steps)
    now = sp.block_diag([system.now(step) for step in steps])
    before = sp.block_diag([system.before(step) for step in steps])
    E = (now - sp.eye(now.shape[0], k=-system.size) @ before) / system.scale
    Q = system.objective_scale * sp.kron(sp.diags(system.state_weights), system.observed)
    R = problem.beta * sp.kron(sp.diags(grid.control_weights), problem.actuator.mass)
    N = sp.kron(sp.identity(grid.steps), system.coupling)
    matrix = sp.bmat([[Q, None, E.T], [None, R, -N.T], [E, -N, None]], "csr")
    tracked, forced = (unpack(part, grid.steps).ravel() for part in right_hand_side(system, steps))
    parts = [system.objective_scale * tracked, np.zeros(R.shape[0]), forced / system.scale]
    offsets = np.cumsum([0, *map(len, parts)])
    rhs = grid.tau * np.concatenate(parts)
    return AssembledKKT(grid.tau * matrix, rhs, offsets, system.equation.free)
