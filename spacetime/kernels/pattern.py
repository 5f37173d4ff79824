"""Sparsity patterns that the matrices of several time steps share."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from spacetime.arrays import Array, Matrix
from spacetime.kernels.jit import kernel
from spacetime.kernels.lanes import LANES, lane_steps, zeros

_TILE = 2048  # entries that are moved into lanes at a time, so that they stay in the cache
_SHORT_ROW = 20  # entries
_SPACING = 2  # more would leave too many streams of memory to prefetch


def same_entries(first: Matrix, second: Matrix) -> bool:
    """Whether two CSR matrices store the same entries in the same order."""
    same_rows = np.array_equal(first.indptr, second.indptr)
    return same_rows and np.array_equal(first.indices, second.indices)


@kernel
def _schedule(
    indptr: Array, columns: Array, diagonal: Array, following: Array, slots: Array
) -> None:
    """Give each row the first free slot that is at least ``_SPACING`` after its earlier neighbours.

    ``following`` leads from each slot towards the next free one, and comes in as 0, 1, 2, ...
    """
    for i in range(len(slots)):
        slot = 0
        for p in range(indptr[i], diagonal[i]):
            slot = max(slot, slots[columns[p]] + _SPACING)
        while following[slot] != slot:
            following[slot] = following[following[slot]]
            slot = following[slot]
        slots[i] = slot
        following[slot] = slot + 1


def _flags(matrix: Matrix) -> Matrix:
    ones = np.ones(matrix.nnz, bool)
    return sp.csr_matrix((ones, matrix.indices, matrix.indptr), matrix.shape)


class Pattern:
    """The entries that any of some CSR matrices has, sorted by row and column.

    ``flags`` is a boolean matrix with those entries; ``indptr`` and ``columns`` are its index
    arrays in the types that the kernels take, and ``indices`` is the pair.
    """

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        for matrix in matrices:
            matrix.sum_duplicates()
        union = _flags(matrices[0])
        previous = matrices[0]
        for matrix in matrices[1:]:
            if matrix is not previous and not same_entries(matrix, previous):
                union = union + _flags(matrix)
                previous = matrix
        self.flags = union
        self.indptr = union.indptr.astype(np.int64)
        self.columns = union.indices.astype(np.int32, copy=False).view(np.uint32)
        self.indices = (self.indptr, self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def contains(self, other: "Pattern") -> bool:
        """Whether every entry of ``other`` is one of these."""
        if self.flags.shape != other.flags.shape:
            return False
        return same_entries(self.flags, other.flags) or (self.flags + other.flags).nnz == len(self)

    def rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.uint32), np.diff(self.indptr))

    @cached_property
    def diagonal(self) -> Array:
        """The number of each row's diagonal entry, which must be there."""
        diagonal = np.flatnonzero(self.rows() == self.columns)
        assert len(diagonal) == self.flags.shape[0]
        return diagonal

    @cached_property
    def mirror(self) -> Array:
        """For each entry (i, j) of a symmetric pattern, the number of the entry (j, i)."""
        return self._numbered(0).tocsc().data

    @cached_property
    def sweep_order(self) -> Array:
        """An order of the rows of a symmetric pattern that gives the result of an ascending sweep.

        Neighbours are kept apart in it, so that the processor need not wait for the last row.
        Long rows stay as they are: they hide that wait, and are slow to fetch out of order.
        """
        size = len(self.diagonal)
        if len(self) > _SHORT_ROW * size:
            return np.arange(size, dtype=np.uint32)
        slots = np.empty(size, np.int64)
        _schedule(*self.indices, self.diagonal, np.arange(_SPACING * size + 1), slots)
        return np.argsort(slots).astype(np.uint32)

    def _numbered(self, first: int) -> Matrix:
        numbers = np.arange(first, first + len(self), dtype=np.uint32)
        return sp.csr_matrix((numbers, self.flags.indices, self.flags.indptr), self.flags.shape)

    def _spread(self, series: Sequence[Matrix]) -> list[Array]:
        """The values of each matrix on this pattern."""
        spread = []
        placed = None
        for matrix in series:
            if matrix.nnz == len(self):
                spread.append(matrix.data)
                continue
            if placed is None or not same_entries(matrix, placed):
                places = self._numbered(1).multiply(_flags(matrix)).data - 1
                placed = matrix
            data = np.zeros(len(self))
            data[places] = matrix.data
            spread.append(data)
        return spread

    def chunk_values(self, series: Sequence[Matrix], steps: Array, out: Array) -> None:
        """Set ``out``, which is ``[entry, lane]``, to the matrices of the given steps."""
        spread = self._spread([series[step] for step in steps])
        tile = np.empty((LANES, _TILE + LANES), out.dtype)  # rows that do not share cache sets
        for start in range(0, len(self), _TILE):
            target = out[start : start + _TILE]
            for lane, data in enumerate(spread):
                tile[lane, : len(target)] = data[start : start + _TILE]
            target[...] = tile[:, : len(target)].T

    def values(self, series: Sequence[Matrix], dtype: DTypeLike) -> list[Array]:
        """``[entry]`` for a single matrix, or else ``[entry, lane]`` for each chunk of steps."""
        if is_constant(series):
            return [np.ascontiguousarray(self._spread(series[:1])[0], dtype)]
        chunks = lane_steps(range(len(series)))
        packed = zeros((len(chunks), len(self), LANES), dtype)
        for values, steps in zip(packed, chunks, strict=True):
            self.chunk_values(series, steps, values)
        return list(packed)


def is_constant(series: Sequence[Matrix]) -> bool:
    """Whether one matrix serves all steps."""
    return all(matrix is series[0] for matrix in series)


def of_chunk(values: list[Array], chunk: int) -> Array:
    """The item for a chunk, from a list that has one for each chunk or one for all."""
    return values[chunk if len(values) > 1 else 0]
