"""Sweeps over all slabs at once, in which each slab first predicts what it passes on.

This is restricted Schwarz in time for H, with the last chunk of each slab as the overlap. That
chunk is solved early and from rest, and its last step enters the next slab. What outlives a chunk
is smooth, and is carried through all slabs on a few modes. The backward sweep is the exact
transpose. Unlike truncated slabs of the whole system, this takes the iterations of a single slab.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels import vectors
from spacetime.kernels.lanes import LANES, chunk_count, clear_padding, step_view
from spacetime.kernels.steps import Cycle, in_time_order
from spacetime.kkt.state import FLOAT, StateOperator
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.halo import Piece
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.basis import Vectors
from spacetime.preconditioners.matching import Matching

SHORTEST_TAIL = LANES // 2  # steps


def tail_of(steps: range) -> range:
    """The chunks at the end of a slab from which its last step is predicted."""
    return range(max(len(steps) - SHORTEST_TAIL, 0) // LANES, chunk_count(len(steps)))


class _Slab:
    """A slab's blocks, and its part of the vector that is being preconditioned."""

    def __init__(
        self, system: KKTSystem, steps: range, dtype: np.dtype, matching: Matching, H: Cycle
    ) -> None:
        state = system.state
        self.steps = steps
        self.H = H
        self.tail = tail_of(steps)
        self.feedback = -state.in_lanes(matching.feedback, steps, dtype)
        self.gain = system.G(steps, dtype)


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
        partition: Partition,
        matching: Matching,
        modes: Vectors,
        dtype: np.dtype,
    ) -> None:
        self._state = state
        self._partition = partition
        self._modes = modes
        self._shift = matching.shift
        self.vectors = np.ascontiguousarray(modes.vectors, dtype)
        self._known: dict[object, _Transfer] = {}
        self._transfers = [self._transfer(steps) for steps in partition.local_cores]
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
                    inverse = np.linalg.inv(project(state.now(step)) + project(self._shift))
                to_loads[:, row // LANES, :, row % LANES] = response = response @ inverse
                response = response @ project(state.before(max(step - 1, 0)))
            head = tail_of(steps).start * count * LANES
            flat = to_loads.reshape(count, -1).astype(self.vectors.dtype)
            self._known[key] = _Transfer(flat, head, response)
        return self._known[key]

    def _of_all_slabs(self, own: list[Array]) -> Array:
        partition = self._partition
        whole = np.zeros((partition.slabs, *own[0].shape))
        whole[partition.local_numbers] = own
        partition.comm.add_up(whole)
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
        return self._partition.local_numbers


class Relay:
    """The factored preconditioner of ``presb.py`` for a robust matching, over all slabs."""

    def __init__(
        self,
        system: KKTSystem,
        partition: Partition,
        dtype: np.dtype,
        matching: Matching,
        H: Callable[[range], Cycle],
        carry: ModalCarry | None,
    ) -> None:
        state = system.state
        self._partition = partition
        self._carry = carry
        self._slabs = [_Slab(system, s, dtype, matching, H(s)) for s in partition.local_cores]
        self._given = state.scratch("given", dtype)
        self._solved = state.scratch("solved", dtype)
        self._layout = state.layout
        self._before = {s.steps: state.before(max(s.steps.start - 1, 0)) for s in self._slabs}
        self._pieces = [
            Piece(slab.steps, state.fields(slab.steps, dtype))
            for slab in self._slabs
            if len(self._slabs) > 1
        ]
        self.busiest: list[int] = []  # block applications, for each call

    def _passed(self, edges: list[Array], forward: bool) -> list[Array]:
        """What each own slab gets from the one before it in that direction of time."""
        comm = self._partition.comm
        direction = 1 if forward else -1
        *inner, leaving = edges[::direction]
        received = np.zeros_like(leaving)
        comm.exchange(
            [(rank, leaving) for rank in [comm.rank + direction] if 0 <= rank < comm.size],
            [(rank, received) for rank in [comm.rank - direction] if 0 <= rank < comm.size],
        )
        return [received, *inner][::direction]

    def _has_next(self, slab: _Slab) -> bool:
        return slab.steps.stop < self._partition.steps

    def _coupled(self, slab: _Slab, values: Array, forward: bool) -> Array:
        """The matrix that takes the step before a slab into it, or its transpose, times values."""
        if not slab.steps.start:
            return np.zeros_like(values)
        matrix = self._before[slab.steps]
        return self._layout.multiply(matrix if forward else matrix.T, values).astype(values.dtype)

    def _backward(self, loads: list[Array], parts: list[Array]) -> None:
        """Set the first field of each part to the adjoint without its feedback."""
        given = self._given
        pulls = []
        for slab, r, z in zip(self._slabs, loads, parts, strict=True):
            cycle = slab.H.begin(False, len(slab.steps))
            for chunk in in_time_order(r.shape[1], forward=False):
                vectors.combine(1.0, r[0, chunk], slab.feedback[chunk], r[1, chunk], given)
                cycle(chunk, given, z[0, chunk])
            pulls.append(self._coupled(slab, step_view(z[0], 0).copy(), forward=False))
        pulls = self._passed(pulls, forward=False)
        for slab, pull, z in zip(self._slabs, pulls, parts, strict=True):
            if not self._has_next(slab):
                continue
            cycle = slab.H.begin(False, len(slab.steps))
            for chunk in reversed(slab.tail):
                given.fill(0)
                if chunk == slab.tail[-1]:
                    given[:, (len(slab.steps) - 1) % LANES] = pull
                cycle(chunk, given, self._solved)
                vectors.combine(1.0, z[0, chunk], 1.0, self._solved, z[0, chunk])
        if self._carry:
            for modal, z in zip(self._carry.backward(pulls), parts, strict=True):
                for h, coefficients in zip(z[0], modal, strict=True):
                    h += np.matmul(self._carry.vectors, coefficients, out=given)

    def _inflows(self, parts: list[Array]) -> list[Array]:
        """The predicted step before each slab, for the loads in the second field of its part."""
        lasts = []
        for slab, z in zip(self._slabs, parts, strict=True):
            cycle = slab.H.begin(True, len(slab.steps))
            for chunk in slab.tail if self._has_next(slab) else ():
                cycle(chunk, z[1, chunk], self._solved)
            lasts.append(self._solved[:, (len(slab.steps) - 1) % LANES].copy())
        if self._carry:
            missed = self._carry.forward([self._carry.vectors.T @ z[1] for z in parts])
            lasts = [last + more for last, more in zip(lasts, missed, strict=True)]
        return self._passed(lasts, forward=True)

    def _solve(self, loads: list[Array], parts: list[Array]) -> None:
        solved = self._solved
        self._backward(loads, parts)
        for slab, r, z in zip(self._slabs, loads, parts, strict=True):
            for chunk, h in enumerate(z[0]):
                slab.gain(chunk, h, z[1, chunk], 1.0, r[1, chunk])
        for slab, inflow, z in zip(self._slabs, self._inflows(parts), parts, strict=True):
            step_view(z[1], 0)[...] += self._coupled(slab, inflow, forward=True)
            cycle = slab.H.begin(True, len(slab.steps))
            for chunk, h in enumerate(z[0]):
                cycle(chunk, z[1, chunk], solved)
                vectors.combine(1.0, h, slab.feedback[chunk], solved, z[1, chunk])
                h[...] = solved
            clear_padding(z, len(slab.steps))

    def apply(self, r: Array, z: Array) -> None:
        """Set z to the preconditioned r. Collective."""
        self.busiest.append(1)
        if not self._pieces:
            self._solve([r], [z])
            return
        owned = self._partition.owned
        for piece in self._pieces:
            Piece(owned, r).copy_to(piece, add=False)
        parts = [piece.values for piece in self._pieces]
        self._solve(parts, parts)
        for piece in self._pieces:
            piece.copy_to(Piece(owned, z), add=False)
        clear_padding(z, len(owned))
