"""Vector updates and sums, each in one pass and without temporaries."""

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels.jit import kernel
from spacetime.kernels.lanes import LANES
from spacetime.kernels.simd import filled, lane_sum, load, store

_BLOCK = 128  # rows summed in the vectors' own precision before the sum moves to float64


def _lanes(vector: Array) -> int:
    return 1 if vector.shape[-1] == 1 or vector.size % LANES else LANES


def rows(vector: Array, lanes: int | None = None) -> Array:
    """A contiguous vector as ``[row, lane]``, sharing its memory."""
    assert vector.flags.c_contiguous
    return vector.reshape(-1, lanes or _lanes(vector))


def _flat(vector: Array) -> Array:
    assert vector.flags.c_contiguous
    return vector.reshape(-1)


@kernel
def _dot(weights: Array, x: Array, y: Array) -> float:
    total = 0.0
    count = len(weights) if len(weights) else len(x)
    for offset in range(0, len(x), count):
        for start in range(0, count, _BLOCK):
            partial = filled(x, 0)
            for i in range(start, min(start + _BLOCK, count)):
                term = load(x, offset + i) * load(y, offset + i)
                partial += load(weights, i) * term if len(weights) else term
            total += lane_sum(partial)
    return total


def dot(x: Array, y: Array, weights: Array | None = None) -> float:
    """The inner product of two vectors of one type, optionally with a weight for each dof."""
    if not x.size:
        return 0.0
    weights = np.empty(0, x.dtype) if weights is None else weights.astype(x.dtype, copy=False)
    lanes = _lanes(x)
    return _dot(weights, rows(x, lanes), rows(y, lanes))


@kernel
def _combine(scales: Array, x: Array, y: Array, out: Array) -> None:
    a = load(scales, 0)
    b = load(scales, 1)
    for i in range(len(out)):
        store(out, i, a * load(x, i) + b * load(y, i))


def combine(a: float | Array, x: Array, b: float | Array, y: Array, out: Array) -> None:
    """``out = a · x + b · y``; each scale is a number or has one value per lane."""
    lanes = _lanes(out)
    scales = np.empty((2, lanes), out.dtype)
    scales[0] = a
    scales[1] = b
    _combine(scales, rows(x, lanes), rows(y, lanes), rows(out, lanes))


@kernel
def _combine_three(scales: Array, x: Array, y: Array, z: Array, out: Array) -> None:
    a = load(scales, 0)
    b = load(scales, 1)
    c = load(scales, 2)
    for i in range(len(out)):
        store(out, i, a * load(x, i) + b * load(y, i) + c * load(z, i))


def combine_three(
    scales: tuple[float, float, float], x: Array, y: Array, z: Array, out: Array
) -> None:
    """``out = a · x + b · y + c · z``, where ``scales`` is ``(a, b, c)``."""
    lanes = _lanes(out)
    weights = np.array(scales, out.dtype)
    _combine_three(weights, rows(x, lanes), rows(y, lanes), rows(z, lanes), rows(out, lanes))


@kernel
def scale_rows(per_row: Array, x: Array, out: Array) -> None:
    """``out[i] = per_row[i] · x[i]`` on one chunk; ``per_row`` may have lanes too."""
    for i in range(len(out)):
        store(out, i, load(per_row, i) * load(x, i))


@kernel
def _advance(scales: Array, direction: Array, update: Array, scale: float, x: Array) -> None:
    a = scales[0]
    b = scales[1]
    for i in range(len(x)):
        update[i] = a * update[i] + b * direction[i]
        x[i] += scale * update[i]


def advance(a: float, update: Array, b: float, direction: Array, scale: float, x: Array) -> None:
    """``update = a · update + b · direction``, then ``x += scale · update`` in x's precision."""
    _advance(np.array((a, b), update.dtype), _flat(direction), _flat(update), scale, _flat(x))


@kernel
def _difference(scale: float, x: Array, y: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = scale * (x[i] - y[i])


def difference(scale: float, x: Array, y: Array, out: Array) -> None:
    """``out = scale · (x - y)``, where out may be less precise."""
    _difference(scale, _flat(x), _flat(y), _flat(out))


@kernel
def scatter_rows(x: Array, places: Array, scale: float, out: Array) -> None:
    """``out[places[i]] = scale · x[i]`` on one chunk."""
    factor = filled(x, scale)
    for i in range(len(x)):
        store(out, places[i], factor * load(x, i))


@kernel
def _move_lanes(
    source: Array, source_lane: int, target: Array, target_lane: int, weights: Array, add: bool
) -> None:
    count = np.uint64(len(weights))
    first = np.uint64(source_lane)
    second = np.uint64(target_lane)
    for i in range(len(source)):
        for lane in range(count):
            value = weights[lane] * source[i, first + lane]
            target[i, second + lane] = target[i, second + lane] + value if add else value


def _move_run(
    source: Array, source_lane: int, target: Array, target_lane: int, weights: Array, add: bool
) -> None:
    if source.dtype != target.dtype or source.shape != target.shape or source.shape[1] != LANES:
        _move_lanes(source, source_lane, target, target_lane, weights, add)
        return
    # Whole rows, read at an offset and masked, are several times faster. That would overrun the
    # ends of the source, so the first and last rows go lane by lane.
    for end in (slice(0, 1), slice(max(len(source) - 1, 1), None)):
        _move_lanes(source[end], source_lane, target[end], target_lane, weights, add)
    taken = np.zeros(LANES)
    kept = np.ones(LANES)
    taken[target_lane : target_lane + len(weights)] = weights
    kept[target_lane : target_lane + len(weights)] = add
    inner = target[1:-1]
    shifted = _flat(source)[LANES + source_lane - target_lane :][: inner.size]
    combine(taken, shifted, kept, inner, inner)


def move_steps(
    source: Array, source_step: int, target: Array, target_step: int, weights: Array, add: bool
) -> None:
    """Copy or add ``len(weights)`` weighted steps between ``[field, chunk, dof, lane]`` vectors.

    The two may differ in precision and in their number of lanes.
    """
    weights = weights.astype(target.dtype)
    done = 0
    while done < len(weights):
        from_chunk, from_lane = divmod(source_step + done, source.shape[-1])
        to_chunk, to_lane = divmod(target_step + done, target.shape[-1])
        run = weights[done : done + min(source.shape[-1] - from_lane, target.shape[-1] - to_lane)]
        for given, taking in zip(source, target, strict=True):
            _move_run(given[from_chunk], from_lane, taking[to_chunk], to_lane, run, add)
        done += len(run)
