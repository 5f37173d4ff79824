"""The maps from the reference cell to the cells of a mesh, and their Jacobians."""

import numpy as np

from spacetime.arrays import Array
from spacetime.mesh.shapes import Shape

# Corners this close to an affine image, relative to their coordinates, differ by rounding alone.
_AFFINE_TOLERANCE = 1e-14


def adjugate_and_determinant(J: Array) -> tuple[Array, Array]:
    """Return the adjugates and determinants of a stack of matrices of size 1, 2 or 3.

    Explicit formulas are used, since LAPACK's overhead would dominate at these sizes.
    """
    if J.shape[-1] == 1:
        adjugate = np.ones_like(J)
    elif J.shape[-1] == 2:
        adjugate = J[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
    else:
        adjugate = np.empty(J.shape, J.dtype)
        for a, b in np.ndindex(3, 3):
            entry = np.multiply(J[..., b - 2, a - 2], J[..., b - 1, a - 1], out=adjugate[..., a, b])
            entry -= J[..., b - 1, a - 2] * J[..., b - 2, a - 1]
    return adjugate, np.einsum("...a,...a->...", adjugate[..., 0, :], J[..., 0])


def are_affine(shape: Shape, corners: Array) -> bool:
    """Whether the maps of all these cells are affine, up to rounding."""
    nodes = shape.nodes(1)
    linear = np.column_stack([np.ones(len(nodes)), nodes])
    nonlinear = np.linalg.svd(linear)[0][:, linear.shape[1] :]
    deviation = np.abs(np.tensordot(corners, nonlinear, (1, 0))).max(initial=0)
    return bool(deviation <= _AFFINE_TOLERANCE * np.abs(corners).max())


def jacobians(shape: Shape, corners: Array, reference: Array) -> Array:
    """Return the Jacobians ``[cell, point, physical axis, reference axis]`` of some cells.

    ``corners`` is ``[cell, vertex, axis]``, and ``reference`` holds points of the reference cell.
    If all the cells are affine, the point axis of the result has length 1.
    """
    gradients = shape.basis(1, reference)[1]
    if are_affine(shape, corners):
        gradients = gradients[:1]
    return np.tensordot(corners, gradients, (1, 1)).transpose(0, 2, 1, 3)


def bent(shape: Shape, bulges: Array, reference: Array) -> Array:
    """Return what the ``bulges`` of curved cells add to their Jacobians."""
    return np.tensordot(bulges, shape.basis(2, reference)[1], (1, 1)).transpose(0, 2, 1, 3)
