"""A problem's linearised state equation and its terms on a basis.

States are ``[own step, mode]``, and controls are vectors of the ``ControlSpace``. Methods are
collective.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels.lanes import unpack
from spacetime.kkt.blocks import Weighted
from spacetime.kkt.problem import Problem
from spacetime.kkt.state import StateOperator
from spacetime.parallel.halo import on_all_steps
from spacetime.preconditioners.pivots import times
from spacetime.preconditioners.unit_steps import unit_steps
from spacetime.subspace.krylov_basis import KrylovBasis

_KNOTS = 7  # steps whose matrices are projected, if they vary; the others are interpolated


def _interpolated(
    problem: Problem, basis: KrylovBasis, operator: Callable[[int], StateOperator]
) -> Array:
    """``[step, (now, before), mode, mode]``."""
    partition = problem.partition
    knots = np.unique(np.linspace(0, partition.steps - 1, _KNOTS).round().astype(int))
    known = np.zeros((len(knots), 2, len(basis.modes), len(basis.modes)))
    for own, step in zip(known, knots.tolist(), strict=True):
        if step in partition.owned:
            state = operator(step)
            own[0] = basis.project(state.now(step))
            own[1] = basis.project(state.before(max(step - 1, 0)))
    partition.comm.add_up(known)
    shares = [np.interp(range(partition.steps), knots, unit) for unit in np.eye(len(knots))]
    return np.tensordot(np.transpose(shares), known, 1)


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
        steps = problem.partition.steps
        self.axes = tests = np.eye(self.count)
        self.inverses: list[Array] = [np.ones(self.count)] * steps
        is_constant = not (state.varies or problem.forms)
        blocks = (
            [basis.project(state.now(0)), basis.project(state.before(0))] if is_constant else []
        )
        if is_constant and (unit := unit_steps(blocks[0], blocks[1], state.symmetric)):
            self.axes = unit.states
            tests = unit.adjoints
            self.transitions = [unit.entering] * steps
        else:
            now, before = _interpolated(problem, basis, operator).swapaxes(0, 1)
            self.inverses = list(np.linalg.inv(now))
            self.transitions = list(self.inverses @ before)
        self.inputs = {
            c.part: tests.T @ (c.series[0].T @ basis.modes.T).T for c in problem.couplings
        }
        self.sensors = [
            readings.sensors @ basis.modes.T @ self.axes for readings in problem.readings
        ]

    @cached_property
    def observations(self) -> list[tuple[Array, Array]]:
        """The projected matrix of each field term, and its weight in every step."""
        blocks = [block for block in self.problem.observations if isinstance(block, Weighted)]
        return [(self.axes.T @ self.basis.project(b.matrix) @ self.axes, b.weights) for b in blocks]

    def rows(self, dofs: Array) -> Array:
        """From the modes to some free dofs."""
        return self.basis.modes[:, dofs].T @ self.axes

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
        a = on_all_steps(forces, partition)
        earlier = np.zeros(self.count)
        for k in range(partition.owned.stop):
            a[k] = earlier = times(self.inverses[k], a[k]) + times(self.transitions[k], earlier)
        return a[partition.owned.start : partition.owned.stop]

    def pull(self, loads: Array) -> Array:
        """The transpose of ``response``."""
        partition = self.problem.partition
        q = on_all_steps(loads, partition)
        later = np.zeros(self.count)
        for k in reversed(range(partition.owned.start, partition.steps)):
            total = q[k] + later
            later = times(self.transitions[k].T, total)
            q[k] = times(self.inverses[k].T, total)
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
