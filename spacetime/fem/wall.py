"""The boundary of a mesh as a stand-in for a curved wall, which passes a little beside it."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy  # which loads scipy.spatial on first use
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from spacetime.arrays import Array
from spacetime.mesh.mesh import Mesh, number_sets

_FLAT = 1e-4  # radians between facets; less than this comes from rounded coordinates
_CORNER = np.radians(50)  # a sharper bend is a corner; a circle of eight edges is still a curve
# An arc leaves its chord by a quarter of the height of the next chord's middle over that chord,
# and a sphere leaves a triangle by the whole height. The rest is a margin for uneven facets.
_GAP_PER_HEIGHT = {2: 0.75, 3: 1.5}
_WIDEST_GAP = 0.5  # of a facet, so that a kink between two long, flat walls is no wide curve
_CANDIDATES = 32  # facets tried for each point, by the distance of their centres
_CHUNK = 4096  # points at a time, to bound the memory


@dataclass(frozen=True)
class Feet:
    """For each of some points, the nearest point of the boundary and the curve's reach there."""

    points: Array
    distances: Array  # infinite for a point that is several facets away
    bulge: Array  # how far a convex wall may pass outside the mesh
    hollow: Array  # how far a concave wall may pass inside it


def _simplices(mesh: Mesh) -> tuple[Array, Array, Array]:
    """Return points, the boundary as segments or triangles, and a point inside each one's cell."""
    # The cells of a stored discontinuous field have vertices of their own.
    points, merged = np.unique(mesh.points, axis=0, return_inverse=True)
    cells = merged.ravel()[mesh.cells]
    boundary = Mesh(mesh.shape, points, cells).boundary
    facets = boundary.vertices
    inner = points[cells[boundary.cells]].mean(axis=1)
    if facets.shape[1] == 4:
        return points, np.r_[facets[:, :3], facets[:, [0, 2, 3]]], np.r_[inner, inner]
    return points, facets, inner


def _normals(corners: Array, inner: Array) -> Array:
    """Return outward normals, whose lengths are in proportion to the facets' measures."""
    edges = corners[:, 1:] - corners[:, :1]
    is_plane = corners.shape[2] == 2
    normals = edges[:, 0, ::-1] * [1, -1] if is_plane else np.cross(edges[:, 0], edges[:, 1])
    return normals * np.sign(np.vecdot(normals, corners[:, 0] - inner))[:, None]


def _neighbours(facets: Array) -> tuple[Array, Array]:
    """Return the pairs of segments that share a vertex, or of triangles that share an edge."""
    count = facets.shape[1]
    ridges = facets[:, list(combinations(range(count), count - 1))].reshape(-1, count - 1)
    keys = number_sets(ridges)
    order = np.argsort(keys)
    is_twin = keys[order[1:]] == keys[order[:-1]]
    return order[:-1][is_twin] // count, order[1:][is_twin] // count


def _gaps(corners: Array, facets: Array, inner: Array) -> tuple[Array, Array]:
    """Return the bulge and the hollow of each facet, from the bends to its neighbours."""
    normals = _normals(corners, inner)
    measures = np.linalg.norm(normals, axis=1)
    normals = normals / measures[:, None]
    first, second = _neighbours(facets)
    angles = np.arccos(np.vecdot(normals[first], normals[second]).clip(-1, 1))
    # Refinement splits a chord and comes no nearer to the curve, so flat patches count as one.
    is_flat = angles < _FLAT
    links = (np.ones(is_flat.sum()), (first[is_flat], second[is_flat]))
    count, patch = connected_components(sp.coo_matrix(links, (len(facets),) * 2), directed=False)
    centres = np.zeros((count, corners.shape[2]))
    np.add.at(centres, patch, corners.mean(axis=1) * measures[:, None])
    centres /= np.bincount(patch, measures)[:, None]
    is_curve = ~is_flat & (angles < _CORNER)
    first = first[is_curve]
    second = second[is_curve]
    across = centres[patch[second]] - centres[patch[first]]
    rise = np.vecdot(normals[first], across)
    heights = np.minimum(np.abs(rise), np.abs(np.vecdot(normals[second], across)))
    gaps = np.zeros((2, count))
    for side in (first, second):
        np.maximum.at(gaps, ((rise > 0).astype(int), patch[side]), heights)
    gaps *= _GAP_PER_HEIGHT[corners.shape[2]]
    return gaps[0, patch], gaps[1, patch]


def _nearest_on(corners: Array, points: Array) -> Array:
    """Return the point of each segment or triangle that is nearest to its own point."""
    origins = corners[:, 0]
    edges = corners[:, 1:] - origins[:, None]
    if corners.shape[1] == 2:
        edge = edges[:, 0]
        share = np.vecdot(points - origins, edge) / np.vecdot(edge, edge)
        return origins + share.clip(0, 1)[:, None] * edge
    sides = np.array([_nearest_on(corners[:, pair], points) for pair in combinations(range(3), 2)])
    best = np.linalg.norm(sides - points, axis=2).argmin(axis=0)
    shares = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ (points - origins)[..., None])
    is_over = (shares.min(axis=(1, 2)) >= 0) & (shares.sum(axis=(1, 2)) <= 1)
    projected = origins + (shares * edges).sum(axis=1)
    return np.where(is_over[:, None], projected, sides[best, np.arange(len(points))])


def feet_on_wall(mesh: Mesh, points: Array) -> Feet:
    """Return the nearest points of the boundary, and how far a curved wall may be from them.

    Bulge and hollow are zero on a flat wall between corners, and in one dimension.
    """
    count = len(points)
    feet = Feet(points.astype(float), np.full(count, np.inf), np.zeros(count), np.zeros(count))
    if mesh.dimension == 1:
        return feet
    vertices, facets, inner = _simplices(mesh)
    corners = vertices[facets]
    sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
    bulge, hollow = np.minimum(_gaps(corners, facets, inner), _WIDEST_GAP * sizes)
    tree = scipy.spatial.cKDTree(corners.mean(axis=1))
    reach = (1 + _WIDEST_GAP) * sizes.max()
    for start in range(0, count, _CHUNK):
        near = tree.query(points[start : start + _CHUNK], _CANDIDATES, distance_upper_bound=reach)[
            1
        ]
        is_facet = near < len(facets)
        which = start + np.nonzero(is_facet)[0]
        tried = near[is_facet]
        nearest = _nearest_on(corners[tried], points[which])
        distances = np.linalg.norm(nearest - points[which], axis=1)
        order = np.lexsort((distances, which))
        best = order[np.unique(which[order], return_index=True)[1]]
        feet.points[which[best]] = nearest[best]
        feet.distances[which[best]] = distances[best]
        feet.bulge[which[best]] = bulge[tried[best]]
        feet.hollow[which[best]] = hollow[tried[best]]
    return feet
