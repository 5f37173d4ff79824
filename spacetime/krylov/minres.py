"""MINRES (Paige and Saunders, 1975) with a positive definite preconditioner."""

import math

from spacetime.arrays import Array
from spacetime.kernels import vectors
from spacetime.krylov.base import LinearSystem, Workspace


def minres(
    system: LinearSystem, b: Array, x: Array, rtol: float, max_iterations: int, work: Workspace
) -> tuple[int, bool]:
    """Set x, which may be b, to the solution of the system, starting from zero.

    Stops when the residual, in the norm of the preconditioner, has fallen by ``rtol``. Returns the
    number of applications of the preconditioner, and whether that goal was met. It is not met at
    the iteration limit, on breakdown, or if the preconditioner proves not to be positive definite.
    """
    v, older_v, z, spare, w, older_w = (work.vector(number, b) for number in range(6))
    v[...] = b
    x.fill(0)
    system.precondition(v, z)
    square = system.dot(v, z)
    if not 0 < square < math.inf:
        return 1, square == 0 and system.dot(v, v) == 0
    length = remaining = math.sqrt(square)
    goal = rtol * length
    older_length = math.inf
    cosine = older_cosine = 1.0
    sine = older_sine = 0.0
    applications = 1
    while abs(remaining) > goal and applications <= max_iterations:
        # The Lanczos vectors are left unscaled; their lengths go into the coefficients.
        system.apply(z, spare)
        diagonal = system.dot(z, spare) / length**2
        scales = 1 / length, -diagonal / length, -length / older_length
        vectors.combine_three(scales, spare, v, older_v, older_v)
        v, older_v = older_v, v
        system.precondition(v, spare)
        applications += 1
        square = system.dot(v, spare)
        older_length = length
        length = math.sqrt(max(square, 0))

        rotated = cosine * diagonal - older_cosine * sine * older_length
        above = sine * diagonal + older_cosine * cosine * older_length if applications > 2 else 0.0
        far_above = older_sine * older_length
        pivot = math.hypot(rotated, length)
        if not 0 < pivot < math.inf:
            return applications, False
        older_cosine = cosine
        older_sine = sine
        cosine = rotated / pivot
        sine = length / pivot
        scales = 1 / (older_length * pivot), -above / pivot, -far_above / pivot
        vectors.combine_three(scales, z, w, older_w, older_w)
        w, older_w = older_w, w
        vectors.combine(1.0, x, cosine * remaining, w, x)
        if square < 0:
            # Either rounding at the exact solution, or a preconditioner that is not definite.
            return applications, abs(remaining) * math.sqrt(-square) <= goal * pivot
        remaining *= -sine
        z, spare = spare, z
    return applications, abs(remaining) <= goal
