"""Products of a few dense modes ``[dof, mode]`` with fields ``[chunk, dof, lane]``.

BLAS would copy the modes again for every chunk, which takes longer than the arithmetic. The
kernels take four rows at once, and leave the last few to it.
"""

import numpy as np
from numba import uint64

from spacetime.arrays import Array
from spacetime.kernels.jit import kernel
from spacetime.kernels.lanes import LANES, zeros
from spacetime.kernels.simd import filled, load, store

_BLOCK = 128  # rows of the modes that stay in the cache for all chunks


@kernel
def _restrict(modes: Array, dofs: int, x: Array, out: Array) -> None:
    count = uint64(modes.shape[1])
    for start in range(0, dofs, _BLOCK):
        for chunk in range(len(x) // dofs):
            first = uint64(chunk) * count
            for i in range(start, min(start + _BLOCK, dofs - 3), 4):
                a = load(x, chunk * dofs + i)
                b = load(x, chunk * dofs + i + 1)
                c = load(x, chunk * dofs + i + 2)
                d = load(x, chunk * dofs + i + 3)
                for j in range(count):
                    total = load(out, first + j) + modes[i, j] * a + modes[i + 1, j] * b
                    store(out, first + j, total + modes[i + 2, j] * c + modes[i + 3, j] * d)


@kernel
def _prolong(modes: Array, dofs: int, coefficients: Array, x: Array) -> None:
    count = uint64(modes.shape[1])
    for start in range(0, dofs, _BLOCK):
        for chunk in range(len(x) // dofs):
            first = uint64(chunk) * count
            for i in range(start, min(start + _BLOCK, dofs - 3), 4):
                a = b = c = d = filled(x, 0)
                for j in range(count):
                    values = load(coefficients, first + j)
                    a += modes[i, j] * values
                    b += modes[i + 1, j] * values
                    c += modes[i + 2, j] * values
                    d += modes[i + 3, j] * values
                store(x, chunk * dofs + i, a)
                store(x, chunk * dofs + i + 1, b)
                store(x, chunk * dofs + i + 2, c)
                store(x, chunk * dofs + i + 3, d)


def _suits_kernels(modes: Array, field: Array) -> bool:
    is_plain = modes.flags.c_contiguous and field.flags.c_contiguous and modes.size > 0
    return is_plain and field.shape[-1] == LANES and modes.dtype == field.dtype


def restrict(modes: Array, field: Array) -> Array:
    """The inner products of each step with the modes, as ``[chunk, mode, lane]``."""
    if not _suits_kernels(modes, field):
        return modes.T @ field
    dofs = len(modes)
    out = zeros((len(field), modes.shape[1], LANES), field.dtype)
    _restrict(modes, dofs, field.reshape(-1, LANES), out.reshape(-1, LANES))
    rest = dofs - dofs % 4
    out += modes[rest:].T @ field[:, rest:]
    return out


def prolong(modes: Array, coefficients: Array, field: Array) -> None:
    """Set a field to the combinations ``[chunk, mode, lane]`` of the modes."""
    dofs = len(modes)
    rest = 0
    if _suits_kernels(modes, field):
        given = np.ascontiguousarray(coefficients, field.dtype)
        _prolong(modes, dofs, given.reshape(-1, LANES), field.reshape(-1, LANES))
        rest = dofs - dofs % 4
    np.matmul(modes[rest:], coefficients, out=field[:, rest:])
