"""Gauss-Seidel on the optimality system, for one node's state and adjoint over all steps at once.

A vector is ``[dof, chunk, field, lane]``, flattened to rows of lanes. Values that differ between
the steps are ``[entry, chunk, lane]``, flattened likewise. The diagonal blocks Q and -G come as

- ``scaled``: constant matrices with a weight for each step, as ``(indptr, columns, values,
  weights, fields)``. Row ``i · parts + part`` belongs to dof ``i`` and the field ``fields[part]``;
- ``varying``: ``(indptr, columns, values)``, with row ``2 i + field``.

``edges`` is ``[dof · 2 + field]``: what the steps beyond the slab add to the right side of its last
step (field 0) and of its first (field 1). ``last`` is 1 in the lane of the last step.
"""

from typing import Any

from numba import uint64

from spacetime.arrays import Array
from spacetime.kernels.jit import inlined, kernel
from spacetime.kernels.simd import (
    delay_1,
    delay_2,
    delay_4,
    delay_8,
    filled,
    flushed,
    leaving,
    load,
    prefetch,
    store,
)

FACTORS = 4  # of a node in a step: see ``factorise``
_AHEAD = 3  # dofs
_NEGLIGIBLE = 1e-9  # the squares of smaller factors would be slow, as subnormal numbers


@inlined
def _place(values: Array, entry: Any, chunks: Any, chunk: Any) -> Any:
    return entry * chunks + chunk if values.ndim > 1 else entry


@inlined
def _diagonal_blocks(scaled: Any, varying: Any, i: Any, chunks: Any, chunk: Any, x: Array) -> Any:
    """Q y and -G q in one row."""
    two = uint64(2)
    indptr, columns, values, weights, fields = scaled
    top = low = filled(x, 0)
    for part in range(len(fields)):
        row = i * uint64(len(fields)) + uint64(part)
        first = two * chunk + uint64(fields[part])
        total = filled(x, 0)
        for p in range(uint64(indptr[row]), uint64(indptr[row + uint64(1)])):
            total += values[p] * load(x, two * chunks * columns[p] + first)
        total = total * load(weights, uint64(part) * chunks + chunk)
        if fields[part]:
            low += total
        else:
            top += total
    starts, places, entries = varying
    middle = uint64(starts[two * i + uint64(1)])
    for p in range(uint64(starts[two * i]), middle):
        top += load(entries, p * chunks + chunk) * load(x, two * (chunks * places[p] + chunk))
    for p in range(middle, uint64(starts[two * i + two])):
        row = two * (chunks * places[p] + chunk) + uint64(1)
        low += load(entries, p * chunks + chunk) * load(x, row)
    return top, low


@inlined
def _residual(
    steps: Any,
    scaled: Any,
    varying: Any,
    i: Any,
    stop: Any,
    chunks: Any,
    edges: Array,
    last: Array,
    b: Array,
    x: Array,
    out: Array,
    first: Any,
) -> None:
    """Set the rows of ``out`` from ``first`` on to the residual of one dof, up to an entry of E."""
    indptr, _, columns, now, before, now_turned, before_turned = steps
    two = uint64(2)
    one = uint64(1)
    zero = filled(x, 0)
    carry = edges[two * i + one]
    earlier = zero
    pulled_earlier = zero
    for chunk in range(chunks):
        pushed = pulled = zero
        top, low = _diagonal_blocks(scaled, varying, i, chunks, chunk, x)
        for p in range(uint64(indptr[i]), uint64(stop)):
            row = two * (chunks * columns[p] + chunk)
            y = load(x, row)
            q = load(x, row + one)
            low += load(now, _place(now, p, chunks, chunk)) * y
            top += load(now_turned, _place(now, p, chunks, chunk)) * q
            pushed += load(before, _place(before, p, chunks, chunk)) * y
            pulled += load(before_turned, _place(before, p, chunks, chunk)) * q
        own = two * (i * chunks + chunk)
        row = first + two * chunk
        store(out, row + one, load(b, own + one) - low + delay_1(pushed, carry, True))
        carry = leaving(pushed, True)
        if chunk:
            store(out, row - two, earlier + delay_1(pulled_earlier, leaving(pulled, False), False))
        earlier = load(b, own) - top
        pulled_earlier = pulled
    earlier += delay_1(pulled_earlier, zero, False) + edges[two * i] * load(last, 0)
    store(out, first + two * (chunks - one), earlier)


