"""The native backend. One rank holds all of space, so the shares are whole."""

from functools import cached_property

import numpy as np

from spacetime.arrays import Matrix
from spacetime.backends.interface import CoarseSpace
from spacetime.backends.native.hierarchy import Hierarchy, algebraic_prolongations
from spacetime.backends.native.multigrid import Multigrid
from spacetime.discretization.equation import Coarsening
from spacetime.kernels.matrices import BatchedMatrix, BatchedSteps
from spacetime.kernels.steps import StepMatrices
from spacetime.krylov.chebyshev import Chebyshev
from spacetime.parallel.layout import Layout


class NativeBackend:
    name = "native"
    has_single_precision = True

    def __init__(self, coarsening: Coarsening) -> None:
        self._coarsening = coarsening

    @cached_property
    def _laplacian(self) -> Matrix:
        P, laplacian = self._coarsening.prolongation, self._coarsening.laplacian
        return laplacian if P is None else (P.T @ laplacian @ P).tocsr()

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        coarsening = self._coarsening
        prolongations = algebraic_prolongations(self._laplacian)
        if coarsening.prolongation is not None:
            prolongations.insert(0, coarsening.prolongation)
        return Hierarchy(prolongations, coarsening.block, coarsening.orders)

    def product(
        self, matrix: Matrix, dtype: np.dtype, rows: Layout, columns: Layout
    ) -> BatchedMatrix:
        return BatchedMatrix(matrix, dtype)

    def transposed_product(
        self, matrix: Matrix, dtype: np.dtype, rows: Layout, columns: Layout
    ) -> BatchedMatrix:
        return BatchedMatrix(matrix.T, dtype)

    def stepping(self, matrices: StepMatrices, dtype: np.dtype, layout: Layout) -> BatchedSteps:
        return BatchedSteps(matrices, dtype)

    def state_cycle(self, matrices: StepMatrices, dtype: np.dtype, layout: Layout) -> Multigrid:
        return Multigrid(matrices, self._hierarchy, dtype)

    def pressure_cycle(self, matrices: StepMatrices, dtype: np.dtype, layout: Layout) -> Multigrid:
        return Multigrid(matrices, Hierarchy(algebraic_prolongations(matrices.now[0])), dtype)

    def mass_solver(
        self, matrix: Matrix, dtype: np.dtype, accuracy: float, layout: Layout
    ) -> Chebyshev:
        return Chebyshev(matrix, dtype, accuracy)

    def coarse_spaces(self, mass: Matrix, layout: Layout) -> list[CoarseSpace]:
        """The multigrid levels."""
        transfers = list(self._hierarchy.prolongations)
        first = int(self._coarsening.prolongation is not None)
        if first:
            mass = transfers[0].T @ mass @ transfers[0]
        spaces = [CoarseSpace(self._laplacian, mass, transfers[:first])]
        for depth, P in enumerate(transfers[first:], first + 1):
            R, finer = P.T.tocsr(), spaces[-1]
            spaces.append(
                CoarseSpace(R @ finer.laplacian @ P, R @ finer.mass @ P, transfers[:depth])
            )
        return spaces[::-1]

    def close(self) -> None:
        """Nothing is held but memory."""
