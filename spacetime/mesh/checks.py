"""Checks that the cells of a mesh can carry finite elements."""

import numpy as np

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.mesh.geometry import adjugate_and_determinant, jacobians
from spacetime.mesh.mesh import Mesh

# A volume below this share of the cube around the cell is lost in rounding.
FLAT_VOLUME = 1e-13
_BLOCK_CELLS = 1 << 14  # checked at once, to bound the memory


def place(corners: Array) -> str:
    """Return the centroid of a cell's corners as text for a message."""
    return "(" + ", ".join(f"{x:.6g}" for x in corners.mean(axis=0)) + ")"


def has_one_sign(determinants: Array, corners: Array) -> Array:
    """Return, for each cell, whether its ``determinants[cell, :]`` share a sign, clear of zero."""
    by_axis = np.ascontiguousarray(corners.T)  # NumPy is slow to reduce over short rows
    least = FLAT_VOLUME * np.ptp(by_axis, axis=1).max(axis=0)[:, None] ** len(by_axis)
    return (determinants > least).all(axis=1) | (determinants < -least).all(axis=1)


def check_cells(mesh: Mesh) -> None:
    """Raise InputError if a cell's Jacobian vanishes or changes sign at the quadrature points."""
    reference = mesh.shape.quadrature(2)[0]
    for start in range(0, len(mesh.cells), _BLOCK_CELLS):
        corners = mesh.points.take(mesh.cells[start : start + _BLOCK_CELLS], axis=0)
        determinants = adjugate_and_determinant(jacobians(mesh.shape, corners, reference))[1]
        is_sound = has_one_sign(determinants, corners)
        if not is_sound.all():
            raise InputError(f"the cell at {place(corners[np.argmin(is_sound)])} is flat or folded")
