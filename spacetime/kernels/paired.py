"""Both rows of a KKT matrix in one pass, where all its blocks share one symmetric pattern."""

from numba import uint64

from spacetime.arrays import Array
from spacetime.kernels.jit import kernel
from spacetime.kernels.lanes import LANES
from spacetime.kernels.simd import delay_1, filled, leaving, load, store


@kernel
def paired_product(
    indptr: Array,
    columns: Array,
    now: Array,
    before: Array,
    ratio: Array,
    mass: Array,
    weights: Array,
    carry: Array,
    y: Array,
    q: Array,
    earlier: Array,
    first: Array,
    second: Array,
) -> None:
    """``first = weights[0] · M y + Eᵀ q`` and ``second = E y - weights[1] · M q`` on one chunk.

    Chunks go forward in time, so the last step of ``first`` is completed only with the next one.
    ``earlier`` is ``first`` of the chunk before, or empty. ``ratio`` is empty too, unless
    ``before`` is that multiple of M, which saves a third of the work.
    """
    zero = filled(y, 0)
    observed = load(weights, 0)
    gained = load(weights, 1)
    for i in range(len(y)):
        now_y = now_q = before_y = before_q = mass_y = mass_q = zero
        entries = range(uint64(indptr[i]), uint64(indptr[i + 1]))
        if len(ratio):
            for p in entries:
                state = load(y, columns[p])
                adjoint = load(q, columns[p])
                now_y += now[p] * state
                now_q += now[p] * adjoint
                mass_y += mass[p] * state
                mass_q += mass[p] * adjoint
            before_y = ratio[0] * mass_y
            before_q = ratio[0] * mass_q
        else:
            for p in entries:
                state = load(y, columns[p])
                adjoint = load(q, columns[p])
                now_y += now[p] * state
                now_q += now[p] * adjoint
                before_y += before[p] * state
                before_q += before[p] * adjoint
                mass_y += mass[p] * state
                mass_q += mass[p] * adjoint
        store(first, i, now_q - delay_1(before_q, zero, False) + observed * mass_y)
        store(second, i, now_y - delay_1(before_y, load(carry, i), True) - gained * mass_q)
        carry[i] = leaving(before_y, True)
        if len(earlier):
            earlier[i, LANES - 1] -= leaving(before_q, False)
