"""The curved shape of a file's second-order cells."""

import numpy as np
import scipy  # which loads scipy.optimize on first use

from spacetime.arrays import Array
from spacetime.mesh.shapes import Shape

_STRAIGHT = 1e-9  # of a cell's size


def bulges_of(shape: Shape, corners: Array, others: Array) -> Array | None:
    """Return how far each quadratic node lies from its straight place, or None if none does.

    ``corners`` is ``[cell, vertex, axis]``, and ``others`` has the further nodes of each cell in
    any order. Nodes that the cells lack follow from those on the edges, as in serendipity elements.
    """
    weights = shape.vertex_weights(2)
    counts = np.count_nonzero(weights, axis=1)
    straight = weights @ corners
    is_complete = others.shape[1] == np.count_nonzero(counts > 1)
    (given,) = np.nonzero(counts > 1 if is_complete else counts == 2)
    if len(given) != others.shape[1]:  # of third order or more
        return None
    bulges = np.zeros_like(straight)
    # All cells list their nodes in one order, which is the one that moves them least.
    sample = slice(None, None, max(len(corners) // 500, 1))
    squares = np.sum((straight[sample, given, None] - others[sample, None]) ** 2, axis=(0, 3))
    bulges[:, given] = (
        others[:, scipy.optimize.linear_sum_assignment(squares)[1]] - straight[:, given]
    )
    for node in () if is_complete else np.flatnonzero(counts > 2):
        is_within = (counts == 2) & ~weights[:, weights[node] == 0].any(axis=1)
        bulges[:, node] = bulges[:, is_within].sum(axis=1) * 2 / counts[node]
    is_curved = np.abs(bulges).max(axis=(1, 2)) > _STRAIGHT * np.ptp(corners, axis=1).max(axis=1)
    return bulges * is_curved[:, None, None] if is_curved.any() else None
