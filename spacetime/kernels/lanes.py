"""The storage of a field over a run of time steps: ``[chunk, dof, lane]``.

Step ``k`` of the run is lane ``k % LANES`` of chunk ``k // LANES``, so one pass over a spatial
matrix serves a whole chunk in SIMD registers. Lanes past the last step hold zeros.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from spacetime.arrays import Array

LANES = 16
_CACHE_LINE = 64


def chunk_count(steps: int) -> int:
    return -(-steps // LANES)


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no row of lanes straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def zeros_like(vector: Array) -> Array:
    return zeros(vector.shape, vector.dtype)


def in_lanes(per_step: Array, dtype: DTypeLike) -> Array:
    """One number per step as ``[chunk, lane]``, padded with zeros."""
    padded = np.zeros(chunk_count(len(per_step)) * LANES, dtype)
    padded[: len(per_step)] = per_step
    return padded.reshape(-1, LANES)


def lane_steps(steps: range) -> Array:
    """The step of every ``[chunk, lane]``; padding repeats the last one."""
    lanes = steps.start + np.arange(chunk_count(len(steps)) * LANES)
    return np.minimum(lanes, steps.stop - 1).reshape(-1, LANES)


def step_view(fields: Array, step: int) -> Array:
    return fields[..., step // LANES, :, step % LANES]


def clear_padding(fields: Array, steps: int) -> None:
    if steps % LANES:
        fields[..., -1, :, steps % LANES :] = 0


def pack(by_step: Array, dtype: DTypeLike = np.float64) -> Array:
    """``[step, dof]`` to ``[chunk, dof, lane]``."""
    steps, dofs = by_step.shape
    field = zeros((chunk_count(steps), dofs, LANES), dtype)
    for chunk, values in enumerate(field):
        part = by_step[chunk * LANES : (chunk + 1) * LANES]
        values[:, : len(part)] = part.T
    return field


def unpack(field: Array, steps: int) -> Array:
    """``[chunk, dof, lane]`` to ``[step, dof]``."""
    return field.transpose(0, 2, 1).reshape(-1, field.shape[1])[:steps]
