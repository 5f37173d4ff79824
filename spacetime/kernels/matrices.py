"""SciPy matrices repacked for the batched kernels."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from spacetime.arrays import Array, Matrix
from spacetime.kernels import sparse
from spacetime.kernels.lanes import LANES, chunk_count, lane_steps, zeros
from spacetime.kernels.steps import StepMatrices

StepArguments = tuple[Array, Array, Array, Array, Array, bool]


def _entry_keys(matrix: Matrix) -> Array:
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    return rows * matrix.shape[1] + matrix.indices


class Pattern:
    """The entries that any of some matrices has."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        union = None
        for matrix in matrices:
            matrix.sum_duplicates()
            if union is None or not self._is_same(matrix, union):
                ones = np.ones(matrix.nnz, bool)
                flags = sp.csr_matrix((ones, matrix.indices, matrix.indptr), matrix.shape)
                union = flags if union is None else union + flags
        assert union is not None
        self._union = union
        self.indptr = union.indptr.astype(np.int64)
        self.columns = union.indices.astype(np.int32, copy=False).view(np.uint32)

    @staticmethod
    def _is_same(first: Matrix, second: Matrix) -> bool:
        same_rows = np.array_equal(first.indptr, second.indptr)
        return same_rows and np.array_equal(first.indices, second.indices)

    def values(self, series: Sequence[Matrix], dtype: DTypeLike) -> list[Array]:
        """``[entry]`` for a single matrix, or else ``[entry, lane]`` for each chunk of steps."""
        keys = None

        def spread(matrix: Matrix) -> Array:
            nonlocal keys
            if matrix.nnz == len(self.columns):
                return matrix.data
            keys = _entry_keys(self._union) if keys is None else keys
            data = np.zeros(len(keys))
            data[np.searchsorted(keys, _entry_keys(matrix))] = matrix.data
            return data

        if len(series) == 1:
            return [np.ascontiguousarray(spread(series[0]), dtype)]
        packed = zeros((chunk_count(len(series)), len(self.columns), LANES), dtype)
        for values, steps in zip(packed, lane_steps(range(len(series))), strict=True):
            values[:] = np.array([spread(series[step]) for step in steps], dtype).T
        return list(packed)


def of_chunk(values: list[Array], chunk: int) -> Array:
    return values[chunk if len(values) > 1 else 0]


class BatchedMatrix:
    """A matrix that is the same at every step."""

    def __init__(self, matrix: Matrix, dtype: DTypeLike) -> None:
        matrix = sp.csr_matrix(matrix)
        self.shape = matrix.shape
        self.pattern = Pattern([matrix])
        (self.values,) = self.pattern.values([matrix], dtype)
        self._nothing = np.empty((0, LANES), dtype)

    def apply(
        self, x: Array, out: Array, scale: float | Array = 1.0, base: Array | None = None
    ) -> None:
        """``out = base + scale · (A x)`` on one chunk, with one scale or one per lane."""
        assert (len(out), len(x)) == self.shape
        scales = np.full((1, LANES), scale, out.dtype)
        base = self._nothing if base is None else base
        indptr, columns = self.pattern.indptr, self.pattern.columns
        sparse.product(indptr, columns, self.values, x, scales, base, out)

    def __matmul__(self, x: Array) -> Array:
        out = np.empty((self.shape[0], LANES), self.values.dtype)
        self.apply(np.require(x, out.dtype, ["C", "W"]), out)
        return out


class BatchedSteps:
    """A step operator. Its chunks must be visited in the direction of its time."""

    def __init__(self, matrices: StepMatrices, dtype: DTypeLike) -> None:
        self.forward = matrices.forward
        self.size = matrices.size
        self.dtype = np.dtype(dtype)
        self.pattern = Pattern([*matrices.now, *matrices.before])
        self.now = self.pattern.values(matrices.now, dtype)
        self.before = self.pattern.values(matrices.before, dtype)
        self.whole_rows = self.pattern.indptr[:-1], self.pattern.indptr[1:]
        self._nothing = np.empty((0, LANES), dtype)

    @cached_property
    def triangles(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The entries of each row that lie left and right of the diagonal."""
        starts, stops = self.whole_rows
        rows = np.repeat(np.arange(self.size, dtype=np.uint32), stops - starts)
        diagonal = np.flatnonzero(rows == self.pattern.columns)
        assert len(diagonal) == self.size
        return (starts, diagonal), (diagonal + 1, stops)

    def reversed(self) -> "BatchedSteps":
        """The same matrices, with time running the other way."""
        other = copy.copy(self)
        other.forward = not self.forward
        return other

    def new_carry(self) -> Array:
        return np.zeros(self.size, self.dtype)

    def arguments(self, chunk: int, rows: tuple[Array, Array] | None = None) -> StepArguments:
        """What every kernel on a step operator takes first."""
        now, before = of_chunk(self.now, chunk), of_chunk(self.before, chunk)
        starts, stops = rows or self.whole_rows
        return starts, stops, self.pattern.columns, now, before, self.forward

    def apply(
        self, chunk: int, carry: Array, x: Array, out: Array, sign: float = 1.0,
        base: Array | None = None, rows: tuple[Array, Array] | None = None,
    ) -> None:  # fmt: skip
        """``out = base + sign · (operator x)`` on one chunk."""
        base = self._nothing if base is None else base
        sparse.step_product(*self.arguments(chunk, rows), carry, x, sign, base, out)
