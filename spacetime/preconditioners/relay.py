"""Sweeps over all slabs at once, in which each slab first predicts what it passes on.

This is restricted Schwarz in time for H, with the last chunk of each slab as the overlap. That
chunk is solved early and from rest, and its last step enters the next slab. What outlives a chunk
is smooth, and is carried through all slabs on a few modes. The backward sweep is the exact
transpose. Unlike truncated slabs of the whole system, this takes the iterations of a single slab.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.kernels import vectors
from spacetime.kernels.lanes import LANES, chunk_count, step_view
from spacetime.kernels.modal import prolong, restrict
from spacetime.kernels.steps import Cycle, in_time_order
from spacetime.kkt.state import FLOAT, StateOperator
from spacetime.parallel.communicator import Communicator
from spacetime.preconditioners.basis import Vectors

SHORTEST_TAIL = LANES // 2  # steps
TAIL_DECAY = 2.5  # the exponent from which a mode counts as forgotten


def tail_of(steps: range) -> range:
    """The chunks at the end of a slab from which its last step is predicted."""
    return range(max(len(steps) - SHORTEST_TAIL, 0) // LANES, chunk_count(len(steps)))


@dataclass(frozen=True)
class Slabs:
    """The numbers and the steps of this rank's slabs, among ``count`` on all ranks."""

    comm: Communicator
    count: int
    numbers: range
    steps: list[range]


@dataclass(frozen=True)
class _Transfer:
    """A slab on the modes: how its last step answers to the loads and to the step before it."""

    to_loads: Array  # [mode, chunk · mode · lane]
    head: int  # the columns of the chunks before the tail
    to_inflow: Array


