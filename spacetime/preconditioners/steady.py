"""Steady state equations without control."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array
from spacetime.backends.interface import Backend
from spacetime.discretization.control import Actuator
from spacetime.discretization.equation import Equation
from spacetime.discretization.problem import ControlProblem
from spacetime.errors import InputError
from spacetime.kernels.lanes import LANES, zeros
from spacetime.kkt.conditioning import suits_float32
from spacetime.kkt.rhs import forcing
from spacetime.kkt.solution import Solution
from spacetime.kkt.system import KKTSystem
from spacetime.krylov.gmres import gmres
from spacetime.model.time_grid import TimeGrid
from spacetime.preconditioners.state_solver import StateSolvers


class SteadySolver:
    """Solves ``(stiffness + shift · mass) y = b`` by GMRES with multigrid."""

    def __init__(
        self, equation: Equation, backend: Backend | None = None, shift: float = 0.0
    ) -> None:
        nothing = Actuator("distributed", sp.csr_matrix(equation.mass.shape), np.zeros(0, int))
        problem = ControlProblem(equation, TimeGrid(None), nothing, equation.mass, beta=1.0)
        self.system = system = KKTSystem(problem, backend)
        shifted = shift * system.mass if shift else sp.csr_matrix(system.mass.shape)
        self._matrix = system.now(0) + shifted
        dtype = np.dtype(np.float32 if suits_float32(system, 0) else np.float64)
        self._cycle = StateSolvers(system, shifted, dtype).on(range(1))
        self._given, self._solved = zeros((2, system.layout.count, LANES), dtype)
        self._weights = system.residual_weights(0, shifted)[:, None]

    def _precondition(self, b: Array) -> Array:
        self._given[:, : b.shape[1]] = b
        self._cycle.begin(True, b.shape[1])(0, self._given, self._solved)
        return self._solved[:, : b.shape[1]].astype(np.float64)

    def _dot(self, x: Array, y: Array) -> float:
        return float(self.system.layout.sum(np.vdot(self._weights * x, y)))

    def solve(self, b: Array, rtol: float) -> tuple[Array, bool]:
        """For ``[dof, right side]``, with at most a chunk of right sides."""
        goal = rtol * self._dot(b, b) ** 0.5
        x, _, converged = gmres(
            partial(self.system.layout.multiply, self._matrix),
            self._precondition,
            self._dot,
            b,
            goal,
            600,
            25,
        )
        return x, converged


def uncontrolled_state(equation: Equation) -> Array:
    """The steady solution on all dofs."""
    solver = SteadySolver(equation)
    x = zeros((2, 1, solver.system.size, LANES), np.float64)
    forcing(solver.system.problem, range(1), 1.0, x[1])
    x[0, 0, :, :1], converged = solver.solve(x[1, 0, :, :1].copy(), 1e-12)
    if not converged:
        raise InputError(
            "objective.target: the steady problem has no solution that could be found; "
            "it needs a Dirichlet or Robin condition, or a reaction"
        )
    return next(Solution(solver.system, range(1), x).chunks()).state[:, 0].copy()
