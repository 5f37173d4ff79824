"""How the unknown enters the stiffness matrix: linearly, through one value in each cell."""

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.fem.assembly import local_derivative, local_stiffness
from spacetime.fem.quadrature import cell_blocks
from spacetime.fem.space import Space


class Coefficient:
    """A nodal design ``[component · node]``: the logarithm of the diffusion, or the wind.

    A cell takes the mean of its nodes.
    """

    def __init__(self, space: Space, pattern: Matrix, is_wind: bool) -> None:
        mesh, self._pattern, self.is_wind = space.mesh, pattern, is_wind
        self.components = mesh.dimension if is_wind else 1
        self._rows = np.repeat(np.arange(space.size), np.diff(pattern.indptr))
        keys = self._rows * space.size + pattern.indices
        parts = []
        for axis in np.eye(mesh.dimension)[: self.components]:
            for block in cell_blocks(mesh, 2):
                local = (
                    local_derivative(space, space, block, axis)
                    if is_wind
                    else local_stiffness(space, block, 1.0)
                )
                dofs = space.dofs[block.cells].astype(np.int64)
                entries = np.searchsorted(
                    keys, dofs[:, :, None] * space.size + dofs[:, None]
                ).ravel()
                indptr = local[0].size * np.arange(len(dofs) + 1)
                parts.append(
                    sp.csr_matrix((local.ravel(), entries, indptr), (len(dofs), pattern.nnz))
                )
        self._entries_by_cell = sp.vstack(parts, "csr")
        width = space.dofs.shape[1]
        indptr = width * np.arange(len(space.dofs) + 1)
        means = sp.csr_matrix((np.full(space.dofs.size, 1 / width), space.dofs.ravel(), indptr))
        self._means = sp.block_diag([means] * self.components, "csr")

    def _matrix(self, in_cells: Array) -> Matrix:
        pattern = self._pattern
        return sp.csr_matrix(
            (self._entries_by_cell.T @ in_cells, pattern.indices, pattern.indptr), pattern.shape
        )

    def _slope(self, design: Array) -> Array | float:
        return 1.0 if self.is_wind else np.exp(self._means @ design)

    def matrix(self, design: Array) -> Matrix:
        return self._matrix(self._means @ design if self.is_wind else np.exp(self._means @ design))

    def derivative(self, design: Array, change: Array) -> Matrix:
        return self._matrix(self._slope(design) * (self._means @ change))

    def adjoint(self, design: Array, tests: Array, states: Array) -> Array:
        """The derivative by the design of Σ testᵀ · matrix · state over some rows."""
        products = sum(
            p[self._rows] * y[self._pattern.indices] for p, y in zip(tests, states, strict=True)
        )
        return self._means.T @ (self._slope(design) * (self._entries_by_cell @ products))
