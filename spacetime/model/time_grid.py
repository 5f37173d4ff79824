"""The time steps and their weights in the objective."""

from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Time


@dataclass(frozen=True)
class TimeGrid:
    """Steps count from 0 here: step k ends at t = (k + 1) τ. A steady problem has one, at t = 0."""

    time: Time | None

    @property
    def is_steady(self) -> bool:
        return self.time is None

    @property
    def steps(self) -> int:
        return self.time.steps if self.time else 1

    @property
    def end(self) -> float:
        return self.time.end if self.time else 0.0

    @property
    def tau(self) -> float:
        return self.end / self.steps if self.time else 1.0

    @property
    def rate(self) -> float:
        """The factor of the time difference."""
        return 1 / self.tau if self.time else 0.0

    @property
    def theta(self) -> float:
        return 0.5 if self.time and self.time.scheme == "crank-nicolson" else 1.0

    def state_times(self, steps: Array) -> Array:
        return (steps + 1) * self.end / self.steps

    def control_times(self, steps: Array) -> Array:
        return (steps + self.theta) * self.end / self.steps

    @property
    def control_weights(self) -> Array:
        weights = np.ones(self.steps)
        if self.time and self.time.weights == "trapezoid":
            weights[[0, -1]] = 0.5
        return weights

    @property
    def state_weights(self) -> Array:
        """Crank-Nicolson uses the trapezoid rule; the other half weight goes to t = 0."""
        weights = self.control_weights
        weights[-1] *= self.theta
        return weights
