"""The spatial coarsening behind the multigrid cycles, from PyAMG."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np
import pyamg
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.kernels.steps import StepMatrices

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
    """Prolongations, finest first, for a symmetric positive semidefinite matrix.

    Classical coarsening converges faster, but its levels are too dense for 3D stencils.
    """
    laplacian = sp.csr_matrix(laplacian)
    options = {
        # Above 1/4, so that stretched Q1 cells are coarsened along their short sides only.
        "strength": ("classical", {"theta": 0.3, "norm": "min"}),
        "max_coarse": COARSEST, "max_levels": 30, "presmoother": None, "postsmoother": None,
    }  # fmt: skip
    with _seeded():
        if laplacian.nnz <= 10 * laplacian.shape[0]:
            solver = pyamg.ruge_stuben_solver(laplacian, interpolation="direct", **options)
        else:
            smooth = "jacobi", {"filter_entries": True}
            solver = pyamg.smoothed_aggregation_solver(laplacian, smooth=smooth, **options)
    prolongations = [sp.csr_matrix(level.P) for level in solver.levels[:-1]]
    # Where no couplings are strong, PyAMG leaves coarse dofs that stand for nothing.
    return list(takewhile(lambda P: P.getnnz(axis=0).all() and P.data.any(), prolongations))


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
        is_central = not finest.symmetric and self.block == 1
        levels = [finest.map(_upwinded) if is_central else finest]
        for P in self.prolongations:
            R = P.T.tocsr()
            coarse = levels[-1].map(lambda matrix, R=R, P=P: R @ matrix @ P)  # type: ignore[misc]
            levels.append(coarse if coarse.symmetric else coarse.map(_upwinded))
        return levels
