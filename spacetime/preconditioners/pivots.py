"""One step of a KKT system on a few dense modes, and its factors."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from spacetime.arrays import Array


@dataclass(frozen=True, eq=False)
class Step:
    """Q y + nowᵀ q = a + (the next step's ``entering``)ᵀ q', and now y - G q = b + entering y'.

    ``now`` is None for the identity, which needs Q and G to be positive semidefinite. A diagonal
    ``entering`` may be given as a vector.
    """

    Q: Array
    G: Array
    now: Array | None
    entering: Array

    def is_like(self, other: "Step") -> bool:
        """Whether it is made of the very same arrays."""
        return all(a is b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))


def times(matrix: Array, other: Array) -> Array:
    """The product, where a vector on the left stands for a diagonal matrix."""
    return matrix @ other if matrix.ndim == 2 else (matrix * other.T).T


def _factors(matrix: Array) -> tuple[Array, Array]:
    """The LU factors of the transpose, which is in Fortran's order."""
    factors, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
    if singular:
        raise np.linalg.LinAlgError("the coarse system is singular")
    return factors, pivots


class SaddlePivot:
    """Solves P y + nowᵀ q = a and now y - G q = b, even if ``now`` is singular."""

    def __init__(self, P: Array, G: Array, now: Array) -> None:
        self._count = m = len(P)
        matrix = np.empty((2 * m, 2 * m))
        matrix[:m, :m] = P
        np.negative(G, out=matrix[m:, m:])
        matrix[m:, :m] = now
        matrix[:m, m:] = now.T
        scale = 1 / np.sqrt(np.maximum(matrix.max(axis=1), -matrix.min(axis=1)))
        if not np.isfinite(scale).all():
            raise np.linalg.LinAlgError("the coarse system is singular")
        matrix *= scale
        matrix *= scale[:, None]
        inverse = lapack.dgetri(*_factors(matrix), lwork=64 * len(matrix), overwrite_lu=True)[0]
        inverse *= scale
        inverse *= scale[:, None]
        self._inverse = inverse.T

    def cost(self) -> Array:
        """The derivative of -q by b."""
        return -self._inverse[self._count :, self._count :]

    def adjoint(self, a: Array, b: Array) -> Array:
        """q alone."""
        return self._inverse[self._count :] @ np.concatenate([a, b])

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        """y and q, for vectors or for columns."""
        both = self._inverse @ np.concatenate([a, b])
        return both[: self._count], both[self._count :]


class UnitPivot:
    """The same where ``now`` is the identity, for a quarter of the work."""

    def __init__(self, P: Array, G: Array) -> None:
        self._P = P
        self._G = G
        matrix = G @ P
        matrix.flat[:: len(P) + 1] += 1
        self._factors = _factors(matrix)

    def cost(self) -> Array:
        """The derivative of -q by b."""
        return lapack.dgetrs(*self._factors, self._P.T)[0]

    def adjoint(self, a: Array, b: Array) -> Array:
        """q alone."""
        return lapack.dgetrs(*self._factors, a - self._P @ b)[0]

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        """y and q, for vectors or for columns."""
        q = self.adjoint(a, b)
        return b + self._G @ q, q


def pivot(step: Step, cost_to_go: Array) -> SaddlePivot | UnitPivot:
    """The factors of a step, once all later ones are eliminated."""
    P = step.Q + cost_to_go
    return UnitPivot(P, step.G) if step.now is None else SaddlePivot(P, step.G, step.now)
