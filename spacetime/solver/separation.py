"""A field as a few shapes in space times functions of time, if it is one."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from spacetime.arrays import Array
from spacetime.kernels.lanes import LANES, pack, unpack
from spacetime.parallel.halo import on_all_steps
from spacetime.parallel.partition import Partition

_MOST_SHAPES = 12
_SAMPLED_ROWS = 1000  # which find the functions of time
_ROUNDING = 1e-13  # of the largest singular value
_EXACT = 1e-11  # the relative error of a separation


@dataclass(frozen=True)
class Separated:
    """``shapes[dof, term]`` and ``amplitudes[step, term]``, on the steps of all ranks."""

    shapes: Array
    amplitudes: Array

    def plus(self, shapes: Array, amplitudes: Array) -> "Separated":
        """The same with more terms."""
        return Separated(np.c_[self.shapes, shapes], np.c_[self.amplitudes, amplitudes])


def _combined(field: Array, weights: Array, partition: Partition) -> Array:
    """The sums over all steps of a field, with each column of weights."""
    pairs = zip(field, pack(weights[partition.owned]), strict=True)
    return partition.comm.sum(np.asarray(sum(chunk @ lanes.T for chunk, lanes in pairs)))


def separated(field: Array, partition: Partition) -> Separated | None:
    """The field ``[chunk, dof, lane]`` in a few terms, or None if it needs more. Collective."""
    random = np.random.default_rng(0)
    mixing = random.standard_normal((partition.steps, LANES))
    probe = _combined(field, mixing[:, :1], partition)
    if not probe.any():
        return Separated(probe[:, :0], mixing[:, :0])
    # Rows are drawn from where the field is, which may be a small part of the mesh.
    (support,) = np.nonzero(probe[:, 0])
    rows = random.choice(support, min(len(support), _SAMPLED_ROWS), replace=False)
    # The largest rows join them, for a source that acts at a few nodes beside a wide one.
    rows = np.union1d(rows, np.argpartition(np.abs(probe[:, 0]), -LANES)[-LANES:])
    series = unpack(field[:, rows], len(partition.owned))
    sketch = on_all_steps(series @ random.standard_normal((len(rows), LANES)), partition)
    functions, sizes, _ = scipy.linalg.svd(sketch, full_matrices=False)
    functions = functions[:, sizes > _ROUNDING * sizes[0]]
    if functions.shape[1] > _MOST_SHAPES:
        return None
    shapes = _combined(field, functions, partition)
    missed = probe - shapes @ (functions.T @ mixing[:, :1])
    is_exact = np.linalg.norm(missed) <= _EXACT * np.linalg.norm(probe)
    return Separated(shapes, functions) if is_exact else None
