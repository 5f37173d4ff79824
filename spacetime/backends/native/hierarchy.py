"""The spatial coarsening behind the multigrid cycles, from PyAMG."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pyamg
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.backends.steps import StepMatrices

COARSEST = 40  # dofs that are solved by a dense inverse


@contextmanager
def _seeded() -> Iterator[None]:
    """PyAMG draws from NumPy's global generator: make all ranks agree, and leave no trace."""
    state = np.random.get_state()
    np.random.seed(0)
    try:
        yield
    finally:
        np.random.set_state(state)


def algebraic_prolongations(laplacian: Matrix) -> list[Matrix]:
    """Prolongations, finest first, for a symmetric positive definite matrix."""
    with _seeded():
        levels = pyamg.smoothed_aggregation_solver(
            sp.csr_matrix(laplacian),
            max_coarse=COARSEST,
            max_levels=30,
            improve_candidates=None,
            presmoother=None,
            postsmoother=None,
        ).levels
    return [level.P.tocsr() for level in levels[:-1]]


def _upwinded(matrix: Matrix) -> Matrix:
    """Add the least diffusion that lets no skew coupling outweigh its symmetric part.

    Galerkin coarsening turns upwinding into central differences, on which Gauss-Seidel diverges.
    """
    excess = ((abs(matrix - matrix.T) - abs(matrix + matrix.T)) / 2).maximum(0)
    return (matrix + sp.diags(np.ravel(excess.sum(axis=1))) - excess).tocsr()


@dataclass(frozen=True)
class Hierarchy:
    """Transfers between levels, and how the finest level is smoothed."""

    prolongations: Sequence[Matrix]
    block: int = 1
    orders: list[Array] = field(default_factory=list)

    def levels(self, finest: StepMatrices) -> list[StepMatrices]:
        levels = [finest]
        for P in self.prolongations:
            R = P.T.tocsr()
            coarse = levels[-1].map(lambda matrix, R=R, P=P: R @ matrix @ P)  # type: ignore[misc]
            levels.append(coarse if coarse.symmetric else coarse.map(_upwinded))
        return levels
