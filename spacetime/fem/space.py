"""Scalar Lagrange finite element spaces."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.mesh.mesh import Facets, Mesh, number_sets
from spacetime.mesh.shapes import SHAPES, vtk_order


@dataclass(frozen=True, eq=False)
class Space:
    mesh: Mesh
    degree: int
    dofs: Array  # [cell, node]
    points: Array  # [dof, axis]

    @property
    def size(self) -> int:
        return len(self.points)

    def owners(self) -> Array:
        """On a divided mesh, the lowest rank that owns a cell around each dof."""
        assert self.mesh.division is not None
        owners = np.empty(self.size, np.int32)
        for rank in reversed(range(self.mesh.division.comm.size)):
            owners[self.dofs[self.mesh.division.owners == rank]] = rank
        return owners

    def facet_nodes(self, facets: Facets) -> Array:
        """``[facet, node]``: which nodes of its cell lie on each facet."""
        corners = self.mesh.cells[facets.cells]
        is_off_facet = (corners[:, :, None] != facets.vertices[:, None, :]).all(axis=2)
        return ~(is_off_facet @ (_vertex_weights(self.mesh, self.degree) > 0).T)

    def facet_dofs(self, facets: Facets) -> Array:
        return np.unique(self.dofs[facets.cells][self.facet_nodes(facets)])

    def from_vertices(self) -> Matrix:
        """Interpolation of the continuous degree-one functions into this space."""
        _, first = np.unique(self.dofs, return_index=True)
        cells, nodes = np.divmod(first, self.dofs.shape[1])
        weights = _vertex_weights(self.mesh, self.degree)[nodes]
        rows, corners = np.nonzero(weights)
        entries = weights[rows, corners], (rows, self.mesh.cells[cells[rows], corners])
        return sp.csr_matrix(entries, (self.size, len(self.mesh.points)))


def _vertex_weights(mesh: Mesh, degree: int) -> Array:
    return mesh.shape.basis(1, mesh.shape.nodes(degree))[0].round(12)


def linear_space(mesh: Mesh) -> Space:
    return Space(mesh, 1, mesh.cells, mesh.points)


def discontinuous_space(mesh: Mesh) -> Space:
    dofs = np.arange(mesh.cells.size, dtype=np.int32).reshape(mesh.cells.shape)
    return Space(mesh, 1, dofs, mesh.points[mesh.cells.ravel()])


def quadratic_space(mesh: Mesh) -> Space:
    """The vertices keep their numbers; a further node is known by the vertices around it."""
    weights = _vertex_weights(mesh, 2)
    dofs = np.empty((len(mesh.cells), len(weights)), np.int32)
    points = [mesh.points]
    counts = np.count_nonzero(weights, axis=1)
    for count in np.unique(counts):
        nodes = np.flatnonzero(counts == count)
        around = mesh.cells[:, np.nonzero(weights[nodes])[1]].reshape(-1, count)
        if count == 1:
            numbers = around
        else:
            _, first, numbers = np.unique(number_sets(around), True, True)
            numbers = numbers + sum(map(len, points))
            points.append(mesh.points[around[first]].mean(axis=1))
        dofs[:, nodes] = numbers.reshape(len(dofs), -1)
    return Space(mesh, 2, dofs, np.concatenate(points))


def space_of_cells(points: Array, kind: str, cells: Array) -> Space | None:
    """The space of a stored field, or None if its cells do not fill a region of their space."""
    shape = SHAPES.get(kind.rstrip("0123456789"))
    if shape is None or shape.dimension != points.shape[1]:
        return None
    degree = 1 if kind == shape.name else 2
    corners = cells[:, np.argsort(vtk_order(shape, 1))]
    return Space(
        Mesh(shape, points, corners), degree, cells[:, np.argsort(vtk_order(shape, degree))], points
    )
