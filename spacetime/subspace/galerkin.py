"""A problem's linearised state equation and its terms on a basis.

States are ``[own step, mode]``, and controls are vectors of the ``ControlSpace``. Methods are
collective.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import unpack
from spacetime.kkt.problem import Problem
from spacetime.kkt.state import StateOperator
from spacetime.parallel.halo import on_all_steps
from spacetime.preconditioners.pivots import times
from spacetime.preconditioners.unit_steps import unit_steps
from spacetime.subspace.krylov_basis import KrylovBasis

# Where the matrices vary, those of some steps are projected, and the others interpolated.
_FEWEST_KNOTS = 7
_KNOT_OPERATIONS = 4e9  # for all of them
_CALL_OPERATIONS = 3e7  # what Python adds to each


def _parts(now: Array, before: Array, theta: float, length: float) -> tuple[Array, Array]:
    """The inertia and the stiffness in the two blocks of a step."""
    stiffness = now - before
    return length * (now - theta * stiffness), stiffness


def _interpolated(
    problem: Problem, basis: KrylovBasis, operator: Callable[[int], StateOperator]
) -> Array:
    """``[(inertia, stiffness), step, mode, mode]``."""
    partition = problem.partition
    grid = problem.model.grid
    each = _CALL_OPERATIONS + 4 * basis.modes.size * len(basis.modes)
    count = max(int(_KNOT_OPERATIONS / each), _FEWEST_KNOTS)
    knots = np.unique(np.linspace(0, partition.steps - 1, count).round().astype(int))
    known = np.zeros((len(knots), 2, len(basis.modes), len(basis.modes)))
    for own, step in zip(known, knots.tolist(), strict=True):
        if step in partition.owned:
            state = operator(step)
            blocks = basis.project(state.now(step)), basis.project(state.before(step - 1))
            own[:] = _parts(*blocks, grid.theta, grid.lengths[step])
    partition.comm.add_up(known)
    shares = [np.interp(range(partition.steps), knots, unit) for unit in np.eye(len(knots))]
    return np.tensordot(np.transpose(shares), known, 1).swapaxes(0, 1)


def _step(inertia: Array, stiffness: Array, theta: float, length: float) -> tuple[Array, Array]:
    """The inverse of a step's matrix, and its transition. Vectors stand for diagonals."""
    now = inertia / length + theta * stiffness
    inverse = 1 / now if now.ndim == 1 else np.linalg.inv(now)
    return inverse, times(inverse, now - stiffness)


