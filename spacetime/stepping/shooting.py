"""The start from which a sweep ends where it began, by Anderson's (1965) acceleration.

For a linear equation this is GMRES on the modes that outlive a period, which are few.
"""

from collections.abc import Callable

import numpy as np

from spacetime.arrays import Array
from spacetime.parallel.layout import Layout

_MOST_SWEEPS = 60
_MEMORY = 30  # sweeps


def close_period(
    sweep: Callable[[Array], Array | None],
    start: Array,
    weights: Array,
    layout: Layout,
    rtol: float,
) -> float:
    """Sweep until the start repeats. Returns the estimate of its relative error.

    ``sweep`` gives the end on every rank, or None if it failed. ``weights`` are those of a norm.
    """
    roots = np.sqrt(layout.gather(weights))
    ends: list[Array] = []
    gaps: list[Array] = []
    error = np.inf
    for _ in range(_MOST_SWEEPS):
        end = sweep(start)
        if end is None:
            return np.inf
        whole = layout.gather(start)
        ends = [*ends[-_MEMORY:], layout.gather(end)]
        gaps = [*gaps[-_MEMORY:], roots * (ends[-1] - whole)]
        following = ends[-1]
        if len(gaps) > 1:
            changes = np.diff(gaps, axis=0)
            sizes = np.linalg.norm(changes, axis=1) + 1e-300
            shares = np.linalg.lstsq(changes.T / sizes, gaps[-1], rcond=1e-10)[0] / sizes
            following = following - shares @ np.diff(ends, axis=0)
        distance = max(np.linalg.norm(roots * (following - whole)), np.linalg.norm(gaps[-1]))
        error = float(distance / (np.linalg.norm(roots * following) or 1.0))
        # A first gap says little: a slow mode moves by only a share of its error in a period.
        if error <= (rtol if len(gaps) > 1 else rtol / 30) or not np.isfinite(error):
            break
        start = following[layout.own]
    return error
