"""The combinations of some modes that a symmetric, constant time stepping does not couple."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from spacetime.arrays import Array, Matrix
from spacetime.kkt.state import StateOperator
from spacetime.preconditioners.basis import Vectors

_MOST_GROWTH = 2  # in one step; beyond it the step's matrix is nearly singular


def decoupling(now: Array, before: Array) -> tuple[Array, Array] | None:
    """What remains of each eigenmode after a step, and the eigenmodes, orthonormal in ``now``.

    None if ``now`` is not safely positive definite.
    """
    try:
        factors, axes = scipy.linalg.eigh(before, now)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return (factors, axes) if np.abs(factors).max() <= _MOST_GROWTH else None


@dataclass(frozen=True)
class Eigenmodes:
    """``modes`` times ``axes``. On them ``now`` is the identity, and ``before`` is ``factors``."""

    modes: Vectors
    factors: Array
    axes: Array

    @cached_property
    def vectors(self) -> Array:
        """``[own free dof, mode]``."""
        return self.modes.vectors @ self.axes

    def project(self, matrix: Matrix) -> Array:
        """The Galerkin projection of a matrix."""
        return self.axes.T @ self.modes.project(matrix) @ self.axes


def eigenmodes(state: StateOperator, modes: Vectors) -> Eigenmodes | None:
    """Those within the span of ``modes``, if the state equation has such."""
    if state.varies or state.jacobian or state.grid.is_steady or not state.symmetric:
        return None
    found = decoupling(modes.project(state.now(0)), modes.project(state.before(0)))
    return Eigenmodes(modes, *found) if found else None
