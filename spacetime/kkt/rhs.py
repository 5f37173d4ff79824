"""The right side of the KKT system on a rank's steps."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.discretization.equation import Load
from spacetime.discretization.problem import ControlProblem
from spacetime.kernels.lanes import LANES, clear_padding, lane_steps, zeros
from spacetime.kernels.matrices import BatchedMatrix
from spacetime.kkt.gain import lane_weights
from spacetime.kkt.system import KKTSystem

# From the times of a chunk to [free dof, lane].
Term = Callable[[Array], Array]


def _term(load: Load, free: Array) -> Term:
    matrix, values = load.matrix, load.values
    if sp.issparse(matrix):
        batched = BatchedMatrix(sp.csr_matrix(matrix)[free], np.float64)
        return lambda times: batched @ values(times)
    return lambda times: np.column_stack(
        [(matrix(t) @ column)[free] for t, column in zip(times, values(times).T, strict=True)]
    )


def forcing(problem: ControlProblem, steps: range, scale: float, out: Array) -> None:
    """Add ``scale`` times the state equation's right side to ``out[chunk, free dof, lane]``."""
    equation, grid = problem.equation, problem.grid
    free, fixed, theta = equation.own_free, equation.fixed, grid.theta
    # Each term, with its factor at the end of a step and at its start.
    terms = [(_term(load, free), theta, 1 - theta) for load in equation.loads]
    lifts: list[tuple[Term, float, float]] = []
    if values := equation.fixed_values:

        def stiffness(t: float) -> Matrix:
            return equation.stiffness(t)[:, fixed]

        matrices = [
            (equation.mass[:, fixed], -grid.rate, grid.rate),
            (stiffness if equation.varies else stiffness(0.0), -theta, theta - 1),
        ]
        if equation.flow:
            matrices.append((equation.flow.constraint[:, fixed], -1.0, 0.0))
        lifts = [(_term(Load(matrix, values), free), a, b) for matrix, a, b in matrices]

    for chunk, lanes in enumerate(lane_steps(steps)):
        for group in (terms, lifts):
            for term, at_end, at_start in group:
                implicit = term(grid.state_times(lanes))
                out[chunk] += scale * at_end * implicit
                if at_start:
                    # The initial state replaces the Dirichlet values at t = 0.
                    earlier = np.maximum(lanes - 1, 0) if group is lifts else lanes - 1
                    explicit = term(grid.state_times(earlier)) * (earlier < lanes)
                    if equation.flow:  # the constraint holds at the end of the step alone
                        pressure = free >= equation.size - equation.pressure_size
                        explicit[pressure] = implicit[pressure]
                    out[chunk] += scale * at_start * explicit

    if steps.start == 0 and problem.initial and not grid.is_steady:
        initial = problem.at(problem.initial, 0.0)
        first = grid.rate * (equation.mass @ initial)
        if theta < 1:
            first -= (1 - theta) * (equation.stiffness(0.0) @ initial)
        out[0, :, 0] += scale * first[free]


def right_hand_side(system: KKTSystem, steps: range) -> Array:
    problem, equation, grid = system.problem, system.equation, system.grid
    chunks = lane_steps(steps)
    b = zeros((2, len(chunks), system.layout.count, LANES), np.float64)
    tracked = problem.target if problem.weight else None
    if tracked or equation.fixed_values:
        observe = BatchedMatrix(problem.observed_mass[equation.own_free], np.float64)
        weights = lane_weights(system.tracking_weights, steps, b.dtype)
        for chunk, times in enumerate(grid.state_times(chunks)):
            wanted = (
                np.array(tracked(times), order="C") if tracked else np.zeros((equation.size, LANES))
            )
            if equation.fixed_values:
                wanted[equation.fixed] -= equation.fixed_values(times)
            observe.apply(wanted, b[0, chunk], weights[chunk])
    if system.terminal_weight and steps.stop == grid.steps:
        last = problem.at(problem.terminal_target, grid.end).copy()
        if equation.fixed_values:
            last[equation.fixed] -= problem.at(equation.fixed_values, grid.end)
        terminal = system.terminal_weight * (problem.observed_mass @ last)[equation.own_free]
        b[0, -1, :, (len(steps) - 1) % LANES] += terminal
    forcing(problem, steps, system.scale, b[1])
    clear_padding(b, len(steps))
    return b
