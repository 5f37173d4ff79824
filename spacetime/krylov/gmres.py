"""Restarted flexible GMRES (Saad, 1993), for systems that are not symmetric."""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import numpy as np

_RESTART = 40  # bounds the memory: each iteration stores two vectors
# A goal that depends on the iterate costs forming it, so it is renewed only at this interval, and
# when the residual has come within this factor of it.
_GOAL_INTERVAL = 8
_NEAR_GOAL = 2


class Vector(Protocol):
    """Anything that can be added and scaled."""

    def __add__(self, other: Any) -> Self: ...
    def __sub__(self, other: Any) -> Self: ...
    def __rmul__(self, scale: float) -> Self: ...


V = TypeVar("V", bound=Vector)


def gmres(
    apply: Callable[[V], V],
    precondition: Callable[[V], V] | None,
    dot: Callable[[V, V], float],
    b: V,
    goal: float | Callable[[V], float],
    max_iterations: int,
    restart: int = _RESTART,
) -> tuple[V, int, bool]:
    """Solve ``apply(x) = b`` from zero, with a right preconditioner that may vary.

    Stops when the norm of the true residual is at most ``goal``, which may be a function of the
    iterate. Without a preconditioner, the recurrence's residual is trusted. Returns the solution,
    the iterations and whether the goal was met.
    """
    x = 0.0 * b
    residual = b
    iterations = 0
    while True:
        length = dot(residual, residual) ** 0.5
        wanted = goal(x) if callable(goal) else goal
        if length == 0 or length <= wanted:
            return x, iterations, True
        if iterations >= max_iterations or not np.isfinite(length):
            return x, iterations, False
        basis = [(1 / length) * residual]
        directions = []
        hessenberg = np.zeros((restart + 1, restart))
        start = x
        for column in range(min(restart, max_iterations - iterations)):
            directions.append(precondition(basis[-1]) if precondition else basis[-1])
            image = apply(directions[-1])
            iterations += 1
            for row, vector in enumerate(basis):
                hessenberg[row, column] = dot(vector, image)
                image = image - float(hessenberg[row, column]) * vector
            hessenberg[column + 1, column] = new_length = dot(image, image) ** 0.5
            if not np.isfinite(new_length):
                return start, iterations, False
            small = hessenberg[: column + 2, : column + 1]
            load = length * np.eye(column + 2)[0]
            weights = np.linalg.lstsq(small, load)[0]
            remaining = np.linalg.norm(load - small @ weights)
            if callable(goal) and (
                column % _GOAL_INTERVAL == 0 or remaining <= _NEAR_GOAL * wanted
            ):
                wanted = goal(_combined(start, weights, directions))
            if remaining <= wanted or new_length == 0:
                break
            basis.append((1 / new_length) * image)
        x = _combined(start, weights, directions)
        if precondition is None and (remaining <= wanted or iterations >= max_iterations):
            return x, iterations, bool(remaining <= wanted)
        residual = b - apply(x)


def _combined(start: V, weights: Any, directions: list[V]) -> V:
    for weight, direction in zip(weights, directions, strict=True):
        start = start + float(weight) * direction
    return start
