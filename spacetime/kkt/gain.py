"""G = N M2⁻¹ Nᵀ: the way from the adjoint, through the optimal control, into the state equation."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.backends.native import vectors
from spacetime.backends.native.layout import LANES, in_lanes, zeros
from spacetime.backends.native.matrices import BatchedMatrix
from spacetime.kkt.system import KKTSystem
from spacetime.krylov.chebyshev import Chebyshev


class Gain(Protocol):
    """G on a run of steps, with their weights."""

    def apply(self, chunk: int, q: Array, out: Array, sign: float, base: Array) -> None:
        """``out = base + sign · G q`` on one chunk."""

    def size_squared(self, q: Array) -> float:
        """About the squared norm of the control that a field q stands for."""


class NodalGain:
    """For a control on nodes of the state's space, G is just the mass matrix of its region."""

    def __init__(self, G: BatchedMatrix, diagonal: Array, weights: Array) -> None:
        self._G, self._weights = G, weights
        self._diagonal = diagonal

    def apply(self, chunk: int, q: Array, out: Array, sign: float, base: Array) -> None:
        self._G.apply(q, out, sign * self._weights[chunk], base)

    def size_squared(self, q: Array) -> float:
        return vectors.dot(q, q, self._diagonal)


def mass_inverse(mass: Matrix, dtype: np.dtype) -> "BatchedMatrix | Chebyshev":
    """The inverse of a mass matrix, to the precision of ``dtype``."""
    if mass.count_nonzero() == mass.shape[0]:
        return BatchedMatrix(sp.diags(1 / mass.diagonal()), dtype)
    return Chebyshev(mass, dtype, accuracy=10 * float(np.finfo(dtype).eps))


class FactoredGain:
    """G by its three factors."""

    def __init__(self, coupling: Matrix, mass: Matrix, weights: Array, dtype: np.dtype) -> None:
        self._weights = weights
        self._N, self._Nt = BatchedMatrix(coupling, dtype), BatchedMatrix(coupling.T, dtype)
        self._inverse = mass_inverse(mass, dtype)
        self._load, self._control = zeros((2, coupling.shape[1], LANES), dtype)

    def control(self, q: Array) -> Array:
        """``M2⁻¹ Nᵀ q`` on one chunk, valid until the next call."""
        self._Nt.apply(q, self._load)
        self._inverse.apply(self._load, self._control)
        return self._control

    def apply(self, chunk: int, q: Array, out: Array, sign: float, base: Array) -> None:
        self._N.apply(self.control(q), out, sign * self._weights[chunk], base)

    def size_squared(self, q: Array) -> float:
        return sum(vectors.dot(self.control(part), self._load) for part in q)


def lane_weights(weights: Array, steps: range, dtype: np.dtype) -> Array:
    return in_lanes(weights[steps.start : steps.stop], dtype)


def factored_gain(system: KKTSystem, steps: range, dtype: np.dtype) -> FactoredGain:
    weights = lane_weights(system.control_weights, steps, dtype)
    return FactoredGain(system.coupling, system.problem.actuator.mass, weights, dtype)
