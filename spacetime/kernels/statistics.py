"""The mean and the range of a field over some nodes, for all steps of a chunk at once."""

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels.jit import kernel
from spacetime.kernels.simd import clip, filled, load, store


@kernel
def _accumulate(nodes: Array, weights: Array, x: Array, out: Array) -> None:
    total = filled(x, 0)
    least = greatest = load(x, nodes[0])
    for i in range(len(nodes)):
        value = load(x, nodes[i])
        total += weights[i] * value
        least = clip(least, -np.inf, value)
        greatest = clip(greatest, value, np.inf)
    store(out, 0, total)
    store(out, 1, least)
    store(out, 2, greatest)


def statistics(values: Array, nodes: Array, weights: Array) -> Array:
    """The weighted mean, the least and the greatest of some rows, as ``[3, lane]``."""
    out = np.empty((3, values.shape[1]))
    _accumulate(nodes, weights, np.require(values, np.float64, ["C", "W"]), out)
    out[0] /= weights.sum()
    return out
