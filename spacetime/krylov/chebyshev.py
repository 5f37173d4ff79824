"""Chebyshev semi-iteration for mass matrices (Wathen and Rees, 2009)."""

import math

import numpy as np
import scipy.linalg

from spacetime.arrays import Array, Matrix
from spacetime.kernels import sparse, vectors
from spacetime.kernels.lanes import WorkArrays
from spacetime.kernels.matrices import BatchedMatrix

_LANCZOS_STEPS = 30  # enough for a mass matrix, whose condition does not grow with the mesh
_EXHAUSTED = 1e-8  # a Lanczos vector this short means that the Krylov space is invariant
# Ritz values lie inside the spectrum, and the lowest converges more slowly than the highest.
_LOW_MARGIN = 0.9
_HIGH_MARGIN = 1.03


def jacobi_spectrum(matrix: Matrix, steps: int = _LANCZOS_STEPS) -> tuple[float, float]:
    """The range of the eigenvalues of ``matrix / diagonal``, by Lanczos, with a margin."""
    if matrix.count_nonzero() <= matrix.shape[0]:
        return 1.0, 1.0
    scale = 1 / np.sqrt(matrix.diagonal())
    vector = np.random.default_rng(0).standard_normal(len(scale))
    vector /= np.linalg.norm(vector)
    older = np.zeros_like(vector)
    diagonal = []
    beside = [0.0]
    for _ in range(steps):
        image = scale * (matrix @ (scale * vector)) - beside[-1] * older
        diagonal.append(vector @ image)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] < _EXHAUSTED:
            break
        older = vector
        vector = image / beside[-1]
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return _LOW_MARGIN * float(values[0]), _HIGH_MARGIN * float(values[-1])


def chebyshev_weights(
    low: float, high: float, accuracy: float
) -> tuple[float, list[tuple[float, float, float]]]:
    """The iteration that cuts the error by ``accuracy`` for eigenvalues from low to high.

    Returns the centre of that interval, and for each step after the first the weights of the last
    iterate, the one before it and the Jacobi correction.
    """
    centre = (high + low) / 2
    radius = (high - low) / (high + low)
    steps = math.ceil(math.acosh(1 / accuracy) / math.acosh(1 / radius)) if radius else 1
    weights = []
    omega = 2.0
    for step in range(1, steps):
        omega = 1 / (1 - radius**2 * omega / 4)
        weights.append((omega, (1 - omega) * (step > 1), omega))
    return centre, weights


class Chebyshev:
    """A fixed polynomial in the matrix, so symmetric, and within ``accuracy`` of its inverse."""

    def __init__(self, matrix: Matrix, dtype: np.dtype, accuracy: float) -> None:
        centre, weights = chebyshev_weights(*jacobi_spectrum(matrix), accuracy)
        self._weights = [np.array(three, dtype) for three in weights]
        self._matrix = BatchedMatrix(matrix, dtype)
        self._inverse_diagonal = (1 / (centre * matrix.diagonal())).astype(dtype)
        self._other = WorkArrays((matrix.shape[0],), dtype)

    def apply(self, b: Array, x: Array) -> None:
        """Set x to the solution for b on one chunk. x must come in finite, and must not be b."""
        other = self._other[x.shape[1]]
        # The iterates alternate between the two arrays, and the last must land in x.
        current = other if len(self._weights) % 2 else x
        previous = x if current is other else other
        vectors.scale_rows(self._inverse_diagonal, b, current)
        matrix = (*self._matrix.pattern.indices, self._matrix.values, self._matrix.values[:0])
        for weights in self._weights:
            sparse.chebyshev_step(*matrix, self._inverse_diagonal, weights, b, current, previous)
            current, previous = previous, current
