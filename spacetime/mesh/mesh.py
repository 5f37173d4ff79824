"""Cells of one shape, their facets, and named groups of both."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.mesh.shapes import BOX_SHAPES, Shape

if TYPE_CHECKING:  # importing it starts MPI, which a reader of results does not need
    from spacetime.parallel.communicator import Communicator


def number_sets(sets: Array) -> Array:
    """Return one integer for each row of vertex numbers, equal for rows of the same vertices."""
    ordered = np.array(sets.T, np.int64, order="C") + 1
    for i, j in combinations(range(len(ordered)), 2):  # np.sort is slow on short rows
        least = np.minimum(ordered[i], ordered[j])
        np.maximum(ordered[i], ordered[j], out=ordered[j])
        ordered[i] = least
    base = int(ordered.max(initial=0)) + 1
    keys = ordered[0]
    bound = base
    for column in ordered[1:]:
        if bound * base > np.iinfo(np.int64).max:
            keys = np.unique(keys, return_inverse=True)[1]
            bound = len(keys)
        keys = keys * base + column
        bound *= base
    return keys


def is_among(sets: Array, others: Array) -> Array:
    """Return, for each row of ``sets``, whether a row of ``others`` holds the same vertices."""
    keys = number_sets(np.concatenate([sets, others]))
    return np.isin(keys[: len(sets)], keys[len(sets) :])


@dataclass(frozen=True)
class Facets:
    """Facets, each seen from one cell. A mask, numbers or a slice index some of them."""

    cells: Array  # [facet]
    vertices: Array  # [facet, vertex]

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, which: Array | slice) -> "Facets":
        return Facets(self.cells[which], self.vertices[which])


@dataclass(frozen=True, eq=False)
class Division:
    """How the cells of a mesh are shared among the ranks of one slab."""

    comm: "Communicator"
    owners: Array  # the rank of each cell
    assembled: Array  # a mask of the cells that this rank integrates over


class _Pairing(NamedTuple):
    """Facets by their numbers, ``cell * facets per cell + facet of the cell``."""

    boundary: Array
    first: Array  # inner facets, in the cell of the lower number
    second: Array  # the same facets, in the other cell


@dataclass(frozen=True, eq=False)
class Mesh:
    """A conforming mesh of cells of one shape, with named groups of cells and of facets."""

    shape: Shape
    points: Array  # [vertex, axis]
    cells: Array  # [cell, vertex], in the order of the shape's nodes
    cell_groups: dict[str, Array] = field(default_factory=dict)  # cell numbers
    facet_groups: dict[str, Array] = field(default_factory=dict)  # [facet, vertex]
    division: Division | None = None
    is_axisymmetric: bool = False  # then x is the radius, and integrals carry 2πx
    # How far each node of the quadratic element lies from its place in the straight cell.
    bulges: Array | None = None  # [cell, node, axis]
    contacts: tuple[
        tuple[Facets, Facets], ...
    ] = ()  # each one's two sides, with their own vertices

    @property
    def dimension(self) -> int:
        """The number of space dimensions."""
        return self.shape.dimension

    @cached_property
    def _pairing(self) -> _Pairing:
        local = self.shape.facets
        vertices = self.cells[:, local].reshape(-1, local.shape[1])
        if local.shape[1] == 4:
            vertices = np.sort(vertices, axis=1)[:, :3]  # three corners fix a face
        keys = number_sets(vertices)
        order = np.argsort(keys)
        is_twin = np.diff(keys[order]) == 0
        if (is_twin[1:] & is_twin[:-1]).any():
            raise InputError("mesh.file: a facet belongs to more than two cells")
        twins = order[:-1][is_twin], order[1:][is_twin]
        first = np.minimum(*twins)
        second = np.maximum(*twins)
        is_alone = np.ones(len(keys), bool)
        is_alone[first] = False
        is_alone[second] = False
        for side in chain(*self.contacts):
            is_alone[self.numbers_of(side)] = False
        return _Pairing(np.flatnonzero(is_alone), first.astype(np.int32), second.astype(np.int32))

    def numbers_of(self, facets: Facets) -> Array:
        """Return ``cell * facets per cell + facet of the cell`` for each."""
        own = np.sort(self.local_vertices(facets), axis=1)[:, None]
        local = (own == np.sort(self.shape.facets, axis=1)).all(axis=2).argmax(axis=1)
        return facets.cells * len(self.shape.facets) + local

    def _facets(self, numbers: Array) -> Facets:
        cells, local = np.divmod(numbers, len(self.shape.facets))
        return Facets(cells, self.cells[cells[:, None], self.shape.facets[local]])

    @cached_property
    def boundary(self) -> Facets:
        """The facets that belong to one cell only."""
        return self._facets(self._pairing.boundary)

    @cached_property
    def interior(self) -> tuple[Facets, Facets]:
        """Both sides of the inner facets, with their vertices in the same order.

        On a divided mesh these are only the facets between cells that this rank assembles.
        """
        per_cell = len(self.shape.facets)
        first = self._pairing.first
        second = self._pairing.second
        if self.division:
            assembled = self.division.assembled
            is_assembled = assembled[first // per_cell] & assembled[second // per_cell]
            first = first[is_assembled]
            second = second[is_assembled]
        one_side = self._facets(first)
        return one_side, Facets(second // per_cell, one_side.vertices)

    @cached_property
    def selectable(self) -> Facets:
        """The facets that a case can name: ``boundary``, then the inner facets of all groups.

        An inner facet stands once, seen from the lower-numbered of its two cells. The list is the
        same on every rank of a divided mesh.
        """
        if not self.facet_groups:
            return self.boundary
        members = np.concatenate(list(self.facet_groups.values()))
        # Only cells that touch a group are searched, which in a large mesh are few.
        is_near = np.any(np.isin(self.cells, members), axis=1)
        inner = self._pairing.first
        inner = inner[is_near[inner // len(self.shape.facets)]]
        inner = inner[is_among(self._facets(inner).vertices, members)]
        return self._facets(np.concatenate([self._pairing.boundary, inner]))

    def facet_group_mask(self, name: str) -> Array:
        """Return the facets of a group as a mask over ``selectable``."""
        return is_among(self.selectable.vertices, self.facet_groups[name])

    def local_vertices(self, facets: Facets) -> Array:
        """Return the place ``[facet, vertex]`` of each vertex of a facet among its cell's."""
        return (facets.vertices[:, :, None] == self.cells[facets.cells][:, None, :]).argmax(axis=2)


def box_mesh(
    cells: Sequence[int], lower: Sequence[float] | Array, upper: Sequence[float] | Array
) -> Mesh:
    """Return a uniform mesh of a box. Its vertices and cells count fastest along x."""
    shape = BOX_SHAPES[len(cells)]
    axes = [np.linspace(a, b, n + 1) for a, b, n in zip(lower, upper, cells, strict=True)]
    points = np.stack([grid.ravel("F") for grid in np.meshgrid(*axes, indexing="ij")], axis=1)
    strides = np.cumprod([1, *(n + 1 for n in cells[:-1])])
    origins = strides @ np.indices(cells).reshape(len(cells), -1, order="F")
    corners = shape.nodes(1).astype(int) @ strides
    return Mesh(shape, points, (origins[:, None] + corners).astype(np.int32))
