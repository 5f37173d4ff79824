"""Bounds on the control, at its nodes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.case.expression import Expression
from spacetime.case.schema import Control
from spacetime.discretization.control import Actuator
from spacetime.discretization.data import with_components
from spacetime.discretization.equation import Equation, NodalData
from spacetime.errors import InputError


@dataclass(frozen=True)
class Bounds:
    size: int
    lower: NodalData | None
    upper: NodalData | None

    def at(self, times: Array) -> tuple[Array, Array]:
        """``[control dof, time]`` each."""
        lower, upper = (
            np.array(data(times), order="C") if data else np.full((self.size, len(times)), missing)
            for data, missing in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        if (is_crossed := lower > upper).any():
            first = np.unravel_index(np.argmax(is_crossed), is_crossed.shape)
            raise InputError(
                f"control.lower: is {lower[first]:.6g} where control.upper is "
                f"{upper[first]:.6g}, at t = {times[first[1]]:.6g}"
            )
        return lower, upper


def build_bounds(control: Control, equation: Equation, actuator: Actuator) -> Bounds | None:
    if control.lower is None and control.upper is None:
        return None
    points, count = np.zeros((1, 0)), actuator.size
    if actuator.dofs is not None and equation.space:
        nodes = actuator.dofs[actuator.dofs < equation.space.size]
        points, count = equation.space.points[nodes], equation.components

    def data(given: Sequence[Expression] | None) -> NodalData | None:
        if given is None:
            return None
        parts = with_components([*given] * count if len(given) == 1 else given, count)
        return lambda times: np.concatenate([part.at_times(points, times) for part in parts])

    return Bounds(actuator.size, data(control.lower), data(control.upper))
