"""A weight that varies in space and in time, as a short sum of products."""

import math

import numpy as np

from spacetime.arrays import Array
from spacetime.case.expression import Expression
from spacetime.errors import InputError

_RTOL = 1e-10  # of the largest weight
_MOST_PRODUCTS = 64


def separated(weight: Expression, points: Array, times: Array) -> list[tuple[Array, Array]]:
    """Pairs of values at ``points[piece, point]`` and at the times, whose products add up to it.

    The first pair is nowhere negative. Each further one fits what is left at its worst time.
    """
    times_used = times if "t" in weight.variables else times[:1]
    flat = points.reshape(-1, points.shape[-1])[: None if weight.variables - {"t"} else 1]
    in_space: list[Array] = []
    in_time: list[Array] = []
    largest = 0.0
    while len(in_space) <= _MOST_PRODUCTS:

        def left(k: int) -> Array:
            values = weight(flat, times_used[k])
            if values.min() < 0:
                raise InputError(
                    f"{weight.key}: must not be negative, but reaches {values.min():.6g}"
                )
            return values - sum(a * b[k] for a, b in zip(in_space, in_time, strict=True))

        sizes = [np.abs(left(k)).max() for k in range(len(times_used))]
        largest = max(largest, *sizes)
        if in_space and max(sizes) <= _RTOL * largest:
            shape = points.shape[:-1]
            return [
                (
                    np.broadcast_to(a, math.prod(shape)).reshape(shape),
                    np.broadcast_to(b, times.shape),
                )
                for a, b in zip(in_space, in_time, strict=True)
            ]
        column = left(int(np.argmax(sizes)))
        pivot = np.abs(column).argmax()
        row = weight(flat[pivot], times_used) - sum(
            a[pivot] * b for a, b in zip(in_space, in_time, strict=True)
        )
        in_space.append(column / (column[pivot] or 1.0))
        in_time.append(row)
    raise InputError(
        f"{weight.key}: is no sum of {_MOST_PRODUCTS} products of a shape and a function of time; "
        "give a weight that moves a smooth edge"
    )
