"""Substitution with the factors of a sparse LU decomposition, and time stepping with them.

Both L and the transpose of U are stored as unit lower triangles, by columns. Consecutive columns
with one pattern form a supernode and share their row numbers, so most of the work is on dense
runs of values.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint64

from spacetime.arrays import Array
from spacetime.kernels.jit import compiled, kernel
from spacetime.kernels.simd import filled, load, store

_DENSE_WIDTH = 3  # columns from which a supernode repays gathering its rows


class Triangle(NamedTuple):
    """A unit lower triangular matrix by supernodes; the diagonal is stored but not read."""

    first_columns: Array  # of each supernode, and then the size
    row_starts: Array  # where the rows of each supernode begin
    rows: Array  # those of each supernode's first column
    value_starts: Array  # where the values of each column begin
    values: Array


@kernel
def _mark_supernodes(indptr: Array, rows: Array, is_first: Array) -> None:
    for column in range(1, len(indptr) - 1):
        start = indptr[column]
        length = indptr[column + 1] - start
        differs = start - indptr[column - 1] != length + 1
        entry = 0
        while entry < length and not differs:
            differs = rows[start + entry] != rows[start + entry - length]
            entry += 1
        is_first[column] = differs


def triangle(lower: sp.csc_matrix) -> Triangle:
    """Find the supernodes of a lower triangular matrix that has all its diagonal entries."""
    lower.sort_indices()
    indptr = lower.indptr.astype(np.int64)
    is_first = np.ones(len(indptr), bool)
    _mark_supernodes(indptr, lower.indices, is_first)
    first_columns = np.flatnonzero(is_first)
    lengths = np.diff(indptr)
    rows = lower.indices[np.repeat(is_first[:-1], lengths)].astype(np.uint32)
    row_starts = np.concatenate([[0], np.cumsum(lengths[first_columns[:-1]])])
    return Triangle(first_columns, row_starts, rows, indptr, lower.data)


class Factors(NamedTuple):
    """``A = R⁻¹ lower diagonal upperᵀ C⁻¹``, where R and Cᵀ each scale and permute."""

    row_order: Array
    row_scales: Array
    lower: Triangle
    inverse_diagonal: Array
    upper: Triangle
    column_scales: Array
    column_order: Array

    def transposed(self) -> "Factors":
        """The factors of the transpose, which share these arrays."""
        return Factors._make(reversed(self))

    def plain(self) -> tuple:
        """The same as plain tuples, which Numba takes from Python far faster."""
        return tuple(tuple(part) if isinstance(part, Triangle) else part for part in self)


@compiled
def _forward(lower: Triangle, x: Array, dense: Array) -> None:
    """Overwrite x with the solution for ``lower``."""
    first_columns, row_starts, rows, value_starts, values = lower
    for node in range(len(first_columns) - 1):
        first = uint64(first_columns[node])
        width = uint64(first_columns[node + 1]) - first
        start = uint64(row_starts[node])
        height = uint64(row_starts[node + 1]) - start
        if width < _DENSE_WIDTH:
            for k in range(width):
                p = uint64(value_starts[first + k]) - k
                known = load(x, first + k)
                for i in range(k + uint64(1), height):
                    row = rows[start + i]
                    store(x, row, load(x, row) - values[p + i] * known)
            continue
        for k in range(width):
            p = uint64(value_starts[first + k]) - k
            known = load(x, first + k)
            for i in range(k + uint64(1), width):
                store(x, first + i, load(x, first + i) - values[p + i] * known)
        for i in range(width, height):
            store(dense, i, load(x, rows[start + i]))
        for k in range(width):
            p = uint64(value_starts[first + k]) - k
            known = load(x, first + k)
            for i in range(width, height):
                store(dense, i, load(dense, i) - values[p + i] * known)
        for i in range(width, height):
            store(x, rows[start + i], load(dense, i))


@compiled
def _backward(lower: Triangle, x: Array, dense: Array) -> None:
    """Overwrite x with the solution for the transpose of ``lower``."""
    first_columns, row_starts, rows, value_starts, values = lower
    for node in range(len(first_columns) - 2, -1, -1):
        first = uint64(first_columns[node])
        width = uint64(first_columns[node + 1]) - first
        start = uint64(row_starts[node])
        height = uint64(row_starts[node + 1]) - start
        if width >= _DENSE_WIDTH:
            for i in range(width, height):
                store(dense, i, load(x, rows[start + i]))
        for done in range(width):
            k = width - uint64(1) - done
            p = uint64(value_starts[first + k]) - k
            total = filled(x, 0)
            if width < _DENSE_WIDTH:
                for i in range(k + uint64(1), height):
                    total += values[p + i] * load(x, rows[start + i])
            else:
                for i in range(k + uint64(1), width):
                    total += values[p + i] * load(x, first + i)
                for i in range(width, height):
                    total += values[p + i] * load(dense, i)
            store(x, first + k, load(x, first + k) - total)


@compiled
def _solve(factors: tuple, work: Array, b: Array, x: Array) -> None:
    row_order, row_scales, lower, inverse_diagonal, upper, column_scales, column_order = factors
    permuted = work[0]
    for i in range(len(b)):
        store(permuted, row_order[i], row_scales[i] * load(b, i))
    _forward(lower, permuted, work[1])
    for i in range(len(b)):
        store(permuted, i, inverse_diagonal[i] * load(permuted, i))
    _backward(upper, permuted, work[1])
    for i in range(len(b)):
        store(x, i, column_scales[i] * load(permuted, column_order[i]))


@kernel
def solve(factors: tuple, work: Array, b: Array, x: Array) -> None:
    """Set the chunk x, which may be b, to the solution for some ``Factors.plain()``.

    ``work`` is ``[2, dof, lane]``.
    """
    _solve(factors, work, b, x)


@kernel
def time_steps(
    factors: tuple,
    indptr: Array,
    columns: Array,
    values: Array,
    work: Array,
    state: Array,
    b: Array,
    x: Array,
    start: int,
    stop: int,
    direction: int,
) -> None:
    """For each lane of a range, solve ``A x = b + B state`` and let ``state`` become x.

    A is given by its factors and B in CSR form; ``work`` is ``[3, dof]``.
    """
    load_vector = work[2]
    for lane in range(start, stop, direction):
        for i in range(len(state)):
            total = b[i, lane]
            for p in range(uint64(indptr[i]), uint64(indptr[i + 1])):
                total += values[p] * state[columns[p]]
            load_vector[i] = total
        _solve(factors, work, load_vector, state)
        for i in range(len(state)):
            x[i, lane] = state[i]
