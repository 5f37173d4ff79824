"""The direct solver for a KKT system with a few dense modes in each step.

Each rank eliminates its own steps backward in time, as for a Riccati equation. A small system for
the values at the ranks' interfaces, which every rank holds, couples them.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from spacetime.arrays import Array
from spacetime.parallel.communicator import Communicator

_SETTLED = 1e-12  # the relative change of the cost to go at which equal steps share an inverse


@dataclass(frozen=True, eq=False)
class Step:
    """Q y + nowᵀ q = a + (the next step's ``entering``)ᵀ q', and now y - G q = b + entering y'."""

    Q: Array
    G: Array
    now: Array
    entering: Array

    def is_like(self, other: "Step") -> bool:
        """Whether it is made of the very same arrays."""
        return all(a is b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))


def _inverse(step: Step, cost_to_go: Array) -> Array:
    m = len(cost_to_go)
    matrix = np.empty((2 * m, 2 * m))
    np.add(step.Q, cost_to_go, out=matrix[:m, :m])
    np.negative(step.G, out=matrix[m:, m:])
    matrix[m:, :m] = step.now
    matrix[:m, m:] = step.now.T
    scale = 1 / np.sqrt(np.maximum(matrix.max(axis=1), -matrix.min(axis=1)))
    matrix *= scale
    matrix *= scale[:, None]
    factors, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)  # in Fortran's order
    if singular or not np.isfinite(scale).all():
        raise np.linalg.LinAlgError("the coarse system is singular")
    inverse = lapack.dgetri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0]
    inverse *= scale
    inverse *= scale[:, None]
    return inverse.T


class RiccatiSolver:
    """``leaving`` is the ``entering`` of the step after this rank's last."""

    def __init__(self, steps: list[Step], leaving: Array, comm: Communicator) -> None:
        self._steps = steps
        self._leaving = leaving
        self._comm = comm
        self._count = m = len(leaving)
        self._inverses: list[Array] = []
        cost_to_go = np.zeros((m, m))
        is_settled = False
        for step, later in zip(steps[::-1], [None, *steps[:0:-1]], strict=True):
            if not (is_settled and later and step.is_like(later)):
                inverse = _inverse(step, cost_to_go)
                earlier = -step.entering.T @ inverse[m:, m:] @ step.entering
                is_settled = np.abs(earlier - cost_to_go).max() <= _SETTLED * np.abs(earlier).max()
                cost_to_go = (earlier + earlier.T) / 2
            self._inverses.append(inverse)
        self._inverses.reverse()
        if comm.size > 1:
            self._couple()

    def _response(self) -> Array:
        """The last state and first adjoint here, from the next adjoint and previous state."""
        m = self._count
        response = np.zeros((2 * m, 2 * m))
        first = self._inverses[0]
        if self._comm.rank < self._comm.size - 1:
            transition = np.eye(m)
            for step, inverse in zip(self._steps[:0:-1], self._inverses[:0:-1], strict=True):
                response[:m, :m] += transition @ inverse[:m, :m] @ transition.T
                transition = transition @ (inverse[:m, m:] @ step.entering)
            response[:m, :m] += transition @ first[:m, :m] @ transition.T
            response[:m, m:] = transition @ first[:m, m:]
            response[m:, :m] = response[:m, m:].T
            response[:, :m] = response[:, :m] @ self._leaving.T
        response[m:, m:] = first[m:, m:]
        response[:, m:] = response[:, m:] @ self._steps[0].entering
        return response

    def _couple(self) -> None:
        """The unknowns are, for each interface, the state before it and the adjoint after it."""
        m = self._count
        ranks = self._comm.size
        blocks: list[list[Array | None]] = [[None] * (2 * ranks - 2) for _ in range(2 * ranks - 2)]
        for rank, response in enumerate(self._comm.concatenate(self._response())):
            rows = {2 * rank: response[:m], 2 * rank - 1: response[m:]}
            columns = {2 * rank + 1: slice(m), 2 * rank - 2: slice(m, None)}
            for row, values in rows.items():
                for column, part in columns.items():
                    if min(row, column) >= 0 and max(row, column) < len(blocks):
                        blocks[row][column] = sp.coo_matrix(values[:, part])
        matrix = sp.identity(m * len(blocks)) - sp.bmat(blocks)
        self._interface = splu(matrix.tocsc(), permc_spec="NATURAL")

    def _own(self, b: Array) -> Array:
        """With zeros on the other ranks. Both are ``[step, 2 · mode]``."""
        m = self._count
        x = np.empty_like(b)
        passed = np.zeros(m)
        for k in reversed(range(len(b))):
            x[k] = self._inverses[k] @ np.r_[b[k, :m] + passed, b[k, m:]]
            passed = x[k, m:] @ self._steps[k].entering
        for k in range(1, len(b)):
            x[k] += self._inverses[k][:, m:] @ (self._steps[k].entering @ x[k - 1, :m])
        return x

    def solve(self, b: Array) -> Array:
        """On ``[field, step, mode]``. Collective."""
        m = self._count
        load = np.hstack(list(b), dtype=np.float64)
        x = self._own(load)
        comm = self._comm
        if comm.size > 1:
            edges = comm.concatenate(np.r_[x[0, m:], x[-1, :m]]).ravel()[m:-m]
            values = self._interface.solve(edges).reshape(-1, 2, m)
            if comm.rank > 0:
                load[0, m:] += self._steps[0].entering @ values[comm.rank - 1, 0]
            if comm.rank < comm.size - 1:
                load[-1, :m] += values[comm.rank, 1] @ self._leaving
            x = self._own(load)
        return np.array([x[:, :m], x[:, m:]])
