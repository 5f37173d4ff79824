"""Divergence-free modes for the coarse level of a flow, on which the pressure drops out."""

import numpy as np

from spacetime.arrays import Array
from spacetime.backends.native.direct import Factorization
from spacetime.kkt.state import StateOperator
from spacetime.stepping.state_solver import pinned


class Solenoidal:
    """A mode is a divergence-free velocity that is zero on the walls, plus values on imposed dofs.

    As an adjoint it is used as it stands. As a state, its imposed values are extended into the
    domain by one step of the Stokes equations. Arrays are ``[free dof, mode]``.
    """

    def __init__(self, state: StateOperator) -> None:
        equation = state.equation
        assert equation.flow is not None
        self._matrix = pinned(state, state.linear_now(0))
        self._factors = Factorization(self._matrix)
        self._split = state.field_size
        self._imposed = np.flatnonzero(np.isin(equation.free, equation.imposed))
        self._diagonal = self._matrix.diagonal()[self._imposed, None]
        self._inflows = equation.flow.inflows[equation.free[self._imposed]] * equation.flow.enclosed

    @property
    def has_walls(self) -> bool:
        """Whether states and adjoints differ."""
        return bool(len(self._imposed))

    def modes_of(self, fields: Array, are_states: bool) -> Array:
        """The nearest modes to some states, or to some adjoints."""
        values = fields[self._imposed]
        velocities = np.array(fields)
        velocities[self._split :] = 0
        if not are_states:
            velocities[self._imposed] = 0
        forces = self._matrix @ velocities
        forces[self._split :] = forces[self._imposed] = 0
        modes = self._factors.solve(forces)
        modes[self._split :] = 0
        if size := self._inflows @ self._inflows:  # an enclosed flow takes no net flux
            values = values - np.outer(self._inflows, self._inflows @ values / size)
        modes[self._imposed] = values
        return modes

    def states_of(self, modes: Array) -> Array:
        """The modes as states."""
        forces = np.zeros_like(modes)
        forces[self._imposed] = self._diagonal * modes[self._imposed]
        states = modes + self._factors.solve(forces)
        states[self._imposed] = modes[self._imposed]
        states[self._split :] = 0
        return states
