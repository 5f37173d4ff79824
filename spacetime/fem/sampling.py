"""Finite element functions at all the quadrature points of some cells or facets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.fem.quadrature import cell_blocks, facet_blocks
from spacetime.fem.space import Space
from spacetime.mesh.mesh import Facets


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions, or one derivative of them, at the points. A piece is a cell or a facet."""

    dofs: Array  # [piece, node]
    values: Array  # [piece, point, node]
    size: int

    @cached_property
    def numbers(self) -> Array:
        """The dofs as the kernels take them."""
        return np.require(self.dofs, np.int32, ["C", "W"])

    @cached_property
    def distinct_values(self) -> Array:
        """The values, with length 1 on an axis along which they are only repeated."""
        pieces, points = (slice(None if stride else 1) for stride in self.values.strides[:2])
        return np.require(self.values[pieces, points], np.float64, ["C", "W"])

    @cached_property
    def matrix(self) -> Matrix:
        """From dofs to the values at all points."""
        pieces, points, nodes = self.values.shape
        columns = np.broadcast_to(self.dofs[:, None], self.values.shape)
        indptr = nodes * np.arange(pieces * points + 1)
        entries = self.values.flatten(), columns.flatten(), indptr
        return sp.csr_matrix(entries, (pieces * points, self.size))


@dataclass(frozen=True, eq=False)
class Sampling:
    """A quadrature rule over some pieces, with the basis of a space at its points."""

    cells: Array  # of each piece
    points: Array  # [piece, point, axis]
    weights: Array  # [piece, point]
    value: Basis
    gradient: list[Basis]  # for each axis, if asked for
    normal_slope: Basis | None = None
    normals: Array | None = None  # [piece, point, axis], out of the cell

    def integration(self, basis: Basis | None = None) -> Matrix:
        """From values at the points to their integrals against each basis function."""
        matrix = (basis or self.value).matrix
        return (matrix.T @ sp.diags(self.weights.ravel())).tocsr()

    def gram(self, matrix: Matrix) -> Matrix:
        """The matrix of the squared L2 norm of what ``matrix`` gives at the points."""
        return (matrix.T @ sp.diags(self.weights.ravel()) @ matrix).tocsr()


def sample_cells(
    space: Space, order: int, mask: Array | None = None, gradients: bool = False
) -> Sampling:
    """A rule of that order on the cells of a mask."""
    blocks = list(cell_blocks(space.mesh, order, mask))
    cells = np.concatenate([block.cells for block in blocks])
    values, reference = blocks[0].basis(space.degree)
    dofs = space.dofs[cells]
    slopes = []
    if gradients:
        is_constant = space.degree == 1 and space.mesh.shape.is_simplex
        reference = reference[:1] if is_constant else reference
        for axis in range(space.mesh.dimension):
            parts = [(reference @ block.inverse[..., [axis]])[..., 0] for block in blocks]
            along = np.broadcast_to(np.concatenate(parts), (len(cells), *values.shape))
            slopes.append(Basis(dofs, along, space.size))
    return Sampling(
        cells=cells,
        points=np.concatenate([block.points for block in blocks]),
        weights=np.concatenate([block.weights for block in blocks]),
        value=Basis(dofs, np.broadcast_to(values, (len(cells), *values.shape)), space.size),
        gradient=slopes,
    )


def sample_facets(space: Space, facets: Facets, order: int, gradients: bool = False) -> Sampling:
    """A rule of that order on some facets. Derivatives are those in the adjacent cell."""
    blocks = list(facet_blocks(space, facets, order))

    def joined(name: str) -> Array:
        return np.concatenate([getattr(block, name) for block in blocks])

    dofs = joined("dofs")
    slopes = np.moveaxis(joined("gradients"), -1, 0) if gradients else ()
    return Sampling(
        cells=joined("cells"),
        points=joined("points"),
        weights=joined("weights"),
        value=Basis(dofs, joined("values"), space.size),
        gradient=[Basis(dofs, part, space.size) for part in slopes],
        normal_slope=Basis(dofs, joined("slopes"), space.size),
        normals=joined("normals"),
    )
