"""State, control and adjoint on all dofs, and the objective, a chunk of steps at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.discretization.problem import ControlProblem
from spacetime.kernels import vectors
from spacetime.kernels.lanes import LANES, lane_steps, zeros
from spacetime.kernels.matrices import BatchedMatrix
from spacetime.kkt.gain import FactoredGain, lane_weights
from spacetime.kkt.operator import Blocks
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.layout import Layout


@dataclass(frozen=True)
class Chunk:
    """Fields ``[dof, lane]``, valid until the next chunk. Only ``steps`` of the lanes count."""

    steps: range
    lanes: Array
    state: Array
    control: Array
    adjoint: Array


def full_state(problem: ControlProblem, lanes: Array, on_free: Array, out: Array) -> Array:
    equation = problem.equation
    vectors.scatter_rows(on_free, equation.free, 1.0, out)
    if equation.fixed_values:
        out[equation.fixed] = equation.fixed_values(problem.grid.state_times(lanes))
    return out


@dataclass(frozen=True)
class Solution:
    """A rank's part of an iterate. Without ``control``, that follows from the adjoint."""

    system: KKTSystem
    steps: range
    x: Array
    control: Array | None = None

    @property
    def problem(self) -> ControlProblem:
        return self.system.problem

    def chunks(self) -> Iterator[Chunk]:
        system, equation, actuator = self.system, self.problem.equation, self.problem.actuator
        state, adjoint = zeros((2, equation.size, LANES), np.float64)
        control = zeros((actuator.size, LANES), np.float64)
        factors = lane_weights(system.control_from_adjoint, self.steps, state.dtype)
        adjoint_scale = system.objective_scale * system.scale
        gain = FactoredGain(Blocks(system, float), self.steps) if actuator.dofs is None else None
        for chunk, lanes in enumerate(lane_steps(self.steps)):
            y, q = map(system.layout.gather, self.x[:, chunk])
            full_state(self.problem, lanes, y, state)
            vectors.scatter_rows(q, equation.free, adjoint_scale, adjoint)
            if self.control is not None:
                control[:] = self.control[chunk]
            elif gain:
                own = gain.control(chunk, self.x[1, chunk])
                control[:] = factors[chunk] * system.control_layout.gather(own)
            elif actuator.dofs is not None:
                np.take(adjoint, actuator.dofs, axis=0, out=control, mode="clip")
                control *= factors[chunk] / adjoint_scale
            if equation.flow and equation.flow.enclosed:
                pressure, volumes = state[-equation.pressure_size :], equation.flow.volumes
                pressure -= volumes @ pressure / volumes.sum()
            yield Chunk(range(lanes[0], lanes[-1] + 1), lanes, state, control, adjoint)


@dataclass(frozen=True)
class Objective:
    tracking: float
    terminal: float
    control_cost: float

    @property
    def total(self) -> float:
        return self.tracking + self.terminal + self.control_cost


def evaluate_objective(solution: Solution, comm: Communicator) -> Objective:
    problem, grid = solution.problem, solution.problem.grid
    actuator, states, controls = (
        problem.actuator,
        problem.equation.layout,
        solution.system.control_layout,
    )
    observed = BatchedMatrix(states.rows(problem.observed_mass), np.float64)
    is_everywhere = actuator.size == problem.equation.size and actuator.dofs is not None
    cost = BatchedMatrix(
        controls.rows(actuator.region_mass if is_everywhere else actuator.mass), np.float64
    )
    work = zeros((max(states.count, controls.count), LANES), np.float64)

    def weighted_square(
        matrix: BatchedMatrix, layout: Layout, values: Array, weights: Array
    ) -> float:
        matrix.apply(values, work[: layout.count], weights)
        return vectors.dot(values[layout.own], work[: layout.count]) / 2

    def square(values: Array) -> float:
        return float(values[states.own] @ (problem.observed_mass @ values)[states.own]) / 2

    parts = np.zeros(3)
    for chunk in solution.chunks():
        weights = grid.tau * (np.arange(LANES) < len(chunk.steps))
        if problem.terminal_weight and chunk.steps.stop == grid.steps:
            last = chunk.state[:, -1 - (LANES - len(chunk.steps))]
            parts[1] = problem.terminal_weight * square(
                last - problem.at(problem.terminal_target, grid.end)
            )
        if problem.weight:
            miss = chunk.state
            if problem.target:
                miss = np.subtract(miss, problem.target(grid.state_times(chunk.lanes)), order="C")
            tracked = problem.weight * weights * grid.state_weights[chunk.lanes]
            parts[0] += weighted_square(observed, states, miss, tracked)
        costs = problem.beta * weights * grid.control_weights[chunk.lanes]
        parts[2] += weighted_square(cost, controls, chunk.control, costs)
    if grid.theta < 1 and solution.steps.start == 0 and problem.weight:
        first = problem.at(problem.initial, 0.0) - problem.at(problem.target, 0.0)
        parts[0] += problem.weight * grid.tau * (1 - grid.theta) * square(first)
    return Objective(*map(float, comm.sum(parts)))
