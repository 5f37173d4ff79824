"""Incomplete Cholesky factors L D Lᵀ without fill, and substitution with them on a chunk.

They are stored on the matrix's own sorted, symmetric pattern: L left of the diagonal, the inverse
of D on it, and Lᵀ right of it.
"""

from numba import uint64

from spacetime.arrays import Array
from spacetime.kernels.jit import kernel
from spacetime.kernels.simd import load, store
from spacetime.kernels.sparse import row_sum


@kernel
def factorise(
    indptr: Array, columns: Array, diagonal: Array, mirror: Array, row: Array, values: Array
) -> bool:
    """Overwrite the values with the factors, unless a pivot is not positive.

    ``row`` is zeros, one for each column.
    """
    for i in range(len(diagonal)):
        pivot = values[diagonal[i]]
        for p in range(indptr[i], diagonal[i]):
            j = columns[p]
            entry = values[p]
            for q in range(indptr[j], diagonal[j]):
                entry -= values[q] * row[columns[q]]
            row[j] = entry
            values[p] = values[mirror[p]] = entry * values[diagonal[j]]
            pivot -= entry * values[p]
        if not pivot > 0:
            return False
        values[diagonal[i]] = 1 / pivot
        for p in range(indptr[i], diagonal[i]):
            row[columns[p]] = 0
    return True


@kernel
def substitute(
    indptr: Array, columns: Array, diagonal: Array, values: Array, order: Array, b: Array, x: Array
) -> None:
    """Set the chunk x, which may be b, to the solution with the factors."""
    for row in order:
        i = uint64(row)
        store(x, i, load(b, i) - row_sum(indptr[i], diagonal[i], columns, values, x))
    for position in range(len(x)):
        i = uint64(order[len(x) - 1 - position])
        later = row_sum(diagonal[i] + 1, indptr[i + uint64(1)], columns, values, x)
        store(x, i, values[diagonal[i]] * load(x, i) - later)
