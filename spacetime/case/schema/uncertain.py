"""``[uncertain]``: parameters with a distribution, and the Gauss rule for each."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from spacetime.arrays import Array
from spacetime.case.table import KeyFault, Table
from spacetime.case.values import Real, Whole

MAX_POINTS = 100
MAX_SAMPLES = 10_000


class Uncertain(Table):
    """A uniform distribution by its ends, or a normal one by its mean and standard deviation."""

    uniform: tuple[Real, Real] | None = None
    normal: tuple[Real, Real] | None = None
    points: Annotated[Whole, Field(ge=1, le=MAX_POINTS)] = 3

    @model_validator(mode="after")
    def _is_one_distribution(self) -> Self:
        if (self.uniform is None) == (self.normal is None):
            raise ValueError("give either uniform = [a, b] or normal = [mean, deviation]")
        if self.uniform and self.uniform[0] > self.uniform[1]:
            raise KeyFault("uniform", "its first end must not lie above its second")
        if self.normal and self.normal[1] < 0:
            raise KeyFault("normal", "the deviation must not be negative")
        return self

    @property
    def mean(self) -> float:
        """The expected value."""
        return self.normal[0] if self.normal else float(np.mean(self.uniform or ()))

    def rule(self) -> tuple[Array, Array]:
        """The Gauss points of the distribution, and their weights, which add up to 1."""
        if self.normal:
            points, weights = np.polynomial.hermite_e.hermegauss(self.points)
            spread = self.normal[1]
        else:
            points, weights = np.polynomial.legendre.leggauss(self.points)
            spread = float(np.ptp(self.uniform or ())) / 2
        return self.mean + spread * points, weights / weights.sum()