@inlined
def _recurrence(factor: Any, term: Any, entering: Any, forward: bool, x: Array) -> Any:
    """``z[k] = factor[k] z[k - 1] + term[k]`` across the lanes, by recursive doubling."""
    zero = filled(x, 0)
    term += factor * delay_1(zero, entering, forward)
    if x.ndim > 1:
        term += factor * delay_1(term, zero, forward)
        factor = flushed(factor * delay_1(factor, zero, forward), _NEGLIGIBLE)
        term += factor * delay_2(term, zero, forward)
        factor = flushed(factor * delay_2(factor, zero, forward), _NEGLIGIBLE)
        term += factor * delay_4(term, zero, forward)
        term += factor * delay_4(factor, zero, forward) * delay_8(term, zero, forward)
    return term


@inlined
def _relax(factors: Array, i: Any, chunks: Any, work: Array, x: Array) -> None:
    """Add to one dof the solution of its own system for the residual in ``work``."""
    two = uint64(2)
    one = uint64(1)
    carry = leaving(filled(x, 0), True)
    for done in range(chunks):
        chunk = chunks - one - done
        f = uint64(FACTORS) * (i * chunks + chunk)
        entering = load(factors, f + uint64(3))
        passing = entering * load(factors, f)
        top = load(work, two * chunk)
        term = passing * top - entering * load(factors, f + two) * load(work, two * chunk + one)
        pull = _recurrence(passing, term, carry, False, x)
        store(work, two * chunk, top + delay_1(pull, carry, False))
        carry = leaving(pull, False)
    carry = leaving(filled(x, 0), True)
    for chunk in range(chunks):
        f = uint64(FACTORS) * (i * chunks + chunk)
        inverse = load(factors, f)
        entering = load(factors, f + uint64(3))
        top = load(work, two * chunk)
        low = load(work, two * chunk + one)
        y = load(factors, f + one) * top + inverse * low
        y = _recurrence(entering * inverse, y, carry, True, x)
        low += entering * delay_1(y, carry, True)
        carry = leaving(y, True)
        row = two * (i * chunks + chunk)
        store(x, row, load(x, row) + y)
        store(x, row + one, load(x, row + one) + inverse * top - load(factors, f + two) * low)


@inlined
def _fetch(array: Array, first: Any, stop: Any) -> None:
    for row in range(uint64(first), uint64(stop)):
        prefetch(array, row)