class Galerkin:
    """``a[k] = transitions[k] a[k - 1] + inverses[k] Vᵀ N u[k]``, and the state is ``V axes a``.

    With constant symmetric matrices the axes are eigenmodes, and a transition is a diagonal.
    """

    def __init__(
        self, problem: Problem, basis: KrylovBasis, operator: Callable[[int], StateOperator]
    ) -> None:
        """``operator`` gives the linearised state operator in one of this rank's steps."""
        self.problem = problem
        self.basis = basis
        self.count = len(basis.modes)
        state = problem.state
        grid = state.grid
        self.axes = tests = np.eye(self.count)
        if state.equation.varies or problem.forms:
            inertias, stiffnesses = _interpolated(problem, basis, operator)
            listed = zip(inertias, stiffnesses, grid.lengths, strict=True)
            steps = [_step(M, K, grid.theta, length) for M, K, length in listed]
        else:
            now, before = state.s / basis.s * basis.projections
            if unit := unit_steps(now, before, state.symmetric):
                self.axes = unit.states
                tests = unit.adjoints
                before = unit.entering
                now = np.ones(self.count) if before.ndim == 1 else np.eye(self.count)
            M, K = _parts(now, before, grid.theta, basis.length)
            kinds = {length: _step(M, K, grid.theta, length) for length in set(grid.lengths)}
            steps = [kinds[length] for length in grid.lengths]
        self.inverses, self.transitions = zip(*steps, strict=True)
        self.inputs = {
            c.part: tests.T @ (c.series[0].T @ basis.modes.T).T for c in problem.couplings
        }
        self.sensors = [
            readings.sensors @ basis.modes.T @ self.axes for readings in problem.readings
        ]

    @cached_property
    def observations(self) -> list[tuple[Array, Array]]:
        """The projected matrix of each field term, and its weight in every step."""
        blocks = self.problem.observations
        return [(self.axes.T @ self.basis.project(b.matrix) @ self.axes, b.weights) for b in blocks]

    @cached_property
    def _closing(self) -> Array:
        """For periodic time: from the end of a run from zero to the start that repeats."""
        monodromy = np.eye(self.count)
        for transition in self.transitions:
            monodromy = times(transition, monodromy)
        return np.linalg.inv(np.eye(self.count) - monodromy)

    def rows(self, matrix: Matrix) -> Array:
        """A matrix on the free dofs, as one on the modes."""
        columns = np.unique(matrix.indices)
        return matrix[:, columns] @ self.basis.modes[:, columns].T @ self.axes

    def expanded(self, a: Array, chunk: int) -> Array:
        """One chunk of a state on the mesh."""
        lanes = self.problem.model.grid.lanes
        return self.basis.modes.T @ (
            self.axes @ self.problem.state.pack(a[chunk * lanes :][:lanes])[0]
        )

    def restricted(self, loads: Callable[[int], Array], chunks: int) -> Array:
        """The transpose of ``expanded``, for all chunks."""
        packed = np.array([self.basis.modes @ loads(chunk) for chunk in range(chunks)])
        return unpack(packed, len(self.problem.partition.owned)) @ self.axes

    def response(self, u: Array) -> Array:
        """The state of some controls."""
        partition = self.problem.partition
        forces = np.zeros((len(partition.owned), self.count))
        for part, B in self.inputs.items():
            forces += part.by_row(u) @ B.T
        forces = on_all_steps(forces, partition)
        a = np.empty_like(forces)

        def run(earlier: Array, steps: int) -> Array:
            for k in range(steps):
                driven = times(self.inverses[k], forces[k])
                a[k] = earlier = driven + times(self.transitions[k], earlier)
            return earlier

        start = np.zeros(self.count)
        if self.problem.model.grid.is_periodic:
            start = self._closing @ run(start, partition.steps)
        run(start, partition.owned.stop)
        return a[partition.owned.start : partition.owned.stop]

    def pull(self, loads: Array) -> Array:
        """The transpose of ``response``."""
        partition = self.problem.partition
        loads = on_all_steps(loads, partition)
        q = np.empty_like(loads)

        def run(later: Array, first: int) -> Array:
            for k in reversed(range(first, partition.steps)):
                total = loads[k] + later
                later = times(self.transitions[k].T, total)
                q[k] = times(self.inverses[k].T, total)
            return later

        end = np.zeros(self.count)
        if self.problem.model.grid.is_periodic:
            end = run(end, 0) @ self._closing
        run(end, partition.owned.start)
        pulled = np.zeros(self.problem.controls.size)
        for part, B in self.inputs.items():
            rows = q[partition.owned.start : partition.owned.stop] @ B
            if part.control.is_static:
                rows = partition.comm.sum(rows.sum(axis=0, keepdims=True))
            part.view(pulled)[...] = part.pack(rows)
        return pulled

    def observed(self, a: Array) -> Array:
        """The terms' second derivative, times a state."""
        partition = self.problem.partition
        image = np.zeros_like(a)
        for Q, weights in self.observations:
            image += weights[partition.owned, None] * (a @ Q)
        for readings, C in zip(self.problem.readings, self.sensors, strict=True):
            misses = readings.weight * partition.comm.sum(readings.in_time @ (a @ C.T).ravel())
            image += (readings.in_time.T @ misses).reshape(len(a), -1) @ C
        return image
