"""Waveform Gauss-Seidel: each dof, or block of dofs, is relaxed over all time steps at once."""

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.kernels import sparse
from spacetime.kernels.lanes import LANES, WorkArrays, lane_steps
from spacetime.kernels.matrices import BatchedSteps
from spacetime.kernels.pattern import of_chunk
from spacetime.kernels.steps import StepMatrices


def _diagonal_blocks(matrix: Matrix, size: int) -> Array:
    if size == 1:
        return matrix.diagonal().reshape(-1, 1, 1)
    entries = matrix.tocoo()
    inside = entries.row // size == entries.col // size
    blocks = np.zeros((matrix.shape[0], size))
    blocks[entries.row[inside], entries.col[inside] % size] = entries.data[inside]
    return blocks.reshape(-1, size, size)


def _doubling_factors(now: Array, before: Array, forward: bool) -> Array:
    """``[block, factor, row, column, lane]`` from blocks ``[lane, block, row, column]``."""
    inverse = 1 / now if now.shape[-1] == 1 else np.linalg.inv(now)
    direction = 1 if forward else -1
    # What wraps round the lanes is multiplied by zero in the kernel.
    factors = [inverse, inverse @ np.roll(before, direction, axis=0)]
    for distance in (1, 2, 4):
        factors.append(factors[-1] @ np.roll(factors[-1], direction * distance, axis=0))
    stacked = np.stack(np.broadcast_arrays(*factors, before))
    # Powers that underflow would slow the kernels down as subnormal numbers.
    powers = stacked[1:-1]
    powers[np.abs(powers) < 1e-12] = 0
    return stacked.transpose(2, 0, 3, 4, 1)


def _factors(matrices: StepMatrices, size: int, dtype: np.dtype) -> list[Array]:
    now, before = (
        np.array([_diagonal_blocks(matrix, size) for matrix in series])
        for series in (matrices.now, matrices.before)
    )
    steps = max(len(now), len(before))
    if steps == 1:
        return [_doubling_factors(now, before, matrices.forward).astype(dtype).ravel()]
    chunks = []
    for lanes in lane_steps(range(steps)):
        factors = _doubling_factors(
            now[lanes % len(now)], before[lanes % len(before)], matrices.forward
        )
        chunks.append(np.ascontiguousarray(factors, dtype).reshape(-1, LANES))
    return chunks


class PointSmoother:
    """An ascending sweep before the coarse correction and a descending one after it."""

    carries = 3

    def __init__(self, matrices: StepMatrices, dtype: np.dtype) -> None:
        self.operator = BatchedSteps(matrices, dtype)
        self._factors = _factors(matrices, 1, dtype)

    def start(self, chunk: int, carry: Array, b: Array, x: Array, residual: Array) -> None:
        # From a zero guess the sweep needs only the lower triangle, and the residual the upper.
        lower, upper = self.operator.triangles
        factors = of_chunk(self._factors, chunk)
        sparse.point_sweep(*self.operator.arguments(chunk, lower), carry[0], factors, True, b, x)
        self.operator.apply(chunk, carry[1], x, residual, sign=-1.0, rows=upper)

    def finish(self, chunk: int, carry: Array, b: Array, x: Array) -> None:
        factors = of_chunk(self._factors, chunk)
        sparse.point_sweep(*self.operator.arguments(chunk), carry[2], factors, False, b, x)


class BlockSmoother:
    """Sweeps over blocks of ``size`` dofs in each given order, before and after the correction.

    With one block it is the direct solver of the coarsest level.
    """

    def __init__(
        self, matrices: StepMatrices, dtype: np.dtype, size: int, orders: list[Array]
    ) -> None:
        self.operator = BatchedSteps(matrices, dtype)
        self.carries = 2 * len(orders) + 1
        self._factors = _factors(matrices, size, dtype)
        self._work = WorkArrays((3, size), dtype)
        if not matrices.forward:
            orders = [order[::-1] for order in reversed(orders)]
        self._orders = [np.ascontiguousarray(order, np.int64) for order in orders]

    def start(self, chunk: int, carry: Array, b: Array, x: Array, residual: Array) -> None:
        x.fill(0)
        self.finish(chunk, carry[len(self._orders) :], b, x)
        self.operator.apply(chunk, carry[-1], x, residual, sign=-1.0, base=b)

    def finish(self, chunk: int, carry: Array, b: Array, x: Array) -> None:
        arguments = self.operator.arguments(chunk)
        factors = of_chunk(self._factors, chunk)
        for order, passed_on in zip(self._orders, carry, strict=False):
            sparse.block_sweep(*arguments, passed_on, factors, order, self._work[x.shape[1]], b, x)
