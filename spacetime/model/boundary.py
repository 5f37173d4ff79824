"""Boundary entries, resolved to facets and dofs."""

import logging
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.case.schema import Boundary
from spacetime.fem.assembly import Coefficient, facet_mass_matrix
from spacetime.mesh.mesh import Facets, Mesh
from spacetime.mesh.selection import select_facets
from spacetime.model.data import Load, NodalData, StateSpace, nodal

log = logging.getLogger(__name__)

_NOBODY = -1


def _robin(entry: Boundary, t: float) -> Coefficient:
    robin = entry.robin
    assert robin is not None
    if robin.variables - {"t"}:
        return lambda points, _: robin(points, t)
    return float(robin(np.zeros(0), t))


class Conditions:
    """Which entry holds on which facet. Masks run over ``mesh.selectable``.

    Dirichlet entries win over natural ones; among equals, a later one wins. On ``controlled``
    facets a Dirichlet control replaces them all.
    """

    def __init__(self, mesh: Mesh, entries: Sequence[Boundary], controlled: Array) -> None:
        self.mesh = mesh
        self.entries = entries
        self.controlled = controlled
        self._chosen = [select_facets(mesh, entry.on) for entry in entries]
        self.owners = np.full(len(controlled), _NOBODY)
        has_value = np.array([entry.dirichlet is not None for entry in entries] + [False])
        for number in np.argsort(has_value[:-1], kind="stable"):
            self.owners[self._chosen[number]] = number
        for number in np.setdiff1d(np.arange(len(entries)), self.owners):
            log.warning("boundary[%d] has no effect: other entries win on all of it", number + 1)
        self.owners[controlled] = _NOBODY
        self.is_dirichlet = has_value[self.owners] | controlled
        self.dirichlet: list[tuple[Boundary, Facets]] = []
        self.natural: list[tuple[Boundary, Facets]] = []
        for number in np.unique(self.owners[self.owners != _NOBODY]):
            kind = self.dirichlet if has_value[number] else self.natural
            kind.append((entries[number], mesh.selectable[self.owners == number]))

    @property
    def open_facets(self) -> Facets:
        """The boundary facets on which the state is not prescribed."""
        return self.mesh.boundary[~self.is_dirichlet[: len(self.mesh.boundary)]]

    @property
    def robin(self) -> list[tuple[Boundary, Facets]]:
        """The entries with a Robin term, and their facets."""
        return [pair for pair in self.natural if pair[0].robin and not pair[0].robin.is_zero]

    @property
    def vary_in_time(self) -> bool:
        """Whether a Robin coefficient depends on t."""
        return any(entry.robin and "t" in entry.robin.variables for entry in self.entries)

    def fixed(self, state: StateSpace) -> tuple[Array, NodalData | None]:
        """The dofs that have Dirichlet values, and those values unless they are all zero."""
        space = state.space
        node_owners = np.full(space.size, _NOBODY)
        for number, entry in enumerate(self.entries):
            if entry.dirichlet is not None:
                facets = self.mesh.selectable[self._chosen[number] & ~self.controlled]
                node_owners[space.facet_dofs(facets)] = number
        groups = []
        for number, entry in enumerate(self.entries):
            if entry.dirichlet is not None:
                nodes = np.flatnonzero(node_owners == number)
                data = nodal(entry.dirichlet, space.points[nodes], state.components)
                groups.append((state.dofs_of(nodes), data))

        def values(times: Array) -> Array:
            return np.concatenate(
                [data(times) if data else np.zeros((len(d), len(times))) for d, data in groups]
            )

        dofs = np.concatenate([np.zeros(0, int), *(dofs for dofs, _ in groups)])
        return dofs, values if any(data for _, data in groups) else None

    def imposed(self, state: StateSpace, fixed: Array) -> Array:
        """The dofs whose values a Dirichlet control sets."""
        nodes = state.space.facet_dofs(self.mesh.selectable[self.controlled])
        return np.setdiff1d(state.dofs_of(nodes), fixed)

    def robin_matrix(self, state: StateSpace, t: float) -> Matrix:
        """The Robin terms on the scalar space."""
        matrix = sp.csr_matrix((state.space.size,) * 2)
        for entry, facets in self.robin:
            matrix += facet_mass_matrix(state.space, facets, _robin(entry, t))
        return matrix

    def natural_loads(self, state: StateSpace) -> list[Load]:
        """The loads of fluxes and of ambient values."""
        loads = [state.facet_load(e.neumann, facets) for e, facets in self.natural if e.neumann]
        loads += [_ambient_load(state, entry, facets) for entry, facets in self.robin]
        return [load for load in loads if load]


def _ambient_load(state: StateSpace, entry: Boundary, facets: Facets) -> Load | None:
    nodes = state.space.facet_dofs(facets)
    values = entry.ambient and nodal(entry.ambient, state.space.points[nodes], state.components)
    if not values:
        return None

    def matrix(t: float) -> Matrix:
        return state.rows(facet_mass_matrix(state.space, facets, _robin(entry, t))[:, nodes])

    assert entry.robin is not None
    return Load(matrix if "t" in entry.robin.variables else matrix(0.0), values)
