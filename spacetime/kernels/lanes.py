"""The storage of a field over a run of time steps: ``[chunk, dof, lane]``.

Step ``k`` of the run is lane ``k % LANES`` of chunk ``k // LANES``, so one pass over a spatial
matrix serves a whole chunk in SIMD registers. Lanes past the last step hold zeros. A steady
problem has one step, and stores it in a single lane.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from spacetime.arrays import Array

LANES = 16
_CACHE_LINE = 64


def chunk_count(steps: int, lanes: int = LANES) -> int:
    """The number of chunks that hold so many steps."""
    return -(-steps // lanes)


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no row of lanes straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def zeros_like(vector: Array) -> Array:
    """Aligned zeros with the shape and type of ``vector``."""
    return zeros(vector.shape, vector.dtype)


def aligned_copy(values: Array, dtype: DTypeLike) -> Array:
    """A copy in the given precision that starts on a cache line."""
    other = zeros(values.shape, dtype)
    other[...] = values
    return other


class WorkArrays(dict[int, Array]):
    """Scratch space ``[*shape, lane]``, indexed by its number of lanes and made on first use."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self._shape = shape
        self._dtype = dtype

    def __missing__(self, lanes: int) -> Array:
        self[lanes] = zeros((*self._shape, lanes), self._dtype)
        return self[lanes]


def in_lanes(per_step: Array, dtype: DTypeLike, lanes: int = LANES) -> Array:
    """One number per step as ``[chunk, lane]``, padded with zeros."""
    padded = np.zeros(chunk_count(len(per_step), lanes) * lanes, dtype)
    padded[: len(per_step)] = per_step
    return padded.reshape(-1, lanes)


def lane_steps(steps: range, lanes: int = LANES) -> Array:
    """The step of every ``[chunk, lane]``; padding repeats the last one."""
    padded = steps.start + np.arange(chunk_count(len(steps), lanes) * lanes)
    return np.minimum(padded, steps.stop - 1).reshape(-1, lanes)


def step_view(fields: Array, step: int) -> Array:
    """One step of ``[..., chunk, dof, lane]`` as ``[..., dof]``, sharing its memory."""
    chunk, lane = divmod(step, fields.shape[-1])
    return fields[..., chunk, :, lane]


def clear_padding(fields: Array, steps: int) -> None:
    """Set the lanes past the last step to zero."""
    if used := steps % fields.shape[-1]:
        fields[..., -1, :, used:] = 0


def pack(by_step: Array, dtype: DTypeLike = np.float64, lanes: int = LANES) -> Array:
    """``[step, dof]`` to ``[chunk, dof, lane]``."""
    steps, dofs = by_step.shape
    field = zeros((chunk_count(steps, lanes), dofs, lanes), dtype)
    for chunk, values in enumerate(field):
        part = by_step[chunk * lanes : (chunk + 1) * lanes]
        values[:, : len(part)] = part.T
    return field


def unpack(field: Array, steps: int) -> Array:
    """``[chunk, dof, lane]`` to ``[step, dof]``."""
    chunks, dofs, lanes = field.shape
    by_step = field.transpose(0, 2, 1).reshape(chunks * lanes, dofs)[:steps]
    return by_step.copy() if lanes == 1 else by_step