@kernel
def sweep(
    indptr: Array,
    stops: Array,
    columns: Array,
    now: Array,
    before: Array,
    now_turned: Array,
    before_turned: Array,
    scaled: tuple,
    varying: tuple,
    factors: Array,
    ascending: bool,
    edges: Array,
    last: Array,
    work: Array,
    b: Array,
    x: Array,
) -> None:
    """Relax every dof. Row ``i`` of E ends at ``stops[i]``, where x is zero beyond that."""
    steps = indptr, stops, columns, now, before, now_turned, before_turned
    chunks = uint64(len(work) // 2)
    size = len(stops)
    for position in range(size):
        i = uint64(position if ascending else size - 1 - position)
        if not ascending and i >= _AHEAD:  # the processor does not foresee this order by itself
            j = i - uint64(_AHEAD)
            width = uint64(len(work))
            far = width * columns[indptr[j]]
            _fetch(x, far, far + width)
            _fetch(b, j * width, j * width + width)
            _fetch(factors, uint64(2) * j * width, uint64(2) * (j * width + width))
            starts = varying[0]
            _fetch(
                varying[2],
                uint64(starts[j + j]) * chunks,
                uint64(starts[j + j + uint64(2)]) * chunks,
            )
        _residual(steps, scaled, varying, i, stops[i], chunks, edges, last, b, x, work, uint64(0))
        _relax(factors, i, chunks, work, x)


@kernel
def restricted_residual(
    indptr: Array,
    stops: Array,
    columns: Array,
    now: Array,
    before: Array,
    now_turned: Array,
    before_turned: Array,
    scaled: tuple,
    varying: tuple,
    prolongation: tuple,
    edges: Array,
    last: Array,
    work: Array,
    b: Array,
    x: Array,
    coarse: Array,
) -> None:
    """Add ``Pᵀ (b - A x)`` to a coarse vector."""
    steps = indptr, stops, columns, now, before, now_turned, before_turned
    width = uint64(len(work))
    chunks = width // uint64(2)
    starts, parents, shares = prolongation
    for position in range(len(stops)):
        i = uint64(position)
        _residual(steps, scaled, varying, i, stops[i], chunks, edges, last, b, x, work, uint64(0))
        for p in range(uint64(starts[i]), uint64(starts[i + uint64(1)])):
            first = width * parents[p]
            for row in range(width):
                store(coarse, first + row, load(coarse, first + row) + shares[p] * load(work, row))


@kernel
def add_prolonged(prolongation: tuple, coarse: Array, x: Array) -> None:
    """``x += P coarse``."""
    starts, parents, shares = prolongation
    width = uint64(len(x) // (len(starts) - 1))
    for position in range(len(starts) - 1):
        i = uint64(position)
        for row in range(width):
            total = load(x, i * width + row)
            for p in range(uint64(starts[i]), uint64(starts[i + uint64(1)])):
                total += shares[p] * load(coarse, width * parents[p] + row)
            store(x, i * width + row, total)


@kernel
def factorise(steps: int, factors: Array, lanes: int) -> None:
    """Eliminate each dof's steps from the last to the first, by a scalar Riccati recurrence.

    ``factors`` is flat, and comes in with the diagonals a, g, q and c of ``now``, G, Q and the
    ``before`` that enters the step. With q raised by the cost to go, the first three leave divided
    by ``a² + g q``. A negative q, from the curvature of a nonlinear equation, counts as zero.
    """
    chunks = (steps + lanes - 1) // lanes
    width = chunks * FACTORS * lanes
    for first in range(0, len(factors), width):
        cost = 0.0
        for step in range(chunks * lanes - 1, -1, -1):
            f = uint64(first + step // lanes * FACTORS * lanes + step % lanes)
            a = 1.0 * factors[f]
            g = 1.0 * factors[f + uint64(lanes)]
            q = max(factors[f + uint64(2 * lanes)], 0.0) + cost
            c = 1.0 * factors[f + uint64(3 * lanes)]
            inverse = 1 / (a * a + g * q) if step < steps else 0.0
            factors[f] = a * inverse
            factors[f + uint64(lanes)] = g * inverse
            factors[f + uint64(2 * lanes)] = q * inverse
            cost = c * c * q * inverse


@kernel
def interleave(size: int, lanes: int, scale: float, is_back: bool, fields: Array, x: Array) -> None:
    """Copy and scale flat ``[field, chunk, dof, lane]`` to a flat vector x, or back."""
    chunks = len(x) // (2 * size * lanes)
    for i in range(size):
        for chunk in range(chunks):
            for field in range(2):
                outer = uint64(((field * chunks + chunk) * size + i) * lanes)
                inner = uint64(((i * chunks + chunk) * 2 + field) * lanes)
                if is_back:
                    for lane in range(uint64(lanes)):
                        fields[outer + lane] = scale * x[inner + lane]
                else:
                    for lane in range(uint64(lanes)):
                        x[inner + lane] = scale * fields[outer + lane]
