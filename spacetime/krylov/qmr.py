"""Flexible symmetric QMR.

The method is that of Freund and Nachtigal (1994): conjugate gradients for a symmetric matrix and
a symmetric preconditioner, both possibly indefinite, under QMR smoothing. Its short recurrence
stalls when the preconditioner changes between iterations, so with ``window > 0`` each direction
is made conjugate to that many earlier ones explicitly.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from spacetime.arrays import Array
from spacetime.kernels import vectors
from spacetime.krylov.base import LinearSystem, Workspace

# A direction p, its image A p, and p·Ap and p·r.
Directions = Iterator[tuple[Array, Array, float, float]]
# How far the residual may rise above its smoothed norm before rounding spoils the recurrence.
_SINGLE_PEAK = 100
_DOUBLE_PEAK = 1e6


class Renewal(NamedTuple):
    """Once the residual has fallen by ``gain``, ``true_residual(r)`` replaces the recurrence's.

    That removes the rounding of the first, large steps, but keeps the direction.
    """

    gain: float
    true_residual: Callable[[Array], None]


def _recurring(system: LinearSystem, r: Array, z: Array, work: Workspace) -> Directions:
    """Directions by the two-term recurrence of conjugate gradients."""
    direction = work.vector(1, r)
    slope = math.inf
    while True:
        previous = slope
        slope = system.dot(r, z)
        vectors.combine(1.0, z, slope / previous, direction, direction)
        system.apply(direction, z)
        yield direction, z, system.dot(direction, z), slope


def _conjugated(
    system: LinearSystem, r: Array, z: Array, work: Workspace, window: int
) -> Directions:
    """Directions made conjugate to the last ``window`` of them by Gram-Schmidt."""
    earlier: deque[tuple[Array, Array, float]] = deque()
    while True:
        overlaps = system.comm.sum([vectors.dot(z, image) for _, image, _ in earlier])
        for overlap, (direction, _, curvature) in zip(overlaps, earlier, strict=True):
            vectors.combine(1.0, z, -overlap / curvature, direction, z)
        if len(earlier) == window:
            direction, image, _ = earlier.popleft()
        else:
            direction, image = (work.vector(2 * len(earlier) + k, r) for k in (1, 2))
        direction[...] = z
        system.apply(direction, image)
        curvature, slope = map(
            float, system.comm.sum([vectors.dot(direction, v) for v in (image, r)])
        )
        earlier.append((direction, image, curvature))
        yield direction, image, curvature, slope


def symmetric_qmr(
    system: LinearSystem,
    r: Array,
    z: Array,
    x: Array,
    scale: float,
    window: int,
    work: Workspace,
    observe: Callable[[Array, float], None],
    renewal: Renewal | None = None,
) -> Iterator[float]:
    """Add ``scale`` times the solution of ``A e = r`` to x, overwriting r and z.

    z must come in as the preconditioned r. Yields the quasi-residual norm after each update of x,
    and ends on breakdown; the caller decides when to stop. ``observe`` sees each preconditioned
    residual, with the norm of that residual.
    """
    estimate = norm = first_norm = system.norm(r)
    peak = _SINGLE_PEAK if r.itemsize == 4 else _DOUBLE_PEAK
    update = work.vector(0, r)
    tangent = 0.0
    is_first = True
    directions = (
        _conjugated(system, r, z, work, window) if window else _recurring(system, r, z, work)
    )
    while True:
        observe(z, norm)
        direction, image, curvature, slope = next(directions)
        if not (curvature and math.isfinite(slope / curvature) and slope and estimate):
            # With every control held, the first direction can be an adjoint alone, of no curvature.
            if estimate and is_first and math.isfinite(curvature):
                vectors.advance(0.0, update, 1.0, direction, scale, x)
                yield estimate
            return
        step = slope / curvature
        vectors.combine(1.0, r, -step, image, r)
        norm = system.norm(r)
        if not math.isfinite(norm):
            return
        if norm > peak * estimate:
            # The recurrence would not recover from rounding at such a peak. At the first step a
            # restart would meet it again, so move off it by a plain preconditioned step.
            vectors.advance(0.0, update, float(is_first), direction, scale, x)
            yield estimate
            return
        previous = tangent
        tangent = norm / estimate
        cosine_squared = 1 / (1 + tangent * tangent)
        estimate *= tangent * math.sqrt(cosine_squared)
        keep = cosine_squared * previous * previous
        vectors.advance(keep, update, cosine_squared * step, direction, scale, x)
        yield estimate
        is_first = False
        if renewal and norm <= renewal.gain * first_norm:
            # r belongs to the iterate before smoothing, so x moves there.
            vectors.advance(tangent * tangent, update, 0.0, direction, scale, x)
            renewal.true_residual(r)
            renewal = None
            estimate = norm = system.norm(r)
            tangent = 0.0
        system.precondition(r, z)