class ModalCarry:
    """What the tails miss of each slab's last step, within the span of some modes."""

    def __init__(
        self,
        state: StateOperator,
        slabs: Slabs,
        shift: Matrix | None,
        modes: Vectors,
        dtype: np.dtype,
    ) -> None:
        self._state = state
        self._slabs = slabs
        self._modes = modes
        self._shift = shift
        self.vectors = np.ascontiguousarray(modes.vectors, dtype)
        self._known: dict[object, _Transfer] = {}
        self._transfers = [self._transfer(steps) for steps in slabs.steps]
        self._to_inflow = self._of_all_slabs([t.to_inflow for t in self._transfers])

    def _transfer(self, steps: range) -> _Transfer:
        state = self._state
        key = steps if state.varies else len(steps)
        if key not in self._known:
            project = self._modes.project
            count = self.vectors.shape[1]
            to_loads = np.zeros((count, chunk_count(len(steps)), count, LANES))
            response = np.eye(count)
            inverse = None
            for row, step in reversed(list(enumerate(steps))):
                if inverse is None or state.varies:
                    shift = 0 if self._shift is None else project(self._shift)
                    inverse = np.linalg.inv(project(state.now(step)) + shift)
                to_loads[:, row // LANES, :, row % LANES] = response = response @ inverse
                response = response @ project(state.before(max(step - 1, 0)))
            head = tail_of(steps).start * count * LANES
            flat = to_loads.reshape(count, -1).astype(self.vectors.dtype)
            self._known[key] = _Transfer(flat, head, response)
        return self._known[key]

    def _of_all_slabs(self, own: list[Array]) -> Array:
        whole = np.zeros((self._slabs.count, *own[0].shape))
        whole[self._own] = own
        self._slabs.comm.add_up(whole)
        return whole

    def forward(self, loads: list[Array]) -> list[Array]:
        """From each own slab's loads on the modes, ``[chunk, mode, lane]``, to its addition."""
        parts = []
        for transfer, load in zip(self._transfers, loads, strict=True):
            flat = load.ravel()
            head = transfer.to_loads[:, : transfer.head] @ flat[: transfer.head]
            parts.append(self._state.layout.sum(np.array([head, transfer.to_loads @ flat], FLOAT)))
        heads, wholes = self._of_all_slabs(parts).swapaxes(0, 1)
        last = np.zeros(heads.shape[1])
        for head, whole, to_inflow in zip(heads, wholes, self._to_inflow, strict=True):
            passed = to_inflow @ last
            head += passed
            last = passed + whole
        return [self.vectors @ h.astype(self.vectors.dtype) for h in heads[self._own]]

    def backward(self, pulls: list[Array]) -> list[Array]:
        """The transpose of ``forward``."""
        own = [self._state.layout.sum((pull @ self.vectors).astype(FLOAT)) for pull in pulls]
        heads = self._of_all_slabs(own)
        wholes = np.zeros_like(heads)
        for slab in range(len(heads) - 1, 0, -1):
            wholes[slab - 1] = (heads[slab] + wholes[slab]) @ self._to_inflow[slab]
        loads = []
        for transfer, head, whole in zip(
            self._transfers, heads[self._own], wholes[self._own], strict=True
        ):
            matrix = transfer.to_loads
            flat = whole.astype(matrix.dtype) @ matrix
            flat[: transfer.head] += head.astype(matrix.dtype) @ matrix[:, : transfer.head]
            loads.append(flat.reshape(-1, len(head), LANES))
        return loads

    @property
    def _own(self) -> range:
        return self._slabs.numbers


class RelayedSweeps:
    """Solves with H and with its transpose. Lists have an item for each own slab."""

    def __init__(
        self,
        state: StateOperator,
        slabs: Slabs,
        H: Callable[[range], Cycle],
        carry: ModalCarry | None,
        dtype: np.dtype,
        is_rough: bool = False,
    ) -> None:
        """If ``is_rough``, the predictions take half a cycle, where H has such."""
        self._slabs = slabs
        self._cycles = [H(steps) for steps in slabs.steps]
        self._rough = [
            getattr(cycle, "begin_rough", cycle.begin) if is_rough else cycle.begin
            for cycle in self._cycles
        ]
        self._carry = carry
        self._layout = state.layout
        self._entering = [state.before(max(steps.start - 1, 0)) for steps in slabs.steps]
        self._given = state.scratch("given", dtype)
        self._solved = state.scratch("solved", dtype)

    def _passed(self, edges: list[Array], forward: bool) -> list[Array]:
        """What each own slab gets from the one before it in that direction of time."""
        comm = self._slabs.comm
        direction = 1 if forward else -1
        *inner, leaving = edges[::direction]
        received = np.zeros_like(leaving)
        comm.exchange(
            [(rank, leaving) for rank in [comm.rank + direction] if 0 <= rank < comm.size],
            [(rank, received) for rank in [comm.rank - direction] if 0 <= rank < comm.size],
        )
        return [received, *inner][::direction]

    def _tail(self, slab: int) -> range:
        """The last slab passes nothing on."""
        is_last = self._slabs.numbers[slab] == self._slabs.count - 1
        return range(0) if is_last else tail_of(self._slabs.steps[slab])

    def _coupled(self, slab: int, values: Array, forward: bool) -> Array:
        """The matrix that takes the step before a slab into it, or its transpose, times values."""
        if not self._slabs.numbers[slab]:
            return np.zeros_like(values)
        matrix = self._entering[slab] if forward else self._entering[slab].T
        return self._layout.multiply(matrix, values).astype(values.dtype)

    def backward(self, load: Callable[[int, int], Array], fields: list[Array]) -> None:
        """Set the fields to the solution with the transpose. ``load(slab, chunk)`` is its b."""
        given = self._given
        pulls = []
        for slab, (steps, x) in enumerate(zip(self._slabs.steps, fields, strict=True)):
            cycle = self._cycles[slab].begin(False, len(steps))
            for chunk in in_time_order(len(x), forward=False):
                cycle(chunk, load(slab, chunk), x[chunk])
            pulls.append(self._coupled(slab, step_view(x, 0).copy(), forward=False))
        pulls = self._passed(pulls, forward=False)
        for slab, (steps, x) in enumerate(zip(self._slabs.steps, fields, strict=True)):
            cycle = self._rough[slab](False, len(steps))
            for chunk in reversed(self._tail(slab)):
                given.fill(0)
                if chunk == len(x) - 1:
                    given[:, (len(steps) - 1) % LANES] = pulls[slab]
                cycle(chunk, given, self._solved)
                vectors.combine(1.0, x[chunk], 1.0, self._solved, x[chunk])
        if self._carry:
            for modal, x in zip(self._carry.backward(pulls), fields, strict=True):
                for values, coefficients in zip(x, modal, strict=True):
                    prolong(self._carry.vectors, coefficients[None], given[None])
                    values += given

    def _inflows(self, loads: list[Array]) -> list[Array]:
        """The predicted step before each slab."""
        lasts = []
        for slab, (steps, b) in enumerate(zip(self._slabs.steps, loads, strict=True)):
            cycle = self._rough[slab](True, len(steps))
            for chunk in self._tail(slab):
                cycle(chunk, b[chunk], self._solved)
            lasts.append(self._solved[:, (len(steps) - 1) % LANES].copy())
        if self._carry:
            missed = self._carry.forward([restrict(self._carry.vectors, b) for b in loads])
            lasts = [last + more for last, more in zip(lasts, missed, strict=True)]
        return self._passed(lasts, forward=True)

    def forward(self, loads: list[Array], take: Callable[[int, int, Array], None]) -> None:
        """Solve for loads, which it changes. ``take(slab, chunk, x)`` may overwrite that chunk."""
        for slab, (inflow, b) in enumerate(zip(self._inflows(loads), loads, strict=True)):
            step_view(b, 0)[...] += self._coupled(slab, inflow, forward=True)
            cycle = self._cycles[slab].begin(True, len(self._slabs.steps[slab]))
            for chunk, values in enumerate(b):
                cycle(chunk, values, self._solved)
                take(slab, chunk, self._solved)
