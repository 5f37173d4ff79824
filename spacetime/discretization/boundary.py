"""Boundary entries, resolved to facets and dofs."""

import logging
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.case.schema import Boundary
from spacetime.discretization.data import coefficient, nodal
from spacetime.discretization.equation import Load, NodalData, repeated
from spacetime.fem.assembly import facet_mass_matrix
from spacetime.fem.space import Space
from spacetime.mesh.mesh import Facets
from spacetime.mesh.selection import select_facets

log = logging.getLogger(__name__)


class Conditions:
    """Dirichlet entries win over natural ones; among equals, a later one wins."""

    def __init__(self, space: Space, entries: Sequence[Boundary], components: int = 1) -> None:
        self._space, self._components = space, components
        boundary = space.mesh.boundary
        owners = np.full(len(boundary), -1)
        is_dirichlet = np.array([entry.dirichlet is not None for entry in entries] + [False])
        self._dof_owners = np.full(space.size, -1)
        for number in np.argsort(is_dirichlet[:-1], kind="stable"):
            chosen = select_facets(space.mesh, entries[number].on)
            owners[chosen] = number
            if is_dirichlet[number]:
                self._dof_owners[space.facet_dofs(boundary[chosen])] = number
        self._entries = entries
        self.is_dirichlet = is_dirichlet[owners]  # for each boundary facet
        self.dirichlet: list[tuple[Boundary, Facets]] = []
        self.natural: list[tuple[Boundary, Facets]] = []
        for number, entry in enumerate(entries):
            if (owners == number).any():
                kind = self.dirichlet if is_dirichlet[number] else self.natural
                kind.append((entry, boundary[owners == number]))
            else:
                log.warning(
                    "boundary[%d] has no effect: other entries win on all of it", number + 1
                )

    def every_component(self, dofs: Array) -> Array:
        return np.concatenate([dofs + c * self._space.size for c in range(self._components)])

    def fixed(self) -> tuple[Array, NodalData | None]:
        """The Dirichlet dofs, and their values unless those are all zero."""
        groups, parts = [np.zeros(0, int)], []
        for number, entry in enumerate(self._entries):
            if entry.dirichlet is not None:
                dofs = np.flatnonzero(self._dof_owners == number)
                groups.append(self.every_component(dofs))
                parts.append(nodal(entry.dirichlet, self._space.points[dofs], self._components))

        def values(times: Array) -> Array:
            pairs = zip(parts, groups[1:], strict=True)
            return np.concatenate(
                [p(times) if p else np.zeros((len(g), len(times))) for p, g in pairs]
            )

        return np.concatenate(groups), values if any(parts) else None

    def robin_matrix(self, t: float) -> Matrix:
        """On the scalar space."""
        matrix = sp.csr_matrix((self._space.size,) * 2)
        for entry, facets in self.natural:
            if entry.robin and not entry.robin.is_zero:
                matrix += facet_mass_matrix(self._space, facets, coefficient(entry.robin, t))
        return matrix

    def neumann_loads(self, pressure_size: int = 0) -> list[Load]:
        loads = []
        for entry, facets in self.natural:
            dofs = self._space.facet_dofs(facets)
            if entry.neumann and (
                data := nodal(entry.neumann, self._space.points[dofs], self._components)
            ):
                mass = facet_mass_matrix(self._space, facets)
                matrix = repeated(mass, self._components, pressure_size)
                loads.append(Load(matrix[:, self.every_component(dofs)], data))
        return loads
