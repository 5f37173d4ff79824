"""Mass solves by incomplete Cholesky factors (Meijerink and van der Vorst, 1977).

A mass matrix has little fill to drop, so one pass over it does the work of several Chebyshev steps.
"""

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.kernels import cholesky
from spacetime.kernels.lanes import LANES
from spacetime.kernels.matrices import BatchedMatrix
from spacetime.kernels.pattern import Pattern

_POWER_STEPS = 6


class IncompleteCholesky:
    """A symmetric approximate inverse. ``error`` estimates the norm of what a solve leaves over.

    It is infinite if the factors do not exist.
    """

    def __init__(self, matrix: Matrix, dtype: np.dtype) -> None:
        matrix = matrix.tocsr()
        pattern = Pattern([matrix, matrix.T.tocsr()])
        values = pattern.values([matrix], np.float64)[0].copy()
        self._indices = *pattern.indices, pattern.diagonal
        self._order = pattern.sweep_order
        row = np.zeros(matrix.shape[0])
        exists = cholesky.factorise(*self._indices, pattern.mirror, row, values)
        self._values = values.astype(dtype)
        self.error = self._contraction(BatchedMatrix(matrix, dtype)) if exists else np.inf

    def _contraction(self, matrix: BatchedMatrix) -> float:
        """By the power method, in the norm of the matrix."""
        shape = matrix.shape[0], LANES
        error = np.random.default_rng(0).standard_normal(shape, self._values.dtype)
        size = 0.0
        for _ in range(_POWER_STEPS):
            image = matrix @ error
            size = float(np.einsum("il,il->", error, image, dtype=np.float64)) ** 0.5
            self.apply(image, image)
            error = (error - image) / (size or 1.0)
        return size

    def apply(self, b: Array, x: Array) -> None:
        """Set x to the solution for b on one chunk."""
        cholesky.substitute(*self._indices, self._values, self._order, b, x)
