"""A fixed polynomial that inverts an operator roughly: the one GMRES finds for a probe."""

from collections.abc import Callable

import numpy as np

from spacetime.arrays import Array

Operator = Callable[[Array], Array]


class InversePolynomial:
    """The polynomial with which GMRES cuts the residual of ``probe`` by ``rtol``.

    It has at most ``most_terms`` terms. Unlike GMRES itself it is linear, and has an exact
    transpose.
    """

    def __init__(
        self,
        apply: Operator,
        dot: Callable[[Array, Array], float],
        probe: Array,
        rtol: float,
        most_terms: int,
    ) -> None:
        self._hessenberg = hessenberg = np.zeros((most_terms + 1, most_terms))
        self._weights = np.ones(1)
        basis = [probe / (dot(probe, probe) ** 0.5 or 1.0)]
        for column in range(most_terms):
            image = apply(basis[-1])
            for row, vector in enumerate(basis):
                hessenberg[row, column] = dot(vector, image)
                image = image - hessenberg[row, column] * vector
            hessenberg[column + 1, column] = length = dot(image, image) ** 0.5
            small = hessenberg[: column + 2, : column + 1]
            load = np.eye(column + 2)[0]
            if not np.isfinite(length) or not small.any():
                break
            self._weights = np.linalg.lstsq(small, load)[0]
            if np.linalg.norm(load - small @ self._weights) <= rtol or length == 0:
                break
            basis.append(image / length)

    @property
    def terms(self) -> int:
        """The degree plus one."""
        return len(self._weights)

    def times(self, apply: Operator, b: Array) -> Array:
        """The polynomial in ``apply``, times b, by Arnoldi's recurrence for the probe."""
        basis = np.empty((self.terms, *b.shape))
        basis[0] = b
        for k in range(1, self.terms):
            earlier = np.tensordot(self._hessenberg[:k, k - 1], basis[:k], 1)
            basis[k] = (apply(basis[k - 1]) - earlier) / self._hessenberg[k, k - 1]
        return np.tensordot(self._weights, basis, 1)
