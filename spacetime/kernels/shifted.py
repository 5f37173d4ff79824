"""Chebyshev iteration for a sparse matrix plus a diagonal that may differ between the lanes."""

from spacetime.arrays import Array
from spacetime.kernels.jit import kernel
from spacetime.kernels.simd import load, store
from spacetime.kernels.sparse import _row_sum


@kernel
def shifted_chebyshev_step(
    indptr: Array,
    columns: Array,
    values: Array,
    shift: Array,
    inverse_diagonal: Array,
    weights: Array,
    b: Array,
    x: Array,
    previous: Array,
) -> None:
    """``previous = w0 · x + w1 · previous + w2 · (b - (A + shift) x) / diagonal``."""
    for i in range(len(x)):
        own = load(x, i)
        image = _row_sum(indptr[i], indptr[i + 1], columns, values, x) + load(shift, i) * own
        row = load(weights, 0) * own + load(weights, 1) * load(previous, i)
        correction = load(inverse_diagonal, i) * (load(b, i) - image)
        store(previous, i, row + load(weights, 2) * correction)
