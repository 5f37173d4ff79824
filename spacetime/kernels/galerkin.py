"""Kernels that set up multigrid levels, for a whole chunk of steps at once.

Values are ``[entry]`` if constant in time and ``[entry, lane]`` if not. The patterns are known
beforehand, and are passed as ``(indptr, columns)``.
"""

import math
from typing import Any

from numba import uint64

from spacetime.arrays import Array
from spacetime.kernels.jit import compiled, inlined, kernel
from spacetime.kernels.simd import (
    clip,
    delay_1,
    delay_2,
    delay_4,
    filled,
    flushed,
    load,
    store,
)
from spacetime.kernels.sparse import FACTORS

Indices = tuple[Array, Array]
_NEGLIGIBLE = 1e-12  # smaller powers would slow the sweeps down as subnormal numbers


@kernel
def sparse_product(
    left: Indices,
    left_values: Array,
    right: Indices,
    right_values: Array,
    pattern: Indices,
    places: Array,
    out: Array,
) -> None:
    """The values of ``left @ right`` on ``pattern``. ``places`` is scratch, one for each column."""
    zero = filled(out, 0)
    for i in range(len(left[0]) - 1):
        for p in range(uint64(pattern[0][i]), uint64(pattern[0][i + 1])):
            places[pattern[1][p]] = p
            store(out, p, zero)
        for p in range(uint64(left[0][i]), uint64(left[0][i + 1])):
            factor = load(left_values, p)
            k = left[1][p]
            for q in range(uint64(right[0][k]), uint64(right[0][k + uint64(1)])):
                place = places[right[1][q]]
                store(out, place, load(out, place) + factor * load(right_values, q))


@kernel
def upwind(pattern: Indices, diagonal: Array, mirror: Array, values: Array) -> None:
    """Add the least diffusion that lets no skew coupling outweigh its symmetric part.

    Galerkin coarsening turns upwinding into central differences, on which Gauss-Seidel diverges.
    """
    indptr, columns = pattern
    zero = filled(values, 0)
    for i in range(len(diagonal)):
        for p in range(diagonal[i] + 1, indptr[i + 1]):
            a = load(values, p)
            b = load(values, mirror[p])
            # The smaller of |a| and |b| if their signs differ, and zero if not.
            excess = clip(a, 0.0, clip(zero - b, 0.0, math.inf))
            excess += clip(b, 0.0, clip(zero - a, 0.0, math.inf))
            store(values, p, a - excess)
            store(values, mirror[p], b - excess)
            store(values, diagonal[i], load(values, diagonal[i]) + excess)
            other = diagonal[columns[p]]
            store(values, other, load(values, other) + excess)


@inlined
def _invert(block: Array, size: int) -> None:
    """Gauss-Jordan elimination in place, without pivoting."""
    for k in range(size):
        inverse = filled(block, 1) / load(block, k * size + k)
        store(block, k * size + k, 1.0)
        for j in range(size):
            store(block, k * size + j, inverse * load(block, k * size + j))
        for i in range(size):
            if i != k:
                factor = load(block, i * size + k)
                store(block, i * size + k, 0.0)
                for j in range(size):
                    change = factor * load(block, k * size + j)
                    store(block, i * size + j, load(block, i * size + j) - change)


@compiled
def _earlier(value: Any, distance: int, forward: bool) -> Any:
    # What wraps round the lanes is multiplied by zero in the sweeps.
    if distance == 1:
        return delay_1(value, value, forward)
    if distance == 2:
        return delay_2(value, value, forward)
    return delay_4(value, value, forward)


@kernel
def doubling_factors(
    pattern: Indices,
    now: Array,
    before: Array,
    forward: bool,
    size: int,
    is_inverted: bool,
    factors: Array,
) -> None:
    """Set what the sweeps need of each diagonal block: ``[block, factor, row, column]``, flat.

    ``factors`` comes in as zeros, but may already hold the inverse of each block of ``now``.
    """
    indptr, columns = pattern
    area = size * size
    for block in range((len(indptr) - 1) // size):
        start = block * FACTORS * area
        last = start + (FACTORS - 1) * area
        for a in range(size):
            for p in range(indptr[block * size + a], indptr[block * size + a + 1]):
                column = columns[p] - block * size
                if 0 <= column < size:
                    store(factors, last + a * size + column, load(before, p))
                    if not is_inverted:
                        store(factors, start + a * size + column, load(now, p))
        if not is_inverted:
            _invert(factors[start:], size)
        for stage in range(1, FACTORS - 1):
            left = start + (stage - 1) * area
            right = last if stage == 1 else left
            distance = 1 << max(stage - 2, 0)
            for a in range(size):
                for c in range(size):
                    total = filled(factors, 0)
                    for j in range(size):
                        earlier = _earlier(load(factors, right + j * size + c), distance, forward)
                        total += load(factors, left + a * size + j) * earlier
                    store(factors, left + area + a * size + c, flushed(total, _NEGLIGIBLE))
