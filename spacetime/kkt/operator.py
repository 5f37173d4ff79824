"""The matrix-free KKT operator on vectors ``[2, chunk, dof, lane]``: state, then adjoint."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.backends.interface import Product, Stepping
from spacetime.kernels.lanes import LANES, chunk_count, step_view, zeros
from spacetime.kernels.steps import in_time_order
from spacetime.kernels.vectors import difference
from spacetime.kkt.gain import FactoredGain, Gain, NodalGain, lane_weights
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.partition import Partition

Made = TypeVar("Made")


class Blocks:
    """The system's matrices for the kernels, in one precision, shared by all who use them."""

    def __init__(self, system: KKTSystem, dtype: Any) -> None:
        self.system, self.dtype = system, np.dtype(dtype)
        self._made: dict[Any, Any] = {}

    def shared(self, key: Any, make: Callable[[], Made]) -> Made:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def batched(self, matrix: Matrix) -> Product:
        """``matrix`` must be a square one that the system keeps."""
        backend, layout = self.system.backend, self.system.layout
        return self.shared(id(matrix), lambda: backend.product(matrix, self.dtype, layout, layout))

    def stepping(self, steps: range) -> tuple[Stepping, Stepping]:
        """E and its transpose."""
        backend, layout = self.system.backend, self.system.layout

        def make() -> tuple[Stepping, Stepping]:
            E = self.system.state_operator(steps)
            forward = backend.stepping(E, self.dtype, layout)
            if E.reads_the_same_backward:
                return forward, forward.reversed()
            return forward, backend.stepping(E.transposed(), self.dtype, layout)

        return self.shared(("stepping", steps if self.system.varies else None), make)

    def gain(self, steps: range) -> Gain:
        system = self.system
        if system.controlled is None or system.is_held:
            return self.shared(("gain", steps), lambda: FactoredGain(self, steps))
        weights = lane_weights(system.control_weights, steps, self.dtype)
        diagonal = self.shared("diagonal", lambda: system.own_diagonal(system.controlled))
        return NodalGain(self.batched(system.controlled), diagonal, weights)

    def zeros(self, steps: range) -> Array:
        return zeros((2, chunk_count(len(steps)), self.system.layout.count, LANES), self.dtype)

    def scratch(self, name: str) -> Array:
        """One chunk of one field."""
        return self.shared(name, lambda: zeros((self.system.layout.count, LANES), self.dtype))


class SlabOperator:
    """The rows and columns of the KKT matrix that belong to a run of steps."""

    def __init__(self, blocks: Blocks, steps: range) -> None:
        self.blocks, self.steps = blocks, steps
        self._E, self._Et = blocks.stepping(steps)
        self._Q = blocks.batched(blocks.system.observed)
        self._state_weights = lane_weights(blocks.system.state_weights, steps, blocks.dtype)
        self._G = blocks.gain(steps)

    def _entering(self, x: Array) -> list[Array | None]:
        return [None, None]

    def _rows(
        self,
        x: Array,
        place: Callable[[int, int], Array],
        finish: Callable[[int, int], None],
        with_gain: bool = True,
    ) -> None:
        chunks, last_lane = x.shape[1], (len(self.steps) - 1) % LANES
        entering = self._entering(x)
        for field, E in enumerate((self._Et, self._E)):
            carry, incoming = E.new_carry(), entering[field]
            for count, chunk in enumerate(in_time_order(chunks, E.forward)):
                out = place(field, chunk)
                E.apply(chunk, carry, x[1 - field, chunk], out)
                if field == 0:
                    self._Q.apply(x[0, chunk], out, self._state_weights[chunk], out)
                elif with_gain:
                    self._G.apply(chunk, x[1, chunk], out, -1.0, out)
                if count == 0 and incoming is not None:
                    out[:, 0 if E.forward else last_lane] -= incoming
                if chunk == chunks - 1 and last_lane < LANES - 1:
                    out[:, last_lane + 1 :] = 0
                finish(field, chunk)

    def apply(self, x: Array, out: Array) -> None:
        self._rows(x, lambda field, chunk: out[field, chunk], lambda field, chunk: None)

    def residual(
        self, b: Array, x: Array, scale: float, out: Array, with_gain: bool = True
    ) -> None:
        """``out = scale · (b - A x)``, rounded to the precision of ``out`` only at the end."""
        work = self.blocks.scratch("residual")
        self._rows(
            x,
            lambda field, chunk: work,
            lambda field, chunk: difference(scale, b[field, chunk], work, out[field, chunk]),
            with_gain,
        )


class KKTOperator(SlabOperator):
    """The whole matrix. Each rank holds its own steps and hears from its two neighbours."""

    def __init__(self, blocks: Blocks, partition: Partition) -> None:
        super().__init__(blocks, partition.owned)
        system, owned = blocks.system, partition.owned
        self._comm = comm = partition.comm
        # By the field of the rows that they enter: the neighbour, and its block.
        self._links: dict[int, tuple[int, Matrix]] = {}
        if owned.stop < partition.steps:
            self._links[0] = comm.rank + 1, system.before(owned.stop - 1).T
        if owned.start > 0:
            self._links[1] = comm.rank - 1, system.before(owned.start - 1)

    def _entering(self, x: Array) -> list[Array | None]:
        edges = len(self.steps) - 1, 0
        outgoing = [(r, step_view(x[f], edges[f]).copy()) for f, (r, _) in self._links.items()]
        incoming = [(rank, np.empty_like(values)) for rank, values in outgoing]
        self._comm.exchange(outgoing, incoming)
        entering: list[Array | None] = [None, None]
        for (field, (_, block)), (_, values) in zip(self._links.items(), incoming, strict=True):
            entering[field] = self.blocks.system.layout.multiply(block, values)
        return entering
