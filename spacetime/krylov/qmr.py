"""Flexible symmetric QMR.

The method is that of Freund and Nachtigal (1994): conjugate gradients for a symmetric matrix and
a symmetric preconditioner, both possibly indefinite, under QMR smoothing. Its short recurrence
stalls when the preconditioner changes between iterations, so with ``window > 0`` each direction
is made conjugate to that many earlier ones explicitly, in the spirit of Szyld and Vogel (2001).
"""

import math
from collections import deque
from collections.abc import Callable, Iterator

from spacetime.arrays import Array
from spacetime.backends.native import vectors
from spacetime.krylov.base import LinearSystem, Workspace


class SymmetricQMR:
    """Adds ``scale`` times the solution of ``A e = r`` to x, and overwrites r and z.

    z must come in as the preconditioned r. Iterating yields the quasi-residual norm after each
    update of x, and ends on breakdown. The caller decides when to stop.
    """

    def __init__(self, system: LinearSystem, workspace: Workspace, window: int = 0) -> None:
        self._system, self._workspace, self._window = system, workspace, window

    def iterate(
        self, r: Array, z: Array, x: Array, scale: float = 1.0,
        observe: Callable[[Array, float], None] | None = None,
    ) -> Iterator[float]:  # fmt: skip
        """``observe`` sees each preconditioned residual, with the norm of that residual."""
        system = self._system
        estimate = norm = system.norm(r)
        update = self._workspace.vector(0, r)
        directions = self._conjugated(r, z) if self._window else self._recurring(r, z)
        tangent = 0.0
        while True:
            if observe:
                observe(z, norm)
            direction, image, curvature, slope = next(directions)
            if not (curvature and math.isfinite(slope / curvature) and slope and estimate):
                return
            step = slope / curvature
            vectors.combine(1.0, r, -step, image, r)
            norm = system.norm(r)
            if not math.isfinite(norm):
                return
            previous, tangent = tangent, norm / estimate
            cosine_squared = 1 / (1 + tangent * tangent)
            estimate *= tangent * math.sqrt(cosine_squared)
            keep = cosine_squared * previous * previous
            vectors.advance(keep, update, cosine_squared * step, direction, scale, x)
            yield estimate
            system.precondition(r, z)

    def _recurring(self, r: Array, z: Array) -> Iterator[tuple[Array, Array, float, float]]:
        system, direction = self._system, self._workspace.vector(1, r)
        slope = math.inf
        while True:
            previous, slope = slope, system.dot(r, z)
            vectors.combine(1.0, z, slope / previous, direction, direction)
            system.apply(direction, z)
            yield direction, z, system.dot(direction, z), slope

    def _conjugated(self, r: Array, z: Array) -> Iterator[tuple[Array, Array, float, float]]:
        system = self._system
        earlier: deque[tuple[Array, Array, float]] = deque()
        while True:
            overlaps = system.team.sum([vectors.dot(z, image) for _, image, _ in earlier])
            for overlap, (direction, _, curvature) in zip(overlaps, earlier, strict=True):
                vectors.combine(1.0, z, -overlap / curvature, direction, z)
            if len(earlier) == self._window:
                direction, image, _ = earlier.popleft()
            else:
                direction, image = (self._workspace.vector(2 * len(earlier) + k, r) for k in (1, 2))
            direction[...] = z
            system.apply(direction, image)
            products = system.team.sum([vectors.dot(direction, v) for v in (image, r)])
            curvature, slope = map(float, products)
            earlier.append((direction, image, curvature))
            yield direction, image, curvature, slope
