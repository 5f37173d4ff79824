"""Quadrature on blocks of cells and of facets, in physical coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spacetime.arrays import Array
from spacetime.fem.space import Space
from spacetime.mesh.geometry import adjugate_and_determinant, jacobians
from spacetime.mesh.mesh import Facets, Mesh

_BLOCK_POINTS = 1 << 17  # quadrature points in memory at once
# The share of the way to the centroid that takes a point off its facet, well clear of rounding.
_INWARD_STEP = 1e-9


class CellQuadrature:
    """A rule that is exact to degree ``order`` on the reference cell, mapped to some cells.

    Arrays are ``[cell, point, ...]``. In ``determinant`` and ``inverse``, which belong to the
    Jacobian, the point axis has length 1 if all the cells are affine.
    """

    def __init__(self, mesh: Mesh, cells: Array, order: int) -> None:
        self.cells = cells
        self._shape = mesh.shape
        self._reference, weights = mesh.shape.quadrature(order)
        self._corners = mesh.points.take(mesh.cells.take(cells, axis=0), axis=0)
        J = jacobians(mesh.shape, self._corners, self._reference)
        adjugate, self.determinant = adjugate_and_determinant(J)
        with np.errstate(all="ignore"):
            self.inverse = adjugate / self.determinant[..., None, None]  # [reference, physical]
        self.weights = np.abs(self.determinant) * weights

    def basis(self, degree: int) -> tuple[Array, Array]:
        """Return the values ``[point, node]`` and reference gradients ``[point, node, axis]``."""
        return self._shape.basis(degree, self._reference)

    @cached_property
    def points(self) -> Array:
        """The coordinates ``[cell, point, axis]`` of the quadrature points."""
        return self.basis(1)[0] @ self._corners


def cell_blocks(
    mesh: Mesh, order: int, mask: Array | None = None, share: slice = slice(None)
) -> Iterator[CellQuadrature]:
    """Yield the quadrature on a share of all cells, or of those of a mask, in bounded blocks."""
    cells = (np.arange(len(mesh.cells)) if mask is None else np.flatnonzero(mask))[share]
    block = _BLOCK_POINTS // len(mesh.shape.quadrature(order)[1])
    for start in range(0, len(cells), block):
        yield CellQuadrature(mesh, cells[start : start + block], order)


def cell_volumes(mesh: Mesh) -> Array:
    """Return the length, area or volume of each cell."""
    return np.concatenate([block.weights.sum(axis=1) for block in cell_blocks(mesh, 2)])


@dataclass(frozen=True)
class _FacetPoints:
    """The quadrature points of facets, in the reference coordinates of their cells.

    A facet lies in its cell in one of few arrangements, so bases are evaluated once for each.
    """

    space: Space
    cells: Array
    reference: Array  # [arrangement, point, axis]
    arrangement: Array  # [facet]

    def basis(self, degree: int) -> tuple[Array, Array]:
        """Return the values ``[facet, point, node]`` and the reference gradients of a basis."""
        values, gradients = self.space.mesh.shape.basis(degree, self.reference)
        return values[self.arrangement], gradients[self.arrangement]

    def inverse_jacobians(self) -> Array:
        """Return ``[facet, point, reference axis, physical axis]`` for the maps of the cells."""
        mesh = self.space.mesh
        corners = mesh.points[mesh.cells[self.cells]]
        J = corners.swapaxes(1, 2)[:, None] @ self.basis(1)[1]
        adjugate, determinant = adjugate_and_determinant(J)
        return adjugate / determinant[..., None, None]


@dataclass(frozen=True)
class FacetQuadrature:
    """A rule on some facets, with the trace of a space from the cell on one side of each.

    Arrays are ``[facet, point, ...]``, and ``node`` runs over all basis functions of the cell.
    """

    cells: Array  # [facet]
    dofs: Array  # [facet, node]
    points: Array  # [facet, point, axis]
    weights: Array  # [facet, point]
    normals: Array  # of unit length, out of the cell
    values: Array  # [facet, point, node]
    slopes: Array  # normal derivatives, [facet, point, node]
    inside: Array  # the points moved just into the cell, for coefficients that jump here
    _in_cells: _FacetPoints

    @cached_property
    def gradients(self) -> Array:
        """The physical gradients ``[facet, point, node, axis]``, computed on first use."""
        reference_gradients = self._in_cells.basis(self._in_cells.space.degree)[1]
        return reference_gradients @ self._in_cells.inverse_jacobians()


def _normals_and_areas(outward: Array, tangents: Array) -> tuple[Array, Array]:
    """Return unit normals on the side of ``outward``, and the area that the tangents span."""
    frame = np.concatenate([outward[..., None], tangents], axis=-1)
    adjugate, orientation = adjugate_and_determinant(frame)
    normals = adjugate[..., 0, :] * np.sign(orientation)[..., None]
    areas = np.linalg.norm(normals, axis=-1)
    return normals / areas[..., None], areas


def _facet_quadrature(space: Space, facets: Facets, order: int) -> FacetQuadrature:
    mesh = space.mesh
    weights, vertex_values, vertex_gradients = mesh.shape.facet_quadrature(order)
    corners = mesh.points[facets.vertices]
    points = vertex_values @ corners
    inward = mesh.points[mesh.cells[facets.cells]].mean(axis=1)[:, None] - points
    tangents = corners.swapaxes(1, 2)[:, None] @ vertex_gradients
    normals, areas = _normals_and_areas(-inward, tangents)

    local, arrangement = np.unique(mesh.local_vertices(facets), axis=0, return_inverse=True)
    reference = vertex_values @ mesh.shape.nodes(1)[local]
    in_cells = _FacetPoints(space, facets.cells, reference, arrangement.ravel())
    values, reference_gradients = in_cells.basis(space.degree)
    reference_normals = in_cells.inverse_jacobians() @ normals[..., None]
    return FacetQuadrature(
        cells=facets.cells,
        dofs=space.dofs[facets.cells],
        points=points,
        weights=areas * weights,
        normals=normals,
        values=values * space.facet_nodes(facets)[:, None, :],  # exact zeros off the facet
        slopes=(reference_gradients @ reference_normals)[..., 0],
        inside=points + _INWARD_STEP * inward,
        _in_cells=in_cells,
    )


def facet_blocks(space: Space, facets: Facets, order: int) -> Iterator[FacetQuadrature]:
    """Yield a quadrature of degree ``order`` on the facets, in blocks of bounded size."""
    block = _BLOCK_POINTS // len(space.mesh.shape.facet_quadrature(order)[0])
    for start in range(0, len(facets), block):
        yield _facet_quadrature(space, facets[start : start + block], order)
