"""The matrix-free KKT operator on vectors ``[2, chunk, dof, lane]``: state, then adjoint."""

from collections.abc import Callable, Iterator

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels.lanes import step_view
from spacetime.kernels.steps import in_time_order
from spacetime.kernels.vectors import difference
from spacetime.kkt.paired import PairedProduct, paired
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.partition import Partition

# From a field and a chunk to where that part of a product goes.
Place = Callable[[int, int], Array]


class SlabOperator:
    """The rows and columns of the KKT matrix that belong to a run of steps."""

    def __init__(self, system: KKTSystem, steps: range, dtype: np.dtype) -> None:
        self.system = system
        self.steps = steps
        self.dtype = dtype
        self._stepping = system.state.stepping(steps, dtype)[::-1]
        self._paired = paired(system, steps, dtype)
        self._diagonal = [] if self._paired else [system.Q(steps, dtype), system.G(steps, dtype)]

    def zeros(self) -> Array:
        """A vector of zeros."""
        return self.system.state.fields(self.steps, self.dtype)

    def _entering(self, x: Array, field: int) -> Array | None:
        """What the steps beyond this run add to its edge, in the rows of a field."""
        return None

    def _coupled(self, x: Array, field: int) -> list[Array]:
        """The parts of a diagonal block that couple steps, times its field."""
        return []

    def _separately(self, x: Array, place: Place) -> Iterator[tuple[int, int]]:
        """Yields each field and chunk of the product when it is in its place."""
        for field, (E, sign) in enumerate(zip(self._stepping, (1.0, -1.0), strict=True)):
            carry = E.new_carry()
            coupled = self._coupled(x, field)
            for chunk in in_time_order(x.shape[1], E.forward):
                out = place(field, chunk)
                E.apply(chunk, carry, x[1 - field, chunk], out)
                self._diagonal[field](chunk, x[field, chunk], out, sign, out)
                for image in coupled:
                    out += sign * image[chunk]
                yield field, chunk

    def _together(self, x: Array, place: Place, both: PairedProduct) -> Iterator[tuple[int, int]]:
        """The same in one pass, in which the first field is complete one chunk later."""
        carry = self._stepping[1].new_carry()
        for chunk in range(x.shape[1]):
            out = [place(0, chunk), place(1, chunk)]
            both(chunk, carry, x[:, chunk], place(0, chunk - 1) if chunk else out[0][:0], out)
            yield 1, chunk
            if chunk:
                yield 0, chunk - 1
        yield 0, chunk

    def _rows(self, x: Array, place: Place, finish: Callable[[int, int], None]) -> None:
        last_chunk, last_lane = divmod(len(self.steps) - 1, x.shape[3])
        entering = [self._entering(x, field) for field in (0, 1)]
        edges = (last_chunk, last_lane), (0, 0)
        both = self._paired
        for field, chunk in self._together(x, place, both) if both else self._separately(x, place):
            out = place(field, chunk)
            if chunk == edges[field][0] and entering[field] is not None:
                out[:, edges[field][1]] -= entering[field]
            if chunk == last_chunk:
                out[:, last_lane + 1 :] = 0
            finish(field, chunk)

    def apply(self, x: Array, out: Array) -> None:
        """``out = A x``."""
        self._rows(x, lambda field, chunk: out[field, chunk], lambda field, chunk: None)

    def residual(self, b: Array, x: Array, scale: float, out: Array) -> None:
        """``out = scale · (b - A x)``, rounded to the precision of ``out`` only at the end."""

        def place(field: int, chunk: int) -> Array:
            number = (2 if field else chunk % 2) if self._paired else 0
            return self.system.state.scratch(f"residual {number}", self.dtype)

        def finish(field: int, chunk: int) -> None:
            difference(scale, b[field, chunk], place(field, chunk), out[field, chunk])

        self._rows(x, place, finish)


class KKTOperator(SlabOperator):
    """The whole matrix. Each rank holds its own steps and hears from its two neighbours."""

    def __init__(
        self, system: KKTSystem, partition: Partition, dtype: np.dtype, is_open: bool = False
    ) -> None:
        """``is_open`` leaves out the link from the last step of a period to the first."""
        super().__init__(system, partition.owned, dtype)
        is_linked = partition.comm.size > 1 or system.state.grid.is_periodic
        self._pipeline = system.state.pipeline(partition) if is_linked else None
        if self._pipeline and is_open:
            self._pipeline = self._pipeline.opened()

    def _entering(self, x: Array, field: int) -> Array | None:
        if self._pipeline is None:
            return None
        forward = field == 1
        edge = step_view(x[1 - field], self._pipeline.first_step(not forward))
        return self._pipeline.inflow(edge.astype(np.float64), forward)

    def _coupled(self, x: Array, field: int) -> list[Array]:
        system = self.system
        parts = system.coupled_gains if field else system.coupled_observations
        images = (apply(x[field].astype(np.float64, copy=False)) for apply in parts)
        return [image.astype(x.dtype, copy=False) for image in images]
