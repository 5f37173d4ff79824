"""Quadrature on blocks of cells and of facets, in physical coordinates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spacetime.arrays import Array
from spacetime.fem.space import Space
from spacetime.mesh.mesh import Facets, Mesh

_BLOCK_POINTS = 1 << 17  # quadrature points in memory at once


def adjugate_and_determinant(J: Array) -> tuple[Array, Array]:
    """Of a stack of matrices up to 3 by 3, for which LAPACK's overhead would dominate."""
    if J.shape[-1] == 1:
        adjugate = np.ones_like(J)
    elif J.shape[-1] == 2:
        adjugate = J[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
    else:
        columns = [J[..., axis] for axis in range(3)]
        adjugate = np.stack([np.cross(columns[a - 2], columns[a - 1]) for a in range(3)], axis=-2)
    return adjugate, np.einsum("...a,...a->...", adjugate[..., 0, :], J[..., 0])


class CellQuadrature:
    """Arrays are ``[cell, point, ...]``; the point axis has length 1 where nothing varies."""

    def __init__(self, mesh: Mesh, cells: Array, order: int) -> None:
        self.cells = cells
        self._shape = mesh.shape
        self._reference, weights = mesh.shape.quadrature(order)
        self._corners = mesh.points[mesh.cells[cells]]
        gradients = self.basis(1)[1]
        if self._is_affine():
            gradients = gradients[:1]
        J = np.tensordot(self._corners, gradients, (1, 1)).transpose(0, 2, 1, 3)
        adjugate, self.determinant = adjugate_and_determinant(J)
        with np.errstate(all="ignore"):
            self.inverse = adjugate / self.determinant[..., None, None]  # [reference, physical]
        self.weights = np.abs(self.determinant) * weights

    def _is_affine(self) -> bool:
        nodes = self._shape.nodes(1)
        linear = np.column_stack([np.ones(len(nodes)), nodes])
        bending = np.linalg.svd(linear)[0][:, linear.shape[1] :]
        bends = np.abs(np.tensordot(self._corners, bending, (1, 0))).max(initial=0)
        return bool(bends <= 1e-14 * np.abs(self._corners).max())

    def basis(self, degree: int) -> tuple[Array, Array]:
        """Values ``[point, node]`` and reference gradients ``[point, node, axis]``."""
        return self._shape.basis(degree, self._reference)

    @cached_property
    def points(self) -> Array:
        return self.basis(1)[0] @ self._corners


def cell_blocks(mesh: Mesh, order: int, mask: Array | None = None) -> Iterator[CellQuadrature]:
    cells = np.arange(len(mesh.cells)) if mask is None else np.flatnonzero(mask)
    block = _BLOCK_POINTS // len(mesh.shape.quadrature(order)[1])
    for start in range(0, len(cells), block):
        yield CellQuadrature(mesh, cells[start : start + block], order)


def cell_volumes(mesh: Mesh) -> Array:
    return np.concatenate([block.weights.sum(axis=1) for block in cell_blocks(mesh, 2)])


@dataclass(frozen=True)
class FacetQuadrature:
    """The trace of a space from one side. Arrays are ``[facet, point, ...]``."""

    cells: Array
    dofs: Array  # [facet, node]
    points: Array
    weights: Array
    normals: Array  # out of the cell
    values: Array  # [facet, point, node]
    slopes: Array  # normal derivatives, [facet, point, node]
    inside: Array  # the points moved just into the cell, for coefficients that jump here


def _facet_quadrature(space: Space, facets: Facets, order: int) -> FacetQuadrature:
    mesh, shape = space.mesh, space.mesh.shape
    weights, spread, spread_gradients = shape.facet_quadrature(order)
    cell_vertices = mesh.cells[facets.cells]
    local = (facets.vertices[:, :, None] == cell_vertices[:, None, :]).argmax(axis=2)
    # Few arrangements of a facet in its cell occur, so bases are evaluated once for each.
    arrangements, kind = np.unique(local, axis=0, return_inverse=True)
    reference = spread @ shape.nodes(1)[arrangements]
    values, gradients = (part[kind.ravel()] for part in shape.basis(space.degree, reference))
    corners, cell_corners = mesh.points[facets.vertices], mesh.points[cell_vertices]
    points = spread @ corners
    inward = cell_corners.mean(axis=1)[:, None] - points

    tangents = corners.swapaxes(1, 2)[:, None] @ spread_gradients
    frame = np.concatenate([-inward[..., None], tangents], axis=-1)
    adjugate, orientation = adjugate_and_determinant(frame)
    normals = adjugate[..., 0, :] * np.sign(orientation)[..., None]
    area = np.linalg.norm(normals, axis=-1)
    normals /= area[..., None]

    J = cell_corners.swapaxes(1, 2)[:, None] @ shape.basis(1, reference)[1][kind.ravel()]
    adjugate, determinant = adjugate_and_determinant(J)
    slopes = (gradients @ (adjugate @ normals[..., None]))[..., 0] / determinant[..., None]
    values = values * space.facet_nodes(facets)[:, None, :]
    dofs = space.dofs[facets.cells]
    inside = points + 1e-9 * inward
    return FacetQuadrature(
        facets.cells, dofs, points, area * weights, normals, values, slopes, inside
    )


def facet_blocks(space: Space, facets: Facets, order: int) -> Iterator[FacetQuadrature]:
    block = _BLOCK_POINTS // len(space.mesh.shape.facet_quadrature(order)[0])
    for start in range(0, len(facets), block):
        yield _facet_quadrature(space, facets[start : start + block], order)
