"""The time steps and their weights in the objective."""

from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Time
from spacetime.kernels.lanes import LANES, lane_steps

_VARIATION_SAMPLES = 7  # times that stand for all when a preconditioner is set up


@dataclass(frozen=True)
class TimeGrid:
    """Steps count from 0 here: step k ends at t = (k + 1) τ.

    A steady problem has one step for each of its independent ``experiments``, at the times 0, 1,
    2 and so on.
    """

    time: Time | None
    experiments: int = 1

    @property
    def is_steady(self) -> bool:
        """Whether there is no time derivative."""
        return self.time is None

    @property
    def steps(self) -> int:
        """The number of steps."""
        return self.time.steps if self.time else self.experiments

    @property
    def end(self) -> float:
        """The end time."""
        return self.time.end if self.time else 0.0

    @property
    def tau(self) -> float:
        """The length of a step; 1 if steady."""
        return self.end / self.steps if self.time else 1.0

    @property
    def rate(self) -> float:
        """The factor of the time difference."""
        return 1 / self.tau if self.time else 0.0

    @property
    def theta(self) -> float:
        """The weight of a step's end in the scheme."""
        return 0.5 if self.time and self.time.scheme == "crank-nicolson" else 1.0

    @property
    def lanes(self) -> int:
        """The steps in one chunk of a vector."""
        return 1 if self.is_steady and self.steps == 1 else LANES

    def chunks(self, steps: range) -> Array:
        """The step of every ``[chunk, lane]``; padding repeats the last one."""
        return lane_steps(steps, self.lanes)

    def state_times(self, steps: Array) -> Array:
        """The end of each step."""
        return (steps + 1) * self.end / self.steps if self.time else 1.0 * steps

    def time_of(self, step: int) -> float:
        """The end of one step; step -1 ends at 0."""
        return float(self.state_times(np.array(step)))

    def control_times(self, steps: Array) -> Array:
        """The time in each step that its control belongs to."""
        return (steps + self.theta) * self.end / self.steps if self.time else 1.0 * steps

    def sample_times(self, varies: bool) -> Array:
        """A few step times that stand for all; one, if nothing varies."""
        if self.time is None:
            return np.zeros(1)
        steps = np.linspace(0, self.steps - 1, _VARIATION_SAMPLES if varies else 1).round()
        return self.state_times(np.unique(steps))

    @property
    def control_weights(self) -> Array:
        """The weights d_k of the controls' costs."""
        weights = np.ones(self.steps)
        if self.time and self.time.weights == "trapezoid":
            weights[[0, -1]] = 0.5
        return weights

    @property
    def state_weights(self) -> Array:
        """Those of the terms. Crank-Nicolson gives half of the last weight to t = 0."""
        weights = self.control_weights
        weights[-1] *= self.theta
        return weights
