"""An equation, as the solver sees it: spatial matrices and nodal data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spacetime.arrays import Array, Matrix
from spacetime.fem.space import Space
from spacetime.parallel.layout import Layout

# From an array of times to [row, time].
NodalData = Callable[[Array], Array]


@dataclass(frozen=True)
class Load:
    """The term ``matrix · values(t)`` on the right side; the matrix may be a function of time."""

    matrix: Matrix | Callable[[float], Matrix]
    values: NodalData


@dataclass(frozen=True)
class Incompressibility:
    """The pressure of a flow. Its dofs come after those of the velocity, and all are free."""

    space: Space
    constraint: Matrix  # [[0, Bᵀ], [B, 0]] on all state dofs, with B the negative divergence
    laplacian: Matrix  # held at zero on open boundaries
    mass_over_viscosity: Matrix
    volumes: Array  # the integral of each basis function
    enclosed: bool
    reaction: float


@dataclass(frozen=True)
class Coarsening:
    """What multigrid needs to know beyond the matrices."""

    laplacian: Matrix  # symmetric and semidefinite, on the free dofs without the pressure
    prolongation: Matrix | None = None  # from the linear elements that AMG should start from
    block: int = 1  # consecutive dofs that must be relaxed together
    orders: list[Array] = field(default_factory=list)  # of the blocks, for sweeps


@dataclass(frozen=True)
class Equation:
    """``mass · y' + stiffness(t) · y = loads``, with y given on the dofs that are not free."""

    space: Space | None
    components: int
    mass: Matrix
    stiffness: Callable[[float], Matrix]
    free: Array  # in the solver's order
    fixed: Array
    fixed_values: NodalData | None
    loads: list[Load]
    coarsening: Coarsening
    varies: bool = False
    symmetric: bool = True
    diffusion: float = 1.0  # a typical value
    growth: float = 0.0  # the most negative reaction, as a rate
    flow: Incompressibility | None = None

    @property
    def size(self) -> int:
        return self.mass.shape[0]

    @property
    def pressure_size(self) -> int:
        return self.flow.space.size if self.flow else 0

    @property
    def extent(self) -> float:
        return float(np.ptp(self.space.mesh.points, axis=0).max()) if self.space else 1.0

    @cached_property
    def layout(self) -> Layout:
        """Of all the dofs."""
        if self.space is None or self.space.mesh.division is None:
            return Layout(self.size)
        owners = [self.space.owners()] * self.components
        owners += [self.flow.space.owners()] if self.flow else []
        return Layout(self.size, self.space.mesh.division.comm, np.concatenate(owners))

    @cached_property
    def free_layout(self) -> Layout:
        return self.layout[self.free]

    @cached_property
    def own_free(self) -> Array:
        return self.free[self.free_layout.own]

    def on_free(self, matrix: Matrix) -> Matrix:
        return submatrix(matrix, self.free)

    def for_all_components(self, matrix: Matrix) -> Matrix:
        return repeated(matrix, self.components, self.pressure_size)


def submatrix(matrix: Matrix, dofs: Array) -> Matrix:
    part = matrix[dofs][:, dofs]
    part.sort_indices()
    return part


def repeated(matrix: Matrix, components: int, pressure_size: int = 0) -> Matrix:
    """A scalar matrix once for each component, then zeros for the pressure."""
    if components == 1 and not pressure_size:
        return matrix
    padding = sp.csr_matrix((pressure_size, pressure_size))
    return sp.block_diag([matrix] * components + [padding], "csr")


def solver_order(mass: Matrix, fixed: Array, space: Space | None = None) -> Array:
    """The free dofs, renumbered if that brings neighbours much closer together in memory."""
    if space and space.mesh.division:  # the ranks hold different entries, but must agree
        return np.setdiff1d(np.arange(mass.shape[0]), fixed)
    rows = np.repeat(np.arange(mass.shape[0], dtype=np.int32), np.diff(mass.indptr))[::7]
    columns = mass.indices[::7]
    order = reverse_cuthill_mckee(mass, symmetric_mode=True)
    place = np.argsort(order)
    if 2 * np.abs(place[rows] - place[columns]).mean() > np.abs(rows - columns).mean():
        order = np.arange(mass.shape[0])
    return order[~np.isin(order, fixed)]
