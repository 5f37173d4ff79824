"""Functions on a surface of facets, at points near it."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from spacetime.arrays import Array, Matrix

_SLACK = 0.5  # of a facet: two meshes of one surface do not cover quite the same points
_CANDIDATES = 8  # facets that are tried for each point
SAME = 1e-9


def from_surface(stored: Array, facets: Array, points: Array) -> tuple[Matrix, Array]:
    """Linear interpolation at the nearest point of some facets, and which points are near them."""
    if facets.shape[1] == 4:
        facets = np.r_[facets[:, :3], facets[:, [0, 2, 3]]]
    corners = stored[facets]
    count = min(_CANDIDATES, len(facets))
    near = cKDTree(corners.mean(axis=1)).query(points, count)[1].reshape(len(points), count)
    origins = corners[near, 0]
    edges = corners[near, 1:] - origins[:, :, None]
    along = ((points[:, None] - origins)[:, :, None] @ np.linalg.pinv(edges))[:, :, 0]
    weights = np.maximum(np.concatenate([1 - along.sum(-1, keepdims=True), along], axis=-1), 0)
    weights /= weights.sum(axis=-1, keepdims=True)
    nearest = np.einsum("pcv,pcvd->pcd", weights, corners[near])
    distances = np.linalg.norm(nearest - points[:, None], axis=-1)
    best = np.arange(len(points)), distances.argmin(axis=1)
    sizes = np.linalg.norm(np.ptp(corners[near[best]], axis=1), axis=-1)
    is_found = distances[best] <= _SLACK * sizes + SAME * np.abs(stored).max()
    indptr = facets.shape[1] * np.arange(len(points) + 1)
    entries = weights[best].ravel(), facets[near[best]].ravel(), indptr
    return sp.csr_matrix(entries, (len(points), len(stored))), is_found
