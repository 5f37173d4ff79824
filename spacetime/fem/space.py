"""Scalar Lagrange finite element spaces."""

import string
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix, distinct
from spacetime.mesh.mesh import Facets, Mesh
from spacetime.mesh.refinement import quadratic_nodes
from spacetime.mesh.shapes import SHAPES, vtk_order

_STRAIGHT = 1e-12  # of the coordinates


@dataclass(frozen=True, eq=False)
class Space:
    """Lagrange elements of one degree on a mesh, with the numbers and places of their dofs."""

    mesh: Mesh
    degree: int
    dofs: Array  # [cell, node]
    points: Array  # [dof, axis]

    @property
    def size(self) -> int:
        """The number of dofs."""
        return len(self.points)

    def owners(self) -> Array:
        """Return, on a divided mesh, the lowest rank that owns a cell around each dof."""
        assert self.mesh.division is not None
        owners = np.empty(self.size, np.int32)
        for rank in reversed(range(self.mesh.division.comm.size)):
            owners[self.dofs[self.mesh.division.owners == rank]] = rank
        return owners

    def facet_nodes(self, facets: Facets) -> Array:
        """Return a mask ``[facet, node]`` of the nodes of its cell that lie on each facet."""
        corners = self.mesh.cells[facets.cells]
        is_off_facet = (corners[:, :, None] != facets.vertices[:, None, :]).all(axis=2)
        return ~(is_off_facet @ (self.mesh.shape.vertex_weights(self.degree) > 0).T)

    def facet_dofs(self, facets: Facets) -> Array:
        """Return the dofs that lie on the facets, sorted and each once."""
        return distinct(self.dofs[facets.cells][self.facet_nodes(facets)])

    def from_vertices(self) -> Matrix:
        """Return the matrix that interpolates continuous degree-one functions into this space."""
        _, first = np.unique(self.dofs, return_index=True)
        cells, nodes = np.divmod(first, self.dofs.shape[1])
        weights = self.mesh.shape.vertex_weights(self.degree)[nodes]
        rows, corners = np.nonzero(weights)
        columns = self.mesh.cells[cells[rows], corners]
        size = (self.size, len(self.mesh.points))
        return sp.csr_matrix((weights[rows, corners], (rows, columns)), size)


def linear_space(mesh: Mesh) -> Space:
    """Return the continuous P1 or Q1 space, whose dofs are the vertices."""
    return Space(mesh, 1, mesh.cells, mesh.points)


def discontinuous_space(mesh: Mesh) -> Space:
    """Return the discontinuous P1 or Q1 space, whose dofs are numbered cell by cell."""
    dofs = np.arange(mesh.cells.size, dtype=np.int32).reshape(mesh.cells.shape)
    return Space(mesh, 1, dofs, mesh.points[mesh.cells.ravel()])


def quadratic_space(mesh: Mesh) -> Space:
    """Return the continuous P2 or Q2 space, whose first dofs are the vertices."""
    dofs, points = quadratic_nodes(mesh)
    return Space(mesh, 2, dofs, points)


def continuous_space(mesh: Mesh, degree: int) -> Space:
    """Return the linear or the quadratic space."""
    return linear_space(mesh) if degree == 1 else quadratic_space(mesh)


def space_of_cells(points: Array, kind: str, cells: Array) -> Space | None:
    """Return the space of a stored field, from its cells in VTK's order and meshio's ``kind``.

    Return None if the cells have fewer dimensions than the points, as those of a boundary do.
    """
    shape = SHAPES.get(kind.rstrip(string.digits))
    if shape is None or shape.dimension != points.shape[1]:
        return None
    degree = 1 if kind == shape.name else 2
    corners = cells[:, np.argsort(vtk_order(shape, 1))]
    dofs = cells[:, np.argsort(vtk_order(shape, degree))]
    bulges = (
        points[dofs] - shape.vertex_weights(degree) @ points[corners] if degree > 1 else 0 * points
    )
    is_curved = np.abs(bulges).max() > _STRAIGHT * np.abs(points).max()
    return Space(
        Mesh(shape, points, corners, bulges=bulges if is_curved else None), degree, dofs, points
    )
