"""The scaling of the residual that ``rtol`` applies to."""

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels import vectors
from spacetime.kkt.operator import Blocks
from spacetime.parallel.partition import Partition


class ErrorGauge:
    """Reads a preconditioned residual z as the relative L2 error of state and control.

    The preconditioner approximates the inverse of the KKT matrix, so z approximates the error.
    The worse of the two fields counts. One that vanishes is held to the rounding level of the
    other instead.
    """

    def __init__(self, blocks: list[Blocks], partition: Partition) -> None:
        self._comm = partition.everyone
        self._volumes = blocks[0].system.own_diagonal(blocks[0].system.mass)
        self._gains = {b.dtype: b.gain(partition.owned) for b in blocks}

    def _squares(self, x: Array) -> list[float]:
        return [vectors.dot(x[0], x[0], self._volumes), self._gains[x.dtype].size_squared(x[1])]

    def norms(self, x: Array) -> Array:
        """Of the state, the control and the adjoint."""
        squares = [*self._squares(x), vectors.dot(x[1], x[1], self._volumes)]
        return np.sqrt(np.abs(self._comm.sum(squares)))

    def sizes(self, x: Array, negligible: float) -> Array:
        """What the errors of state and control are relative to: at least a share of the whole."""
        sizes = self.norms(x)
        return np.maximum(sizes[:2], negligible * sizes.max())

    def relative_error(self, z: Array, sizes: Array) -> float:
        errors = np.sqrt(np.abs(self._comm.sum(self._squares(z))))
        return float(np.max(errors / sizes)) if sizes.all() else 1.0
