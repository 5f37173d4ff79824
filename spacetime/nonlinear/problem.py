"""A case's control problem on the optimizers' interface. Arrays are ``[chunk, dof, lane]``.

The constraint is τ times the state equation, so that its multiplier is the stored adjoint.
"""

import numpy as np

from spacetime.arrays import Array
from spacetime.backends.interface import Backend
from spacetime.case.schema import Solver
from spacetime.discretization.problem import ControlProblem
from spacetime.kernels.lanes import (
    LANES,
    lane_steps,
    step_view,
    zeros,
    zeros_like,
)
from spacetime.kernels.matrices import BatchedMatrix
from spacetime.kernels.steps import in_time_order
from spacetime.kkt.gain import lane_weights
from spacetime.kkt.operator import Blocks
from spacetime.kkt.rhs import right_hand_side
from spacetime.kkt.solution import Solution, evaluate_objective, full_state
from spacetime.krylov.chebyshev import Chebyshev
from spacetime.nonlinear.linearization import ControlLinearization
from spacetime.nonlinear.terms import Linearised, Term
from spacetime.optimizers.problem import ConstrainedProblem
from spacetime.parallel.partition import Partition
from spacetime.parallel.pipeline import Pipeline
from spacetime.solver.linear_run import prepare_system


class NonlinearControl(ConstrainedProblem):
    def __init__(
        self, problem: ControlProblem, term: Term | None, partition: Partition, options: Solver,
        backend: Backend,
    ) -> None:  # fmt: skip
        self.problem, self.term, self.partition, self.options = problem, term, partition, options
        self.comm, self.control_curvature = partition.comm.mpi, problem.beta
        equation, grid, owned = problem.equation, problem.grid, partition.owned
        self.system = system = prepare_system(problem, partition, backend)
        self._tracked, self._forced = right_hand_side(system, owned)
        self._stepping = Blocks(system, float).stepping(owned)
        self.pipeline = Pipeline(
            partition, system.before(max(owned.start - 1, 0)), system.before(owned.stop - 1)
        )
        self.lanes = lane_steps(owned)

        def weights(per_step: Array) -> Array:
            return grid.tau * lane_weights(per_step, owned, np.dtype(float))[:, None]

        self.tau = weights(np.ones(grid.steps))
        self._tracking_weights = weights(system.objective_scale * system.state_weights)
        self._cost_weights = weights(grid.control_weights)
        self._inverse_cost_weights = weights(1 / grid.control_weights) / grid.tau**2
        self._Q, self._M2 = (
            BatchedMatrix(system.observed, float),
            BatchedMatrix(problem.actuator.mass, float),
        )
        self._N, self._Nt = (
            BatchedMatrix(system.coupling, float),
            BatchedMatrix(system.coupling.T, float),
        )
        self._inverse_M2 = Chebyshev(problem.actuator.mass, np.dtype(float), 1e-13)
        # The state's inner product has the diagonal of the mass matrix, scaled to its total.
        volumes = system.mass.diagonal() * equation.mass.sum() / equation.mass.diagonal().sum()
        if equation.flow:
            volumes[system.field_size :] = equation.flow.volumes
        self._volumes = volumes[:, None]

    @staticmethod
    def _times(matrix: BatchedMatrix, x: Array) -> Array:
        return np.array([matrix @ chunk for chunk in x])

    def stepped(self, x: Array, forward: bool) -> Array:
        """The linear part of the constraint's derivative by the state, or its transpose."""
        E, out = self._stepping[not forward], np.empty_like(x)
        carry = E.new_carry()
        for chunk in in_time_order(len(x), forward):
            E.apply(chunk, carry, x[chunk], out[chunk])
        first, last = (self.pipeline.first_step(direction) for direction in (forward, not forward))
        step_view(out, first)[...] -= self.pipeline.inflow(step_view(x, last), forward)
        return self.tau / self.system.scale * out

    def coupled(self, u: Array) -> Array:
        return self.tau * self._times(self._N, u)

    def coupled_back(self, p: Array) -> Array:
        return self.tau * self._times(self._Nt, p)

    def terms_at(self, y: Array) -> list[Linearised]:
        if self.term is None:
            return []
        whole = zeros((self.problem.equation.size, LANES), float)
        return [
            self.term.at(
                full_state(self.problem, lanes, chunk, whole), self.problem.grid.state_times(lanes)
            )
            for lanes, chunk in zip(self.lanes, y, strict=True)
        ]

    def on_free(self, chunks: list[Array]) -> Array | float:
        return (
            self.tau * np.array([chunk[self.problem.equation.free] for chunk in chunks])
            if chunks
            else 0.0
        )

    def solution(self, y: Array, u: Array, p: Array) -> Solution:
        x = np.array([y, p / (self.system.objective_scale * self.system.scale)])
        return Solution(self.system, self.partition.owned, x, u)

    def curvature(self, dy: Array, du: Array) -> tuple[Array, Array]:
        """The objective's own Hessian."""
        return self._tracking_weights * self._times(
            self._Q, dy
        ), self.problem.beta * self.control_mass(du)

    def start(self) -> tuple[Array, Array]:
        return zeros_like(self._forced), zeros(
            (len(self.lanes), self.problem.actuator.size, LANES), float
        )

    def objective(self, y: Array, u: Array) -> float:
        return evaluate_objective(self.solution(y, u, y), self.partition.comm).total

    def gradient(self, y: Array, u: Array) -> tuple[Array, Array]:
        by_state, by_control = self.curvature(y, u)
        return by_state - self.tau * self.system.objective_scale * self._tracked, by_control

    def constraint(self, y: Array, u: Array) -> Array:
        linear = (
            self.stepped(y, True) - self.coupled(u) - self.tau / self.system.scale * self._forced
        )
        return linear + self.on_free([term.value() for term in self.terms_at(y)])

    def linearize(self, y: Array, u: Array) -> ControlLinearization:
        return ControlLinearization(self, y)

    def state_mass(self, y: Array) -> Array:
        return self.tau * self._volumes * y

    def inverse_state_mass(self, g: Array) -> Array:
        return g / (self.problem.grid.tau * self._volumes)

    def control_mass(self, u: Array) -> Array:
        return self._cost_weights * self._times(self._M2, u)

    def inverse_control_mass(self, g: Array) -> Array:
        solved = np.zeros_like(g)
        for chunk in zip(g, solved, strict=True):
            self._inverse_M2.apply(*chunk)
        return self._inverse_cost_weights * solved
