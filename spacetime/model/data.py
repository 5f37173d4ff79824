"""A case's expressions and stored arrays as nodal data and as loads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.case.expression import Expression
from spacetime.case.schema import StoredData
from spacetime.errors import InputError
from spacetime.fem.assembly import facet_mass_matrix, mass_matrix
from spacetime.fem.sampling import Sampling, sample_cells, sample_facets
from spacetime.fem.space import Space
from spacetime.mesh.mesh import Facets
from spacetime.model.time_grid import TimeGrid

# From an array of times to [row, time].
NodalData = Callable[[Array], Array]
# A matrix, or a function from the time to one.
TimeMatrix = Matrix | Callable[[float], Matrix]


def at_time(matrix: TimeMatrix, t: float) -> Matrix:
    """The matrix at one time."""
    return matrix(t) if callable(matrix) else matrix


def mapped(matrix: TimeMatrix, change: Callable[[Matrix], Matrix]) -> TimeMatrix:
    """The matrix after a change, at every time."""
    return (lambda t: change(matrix(t))) if callable(matrix) else change(matrix)


@dataclass(frozen=True)
class Load:
    """The term ``matrix · values(t)`` on the right side of the state equation."""

    matrix: TimeMatrix
    values: NodalData

    def at(self, t: float) -> Array:
        """The load at one time."""
        return at_time(self.matrix, t) @ self.values(np.array([t]))[:, 0]


def with_components(parts: Sequence[Expression], count: int) -> Sequence[Expression]:
    """Exactly ``count`` expressions. A plain zero stands for the zero vector."""
    if len(parts) == 1 and parts[0].is_zero:
        return [parts[0]] * count
    if len(parts) != count:
        wanted = "one value" if count == 1 else f"a list of {count} components"
        raise InputError(f"{parts[0].key.removesuffix('[1]')}: needs {wanted}, not {len(parts)}")
    return parts


def nodal(parts: Sequence[Expression], points: Array, components: int) -> NodalData | None:
    """Values at the points, one component after another, or None if they are all zero."""
    parts = with_components(parts, components)
    if all(part.is_zero for part in parts):
        return None
    return lambda times: np.concatenate([part.at_times(points, times) for part in parts])


def repeated(matrix: Matrix, components: int, pressure_size: int = 0) -> Matrix:
    """A scalar matrix once for each component, then zeros for the pressure."""
    if components == 1 and not pressure_size:
        return matrix
    padding = sp.csr_matrix((pressure_size, pressure_size))
    return sp.block_diag([matrix] * components + [padding], "csr")


@dataclass(frozen=True)
class StateSpace:
    """The dofs of the state: each component on ``space`` in turn, then any pressure."""

    space: Space
    components: int = 1
    pressure_size: int = 0

    @property
    def size(self) -> int:
        """The number of all dofs."""
        return self.components * self.space.size + self.pressure_size

    def dofs_of(self, nodes: Array) -> Array:
        """The dofs of every component at some nodes."""
        return (self.space.size * np.arange(self.components)[:, None] + nodes).ravel()

    def cell_nodes(self, mask: Array) -> Array:
        """The nodes of some cells, in ascending order."""
        return np.flatnonzero(np.bincount(self.space.dofs[mask].ravel()))

    def square(self, scalar: Matrix) -> Matrix:
        """A matrix of the scalar space, for all dofs."""
        return repeated(scalar, self.components, self.pressure_size)

    def rows(self, scalar: Matrix) -> Matrix:
        """A matrix whose rows are the scalar space, once for each component."""
        matrix = repeated(scalar, self.components).copy()
        matrix.resize(self.size, matrix.shape[1])
        return matrix

    def data(
        self, given: object, key: str, grid: TimeGrid, is_initial: bool = False
    ) -> NodalData | None:
        """Expressions or stored data on all dofs, or None if they are zero."""
        values: NodalData | None = None
        if isinstance(given, StoredData):
            from spacetime.model.stored import StoredField  # h5py is slow to import

            values = StoredField(given, key, self.space, self.components, grid, is_initial)
        elif isinstance(given, tuple):
            values = nodal(given, self.space.points, self.components)
        if values is None or not self.pressure_size:
            return values
        return lambda times: np.pad(values(times), ((0, self.pressure_size), (0, 0)))

    @property
    def data_order(self) -> int:
        """The quadrature order for data that jump: that of coefficients, so the two balance."""
        return 2 * self.space.degree + 2

    def _integrated(self, parts: Sequence[Expression], rule: Sampling) -> Load | None:
        values = nodal(parts, rule.points.reshape(-1, rule.points.shape[-1]), self.components)
        return Load(self.rows(rule.integration()), values) if values else None

    def cell_load(
        self, given: object, key: str, grid: TimeGrid, mask: Array, mass: Matrix
    ) -> Load | None:
        """The load of a source on some cells. ``mass`` is that of all cells and dofs."""
        if not mask.any():
            return None
        if isinstance(given, tuple) and any(part.jumps for part in given):
            return self._integrated(given, sample_cells(self.space, self.data_order, mask))
        values = self.data(given, key, grid)
        if values is None:
            return None
        return Load(mass if mask.all() else self.square(mass_matrix(self.space, mask=mask)), values)

    def facet_load(self, parts: Sequence[Expression], facets: Facets) -> Load | None:
        """The load of a flux through some facets."""
        if any(part.jumps for part in parts):
            return self._integrated(parts, sample_facets(self.space, facets, self.data_order))
        nodes = self.space.facet_dofs(facets)
        values = nodal(parts, self.space.points[nodes], self.components)
        if values is None:
            return None
        return Load(self.rows(facet_mass_matrix(self.space, facets)[:, nodes]), values)
