"""Sparse products and Gauss-Seidel sweeps over one chunk of time steps.

A step operator maps x to ``now x[k] - before x[k - 1]`` (``k + 1`` when time runs backward).
Both matrices share one pattern, of which row ``i`` uses ``starts[i]:stops[i]``. Values are
``[entry]`` if constant in time and ``[entry, lane]`` if not. ``carry[i]`` passes ``before x`` from
the last step of a chunk to the first of the next.
"""

from typing import Any

from numba import uint64

from spacetime.arrays import Array
from spacetime.kernels.jit import inlined, kernel
from spacetime.kernels.simd import (
    clip,
    delay_1,
    delay_2,
    delay_4,
    delay_8,
    filled,
    leaving,
    load,
    store,
)

FACTORS = 6  # per diagonal block: the inverse of now, four powers of inverse · before, and before


@inlined
def row_sum(start: int, stop: int, columns: Array, values: Array, x: Array) -> Any:
    """The sum of some entries of a row, each times its row of x."""
    # Independent sums hide the latency of the multiply-adds.
    a = b = c = filled(x, 0)
    p = uint64(start)
    end = uint64(stop)
    while p + uint64(2) < end:
        q = p + uint64(1)
        r = p + uint64(2)
        a += load(values, p) * load(x, columns[p])
        b += load(values, q) * load(x, columns[q])
        c += load(values, r) * load(x, columns[r])
        p += uint64(3)
    while p < end:
        a += load(values, p) * load(x, columns[p])
        p += uint64(1)
    return a + b + c


@inlined
def _row_sums(start: int, stop: int, columns: Array, now: Array, before: Array, x: Array) -> Any:
    now_a = now_b = before_a = before_b = filled(x, 0)
    p = uint64(start)
    end = uint64(stop)
    while p + uint64(1) < end:
        q = p + uint64(1)
        first = load(x, columns[p])
        second = load(x, columns[q])
        now_a += load(now, p) * first
        before_a += load(before, p) * first
        now_b += load(now, q) * second
        before_b += load(before, q) * second
        p += uint64(2)
    if p < end:
        first = load(x, columns[p])
        now_a += load(now, p) * first
        before_a += load(before, p) * first
    return now_a + now_b, before_a + before_b


@kernel
def product(
    indptr: Array, columns: Array, values: Array, x: Array, scale: Array, base: Array, out: Array
) -> None:
    """``out = base + scale · (A x)``, with one scale per lane; an empty ``base`` is zero."""
    factor = load(scale, 0)
    for i in range(len(out)):
        row = factor * row_sum(indptr[i], indptr[i + 1], columns, values, x)
        store(out, i, load(base, i) + row if len(base) else row)


@kernel
def step_product(
    starts: Array,
    stops: Array,
    columns: Array,
    now: Array,
    before: Array,
    forward: bool,
    carry: Array,
    x: Array,
    sign: float,
    base: Array,
    out: Array,
) -> None:
    """``out = base + sign · (step operator x)``; an empty ``base`` is zero."""
    factor = filled(x, sign)
    for i in range(len(out)):
        current, passed_on = _row_sums(starts[i], stops[i], columns, now, before, x)
        row = factor * (current - delay_1(passed_on, load(carry, i), forward))
        carry[i] = leaving(passed_on, forward)
        store(out, i, load(base, i) + row if len(base) else row)


@inlined
def _relax(
    i: int,
    sums: Any,
    forward: bool,
    carry: Array,
    factors: Array,
    from_zero: bool,
    b: Array,
    x: Array,
) -> None:
    """Solve the recurrence in time of one dof, by recursive doubling across the lanes."""
    current, passed_on = sums
    zero = filled(x, 0)
    f = i * uint64(FACTORS)
    change = load(b, i) - current + delay_1(passed_on, load(carry, i), forward)
    change = load(factors, f) * change
    if x.ndim > 1:
        change += load(factors, f + uint64(1)) * delay_1(change, zero, forward)
        change += load(factors, f + uint64(2)) * delay_2(change, zero, forward)
        change += load(factors, f + uint64(3)) * delay_4(change, zero, forward)
        change += load(factors, f + uint64(4)) * delay_8(change, zero, forward)
    store(x, i, change if from_zero else load(x, i) + change)
    carry[i] = leaving(passed_on + load(factors, f + uint64(5)) * change, forward)


@kernel
def point_sweep(
    starts: Array,
    stops: Array,
    columns: Array,
    now: Array,
    before: Array,
    forward: bool,
    carry: Array,
    factors: Array,
    order: Array,
    from_zero: bool,
    b: Array,
    x: Array,
) -> None:
    """Relax each dof over all the steps at once: in ``order`` from zero, or else in its reverse."""
    rows = len(x)
    for position in range(rows):
        i = uint64(order[position if from_zero else rows - 1 - position])
        sums = _row_sums(starts[i], stops[i], columns, now, before, x)
        _relax(i, sums, forward, carry, factors, from_zero, b, x)


