"""Combinations of some modes on which the matrix of a constant time step is the identity."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from spacetime.arrays import Array, Matrix
from spacetime.preconditioners.basis import Vectors

_MOST_GROWTH = 10  # in one step; beyond it the step's matrix is nearly singular


@dataclass(frozen=True)
class UnitSteps:
    """The combinations ``[mode, combination]`` for states and adjoints, and ``before`` on them.

    For symmetric matrices both are the eigenmodes, and ``entering`` is a diagonal.
    """

    states: Array
    adjoints: Array
    entering: Array

    def tested(self, loads: Array) -> Array:
        """Loads ``[field, step, mode]`` on the combinations."""
        return np.array([loads[0] @ self.states, loads[1] @ self.adjoints])

    def expanded(self, solved: Array) -> Array:
        """A solution on the combinations, as one on the modes."""
        return np.array([solved[0] @ self.states.T, solved[1] @ self.adjoints.T])


def unit_steps(now: Array, before: Array, is_symmetric: bool) -> UnitSteps | None:
    """From the Galerkin matrices of a step. None if ``now`` cannot be inverted safely."""
    try:
        if is_symmetric:
            entering, states = scipy.linalg.eigh(before, now)
            adjoints = states
        else:
            states = np.eye(len(now))
            adjoints = np.linalg.inv(now).T
            entering = adjoints.T @ before
    except (np.linalg.LinAlgError, ValueError):
        return None
    is_safe = np.abs(entering).max() <= _MOST_GROWTH
    return UnitSteps(states, adjoints, entering) if is_safe else None


@dataclass(frozen=True)
class Combined:
    """The basis ``modes`` times ``axes``."""

    modes: Vectors
    axes: Array

    @cached_property
    def vectors(self) -> Array:
        """``[own free dof, mode]``."""
        return self.modes.vectors @ self.axes

    def project(self, matrix: Matrix) -> Array:
        """The Galerkin projection of a matrix."""
        return self.axes.T @ self.modes.project(matrix) @ self.axes
