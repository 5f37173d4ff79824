"""Cells of one shape, their facets, and named groups of both."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.mesh.shapes import BOX_SHAPES, Shape

if TYPE_CHECKING:
    from spacetime.parallel.communicator import Communicator


def number_sets(sets: Array) -> Array:
    """One integer for each row of vertex numbers, equal for rows that hold the same vertices."""
    ordered = np.sort(sets, axis=1).astype(np.int64) + 1
    base = int(ordered.max(initial=0)) + 1
    keys, bound = ordered[:, 0], base
    for column in ordered.T[1:]:
        if bound * base >= 2**63:
            keys, bound = np.unique(keys, return_inverse=True)[1], len(keys)
        keys, bound = keys * base + column, bound * base
    return keys


@dataclass(frozen=True)
class Facets:
    """Facets, each seen from one cell."""

    cells: Array
    vertices: Array  # [facet, vertex]

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, which: Array | slice) -> "Facets":
        return Facets(self.cells[which], self.vertices[which])


@dataclass(frozen=True, eq=False)
class Division:
    comm: "Communicator"
    owners: Array  # of the cells
    assembled: Array  # a mask of the cells that this rank integrates over


@dataclass(frozen=True, eq=False)
class Mesh:
    shape: Shape
    points: Array  # [vertex, axis]
    cells: Array  # [cell, vertex], in the order of the shape's nodes
    cell_groups: dict[str, Array] = field(default_factory=dict)  # cell numbers
    facet_groups: dict[str, Array] = field(default_factory=dict)  # [facet, vertex]
    division: Division | None = None

    @property
    def dimension(self) -> int:
        return self.shape.dimension

    @cached_property
    def _pairing(self) -> tuple[Array, Array, Array]:
        local = self.shape.facets
        vertices = self.cells[:, local].reshape(-1, local.shape[1])
        if local.shape[1] == 4:
            vertices = np.sort(vertices, axis=1)[:, :3]  # three corners fix a face
        keys = number_sets(vertices)
        order = np.argsort(keys, kind="stable")
        is_twin = keys[order[1:]] == keys[order[:-1]]
        if (is_twin[1:] & is_twin[:-1]).any():
            raise InputError("mesh.file: a facet belongs to more than two cells")
        first, second = order[:-1][is_twin], order[1:][is_twin]
        is_alone = np.ones(len(keys), bool)
        is_alone[first] = is_alone[second] = False
        return np.flatnonzero(is_alone), first.astype(np.int32), second.astype(np.int32)

    def _facets(self, numbers: Array) -> Facets:
        cells, local = np.divmod(numbers, len(self.shape.facets))
        return Facets(cells, self.cells[cells[:, None], self.shape.facets[local]])

    @cached_property
    def boundary(self) -> Facets:
        return self._facets(self._pairing[0])

    @cached_property
    def interior(self) -> tuple[Facets, Facets]:
        """Both sides of the inner facets, with their vertices in the same order."""
        _, first, second = self._pairing
        if self.division:
            sides = (numbers // len(self.shape.facets) for numbers in (first, second))
            is_assembled = np.all([self.division.assembled[cells] for cells in sides], axis=0)
            first, second = first[is_assembled], second[is_assembled]
        one_side = self._facets(first)
        return one_side, Facets(second // len(self.shape.facets), one_side.vertices)


def box_mesh(
    cells: Sequence[int], lower: Sequence[float] | Array, upper: Sequence[float] | Array
) -> Mesh:
    """A uniform mesh whose vertices count fastest along x."""
    shape = BOX_SHAPES[len(cells)]
    axes = [np.linspace(a, b, n + 1) for a, b, n in zip(lower, upper, cells, strict=True)]
    points = np.stack([grid.ravel("F") for grid in np.meshgrid(*axes, indexing="ij")], axis=1)
    strides = np.cumprod([1, *(n + 1 for n in cells[:-1])])
    origins = strides @ np.indices(cells).reshape(len(cells), -1, order="F")
    corners = shape.nodes(1).astype(int) @ strides
    return Mesh(shape, points, (origins[:, None] + corners).astype(np.int32))