@kernel
def first_sweep(
    starts: Array,
    stops: Array,
    columns: Array,
    now: Array,
    before: Array,
    forward: bool,
    carry: Array,
    residual_carry: Array,
    factors: Array,
    diagonal: Array,
    b: Array,
    x: Array,
    residual: Array,
) -> None:
    """An ascending sweep from zero, and its residual.

    The sweep needs only the lower triangle and the residual the upper. A row's residual follows
    as soon as its neighbours are known, while the row is still in the cache.
    """
    k = uint64(0)
    for row in range(len(x)):
        i = uint64(row)
        sums = _row_sums(starts[i], diagonal[i], columns, now, before, x)
        _relax(i, sums, forward, carry, factors, True, b, x)
        while k <= i and columns[uint64(stops[k] - 1)] <= i:
            current, passed_on = _row_sums(diagonal[k] + 1, stops[k], columns, now, before, x)
            store(residual, k, delay_1(passed_on, load(residual_carry, k), forward) - current)
            residual_carry[k] = leaving(passed_on, forward)
            k += uint64(1)


@kernel
def listed_sweeps(
    starts: Array,
    stops: Array,
    columns: Array,
    now: Array,
    before: Array,
    forward: bool,
    carries: Array,
    factors: Array,
    order: Array,
    b: Array,
    x: Array,
) -> None:
    """The same on some dofs in the given order, once for each of the ``carries``."""
    for sweep in range(len(carries) // len(x)):
        carry = carries[sweep * len(x) : (sweep + 1) * len(x)]
        for row in order:
            i = uint64(row)
            sums = _row_sums(starts[i], stops[i], columns, now, before, x)
            _relax(i, sums, forward, carry, factors, False, b, x)


@inlined
def _dense_row(factors: Array, start: int, size: int, x: Array) -> Any:
    total = filled(x, 0)
    for j in range(size):
        total += load(factors, start + j) * load(x, j)
    return total


@kernel
def block_sweep(
    starts: Array,
    stops: Array,
    columns: Array,
    now: Array,
    before: Array,
    forward: bool,
    carry: Array,
    factors: Array,
    order: Array,
    work: Array,
    b: Array,
    x: Array,
) -> None:
    """As ``point_sweep``, for blocks of consecutive dofs taken in the given order.

    ``work`` is ``[3, block size, lane]``.
    """
    zero = filled(x, 0)
    size = work.shape[1]
    given = work[0]
    change = work[1]
    passing = work[2]
    for block in order:
        for a in range(size):
            i = block * size + a
            current, passed_on = _row_sums(starts[i], stops[i], columns, now, before, x)
            store(given, a, load(b, i) - current + delay_1(passed_on, load(carry, i), forward))
            store(passing, a, passed_on)
        f = block * FACTORS * size * size
        for a in range(size):
            store(change, a, _dense_row(factors, f + a * size, size, given))
        for stage in range(1, FACTORS - 1 if x.ndim > 1 else 1):
            for a in range(size):
                value = load(change, a)
                if stage == 1:
                    value = delay_1(value, zero, forward)
                elif stage == 2:
                    value = delay_2(value, zero, forward)
                elif stage == 3:
                    value = delay_4(value, zero, forward)
                else:
                    value = delay_8(value, zero, forward)
                store(given, a, value)
            for a in range(size):
                row = _dense_row(factors, f + (stage * size + a) * size, size, given)
                store(change, a, load(change, a) + row)
        for a in range(size):
            i = block * size + a
            store(x, i, load(x, i) + load(change, a))
            row = _dense_row(factors, f + ((FACTORS - 1) * size + a) * size, size, change)
            carry[i] = leaving(load(passing, a) + row, forward)


@kernel
def chebyshev_step(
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
    """``previous = w0 · x + w1 · previous + w2 · (b - (A + shift) x) / diagonal``.

    The diagonal ``shift`` may differ between the lanes, and an empty one is zero.
    """
    for i in range(len(x)):
        residual = load(b, i) - row_sum(indptr[i], indptr[i + 1], columns, values, x)
        if len(shift):
            residual -= load(shift, i) * load(x, i)
        row = load(weights, 0) * load(x, i) + load(weights, 1) * load(previous, i)
        store(previous, i, row + load(weights, 2) * load(inverse_diagonal, i) * residual)


@kernel
def projected_sweep(
    indptr: Array,
    columns: Array,
    values: Array,
    inverse_diagonal: Array,
    lower: Array,
    upper: Array,
    b: Array,
    x: Array,
    change: Array,
) -> None:
    """One Gauss-Seidel sweep for ``A x = b`` that keeps x within bounds."""
    for i in range(len(x)):
        residual = load(b, i) - row_sum(indptr[i], indptr[i + 1], columns, values, x)
        old = load(x, i)
        new = clip(old + load(inverse_diagonal, i) * residual, load(lower, i), load(upper, i))
        store(x, i, new)
        store(change, i, new - old)
