"""Finite element functions at arbitrary points."""

from itertools import chain

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from spacetime.arrays import Array, Matrix
from spacetime.fem.quadrature import adjugate_and_determinant
from spacetime.fem.space import Space
from spacetime.mesh.mesh import Mesh


def _candidates(mesh: Mesh, points: Array, slack: float) -> tuple[Array, Array]:
    """Pairs of a cell and a point in its bounding box, widened by ``slack`` of its size."""
    corners = mesh.points[mesh.cells]
    low, high = corners.min(axis=1), corners.max(axis=1)
    centres, reach = (low + high) / 2, (high - low) * (0.5 + slack)
    near = np.flatnonzero(
        ((centres + reach >= points.min(0)) & (centres - reach <= points.max(0))).all(1)
    )
    found = cKDTree(points).query_ball_point(centres[near], reach[near].max(axis=1), p=np.inf)
    cells = np.repeat(near, [*map(len, found)])
    which = np.fromiter(chain.from_iterable(found), int, len(cells))
    inside = (np.abs(points[which] - centres[cells]) <= reach[cells]).all(axis=1)
    return cells[inside], which[inside]


def _reference_points(mesh: Mesh, cells: Array, points: Array) -> Array:
    corners, shape = mesh.points[mesh.cells[cells]], mesh.shape
    reference = np.tile(shape.nodes(1).mean(axis=0), (len(cells), 1))
    for _ in range(1 if shape.is_simplex else 12):
        values, gradients = shape.basis(1, reference)
        adjugate, determinant = adjugate_and_determinant(corners.swapaxes(1, 2) @ gradients)
        miss = points - np.einsum("cv,cvd->cd", values, corners)
        with np.errstate(all="ignore"):
            step = np.nan_to_num((adjugate @ miss[..., None])[..., 0] / determinant[:, None])
        reference = np.clip(reference + step, -1, 2)
        if np.abs(step[(reference > -1).all(1) & (reference < 2).all(1)]).max(initial=0) < 1e-12:
            break
    return reference


def sampling_matrix(space: Space, points: Array, slack: float = 1e-9) -> tuple[Matrix, Array]:
    """The matrix that evaluates a function at the points, and which of them lie in the mesh.

    A point outside by at most ``slack`` of a cell counts as inside. The others get zero.
    """
    mesh = space.mesh
    cells, which = _candidates(mesh, points, slack)
    if not len(cells):
        return sp.csr_matrix((len(points), space.size)), np.zeros(len(points), bool)
    reference = _reference_points(mesh, cells, points[which])
    far_side = reference.sum(axis=1) if mesh.shape.is_simplex else reference.max(axis=1)
    outside = np.maximum(-reference.min(axis=1), far_side - 1)
    order = np.lexsort((outside, which))
    best = order[np.unique(which[order], return_index=True)[1]]
    best = best[outside[best] <= slack]
    is_found = np.isin(np.arange(len(points)), which[best])
    if not len(best):
        return sp.csr_matrix((len(points), space.size)), is_found
    values, dofs = mesh.shape.basis(space.degree, reference[best])[0], space.dofs[cells[best]]
    entries = values.ravel(), (np.repeat(which[best], dofs.shape[1]), dofs.ravel())
    return sp.csr_matrix(entries, (len(points), space.size)), is_found
