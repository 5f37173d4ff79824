"""Line searches on a merit function."""

from collections.abc import Callable

import numpy as np

from spacetime.arrays import Array
from spacetime.optimizers.point import Parts, Point

_DECREASE, _CURVATURE = 1e-4, 0.9
_TRIALS = 25


def rounding(value: float) -> float:
    """Differences of a merit function below this say nothing."""
    return 1e-12 * abs(value)


def fixed_merit(p: Array, penalty: float) -> Callable[[Point, float], float]:
    return lambda trial, _: trial.merit(p, penalty)


def backtrack(
    point: Point, step: Parts, merit: Callable[[Point, float], float], slope: float
) -> tuple[Point, float]:
    """Armijo's rule from the full step. A length of zero means failure."""
    start, length = merit(point, 0.0), 1.0
    for _ in range(_TRIALS):
        trial = point.moved(length * step)
        excess = merit(trial, length) - start
        if excess <= _DECREASE * length * slope + rounding(start):
            return trial, length
        minimiser = -slope * length / (2 * (excess - slope * length)) if np.isfinite(excess) else 0
        length *= float(np.clip(minimiser, 0.1, 0.5))
    return point, 0.0


def wolfe(point: Point, step: Parts, p: Array, penalty: float, slope: float) -> tuple[Point, float]:
    """The strong Wolfe conditions on the augmented Lagrangian, by secants on its slope.

    Where its values agree to rounding, the slope alone decides (Hager and Zhang, 2005).
    """
    start, length, best = point.merit(p, penalty), 1.0, (point, 0.0)
    low, high = (0.0, slope), (np.inf, np.nan)
    for _ in range(_TRIALS):
        trial, new_slope = point.moved(length * step), np.nan
        excess = trial.merit(p, penalty) - start
        if excess <= _DECREASE * length * slope + rounding(start):
            new_slope = point.setting.dot(trial.merit_gradient(p, penalty), step)
            if abs(new_slope) <= -_CURVATURE * slope:
                return trial, length
            best = trial, length
        elif np.isfinite(excess) and low[0] == 0:
            new_slope = 2 * excess / length - slope  # of the parabola through the values
        if new_slope < 0 and best[1] == length:
            low = length, new_slope
        else:
            high = length, new_slope
        share = low[1] / (low[1] - high[1]) if high[1] > 0 else 0.2
        length = (
            4 * length
            if high[0] == np.inf
            else low[0] + float(np.clip(share, 0.1, 0.9)) * (high[0] - low[0])
        )
    return best


def penalty_for(point: Point, p: Array, newton: Parts, earlier: float) -> float:
    """A penalty under which the merit function falls along all of a Newton step to feasibility.

    It must outweigh the slope of the Lagrangian and its curvature, which values alone give.
    """
    if point.infeasibility == 0:
        return earlier
    change = point.moved(newton).merit(p, 0.0) - point.merit(p, 0.0)
    slope = point.setting.dot(point.lagrangian_gradient(p), newton)
    rise = max(slope, change if rounding(point.objective) < change < np.inf else 0.0, 0.0)
    return max(earlier / 10, 8 * rise / point.infeasibility)
