"""Finite element functions at arbitrary points."""

from itertools import chain

import numpy as np
import scipy  # which loads scipy.spatial on first use
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.fem.space import Space
from spacetime.fem.wall import feet_on_wall
from spacetime.mesh.geometry import adjugate_and_determinant
from spacetime.mesh.mesh import Mesh

_NEWTON_STEPS = 12  # ample for a point in a convex cell, where convergence is quadratic
_NEWTON_TOLERANCE = 1e-12  # on the step, in reference coordinates
# Iterates stay within one cell of the reference cell; a point beyond that is simply outside.
_LOWEST = -1
_HIGHEST = 2
_ROUNDING_SLACK = 1e-9  # keeps a point on the boundary inside, though its coordinates are rounded
_TYPED_SLACK = 1e-3  # of a cell, for coordinates that were typed or stored with few digits
_WARP_SLACK = 0.25  # of a cell: a warped face lies beside the two triangles that stand for it


def _candidates(mesh: Mesh, points: Array, slack: float) -> tuple[Array, Array]:
    """Return pairs of a cell and a point in its bounding box, widened by ``slack`` of its size."""
    corners = mesh.points[mesh.cells]
    if mesh.bulges is not None:  # twice the bulge encloses a parabola
        corners = mesh.shape.vertex_weights(2) @ corners + 2 * mesh.bulges
    low = corners.min(axis=1)
    high = corners.max(axis=1)
    centres = (low + high) / 2
    reach = (high - low) * (0.5 + slack)
    overlaps = (centres + reach >= points.min(axis=0)) & (centres - reach <= points.max(axis=0))
    near = np.flatnonzero(overlaps.all(axis=1))
    found = scipy.spatial.cKDTree(points).query_ball_point(
        centres[near], reach[near].max(axis=1), p=np.inf
    )
    cells = np.repeat(near, [*map(len, found)])
    which = np.fromiter(chain.from_iterable(found), int, len(cells))
    inside = (np.abs(points[which] - centres[cells]) <= reach[cells]).all(axis=1)
    return cells[inside], which[inside]


def _reference_points(mesh: Mesh, cells: Array, points: Array) -> Array:
    """Return the reference coordinates of each point in its cell, by Newton's method."""
    corners = mesh.points[mesh.cells[cells]]
    shape = mesh.shape
    reference = np.tile(shape.nodes(1).mean(axis=0), (len(cells), 1))
    degree = 1
    if mesh.bulges is not None:
        degree = 2
        corners = shape.vertex_weights(2) @ corners + mesh.bulges[cells]
    for _ in range(1 if shape.is_simplex and degree == 1 else _NEWTON_STEPS):
        values, gradients = shape.basis(degree, reference)
        adjugate, determinant = adjugate_and_determinant(corners.swapaxes(1, 2) @ gradients)
        miss = points - np.einsum("cv,cvd->cd", values, corners)
        with np.errstate(all="ignore"):
            step = np.nan_to_num((adjugate @ miss[..., None])[..., 0] / determinant[:, None])
        reference = np.clip(reference + step, _LOWEST, _HIGHEST)
        is_free = ((reference > _LOWEST) & (reference < _HIGHEST)).all(axis=1)
        if np.abs(step[is_free]).max(initial=0) < _NEWTON_TOLERANCE:
            break
    return reference


def sampling_matrix(
    space: Space, points: Array, slack: float = _ROUNDING_SLACK
) -> tuple[Matrix, Array]:
    """Return the matrix that evaluates a function at the points, and which lie in the mesh.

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
    values = mesh.shape.basis(space.degree, reference[best])[0]
    dofs = space.dofs[cells[best]]
    rows = np.repeat(which[best], dofs.shape[1])
    entries = (values.ravel(), (rows, dofs.ravel()))
    return sp.csr_matrix(entries, (len(points), space.size)), is_found


def sampling_up_to_wall(
    space: Space, points: Array, own_mesh: Mesh | None = None, only_from_wall: bool = False
) -> tuple[Matrix, Array, Array]:
    """Return a sampling matrix, which points lie in the domain, and how far each was moved.

    A point between the mesh and the curved wall that it approximates is moved to the nearest
    point of the boundary. ``own_mesh`` is the mesh that the points belong to, whose facets may
    cut across a concave wall. With ``only_from_wall`` only points of its boundary are moved.
    """
    matrix, is_found = sampling_matrix(space, points, _TYPED_SLACK)
    moves = np.zeros(len(points))
    outside = np.flatnonzero(~is_found)
    if not len(outside):
        return matrix, is_found, moves
    feet = feet_on_wall(space.mesh, points[outside])
    reach = feet.bulge
    if own_mesh is not None:
        own = feet_on_wall(own_mesh, points[outside])
        reach = reach + np.where(own.distances <= own.hollow, own.hollow, 0)
        if only_from_wall:
            reach = np.where(own.distances <= np.maximum(own.bulge, own.hollow), reach, 0)
    is_near = feet.distances <= reach
    if not is_near.any():
        return matrix, is_found, moves
    moved = outside[is_near]
    on_wall, is_found[moved] = sampling_matrix(space, feet.points[is_near], _WARP_SLACK)
    moves[moved] = feet.distances[is_near]
    places = (np.ones(len(moved)), (moved, np.arange(len(moved))))
    return matrix + sp.csr_matrix(places, (len(points), len(moved))) @ on_wall, is_found, moves
