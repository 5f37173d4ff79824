"""How the control enters the equation, and what it costs."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.case.schema import Control
from spacetime.discretization.data import nodal
from spacetime.discretization.equation import Equation, submatrix
from spacetime.errors import InputError
from spacetime.fem.assembly import facet_mass_matrix, mass_matrix
from spacetime.mesh.selection import select_cells, select_facets
from spacetime.parallel.layout import Layout


@dataclass(frozen=True)
class Actuator:
    """The control u adds ``coupling · u`` to the right side and costs ``uᵀ · mass · u``.

    A nodal control lives on the state's ``dofs``, and ``region_mass`` is then both matrices in
    one: ``coupling`` is its columns there. Any other control has the two matrices themselves.
    """

    kind: str
    region_mass: Matrix | None = None
    dofs: Array | None = None
    matrices: tuple[Matrix, Matrix] | None = None
    mask: Array | None = None  # the controlled cells or boundary facets

    @property
    def size(self) -> int:
        return len(self.dofs) if self.dofs is not None else self.coupling.shape[1]

    def layout(self, state: Layout) -> Layout:
        """A control that is not nodal belongs to the first rank of a slab."""
        if self.dofs is not None:
            return state[self.dofs]
        return Layout(self.size, state.comm, np.zeros(self.size, int) if state.comm else None)

    @property
    def coupling(self) -> Matrix:
        return self.matrices[0] if self.matrices else sp.csr_matrix(self.region_mass)[:, self.dofs]

    @property
    def mass(self) -> Matrix:
        if self.matrices:
            return self.matrices[1]
        assert self.dofs is not None
        return submatrix(self.region_mass, self.dofs)


def cell_mass(equation: Equation, mask: Array) -> Matrix:
    """The mass matrix of some cells; of all of them it is the equation's own, not a copy."""
    assert equation.space is not None
    if mask.all():
        return equation.mass
    return equation.for_all_components(mass_matrix(equation.space, mask=mask))


def build_actuator(control: Control, equation: Equation) -> Actuator:
    space = equation.space
    assert space is not None
    if control.shapes is not None:
        shapes = np.zeros((equation.size, len(control.shapes)))
        for column, parts in zip(shapes.T, control.shapes, strict=True):
            if values := nodal(parts, space.points, equation.components):
                column[: equation.size - equation.pressure_size] = values(np.zeros(1))[:, 0]
        coupling = sp.csr_matrix(equation.mass @ shapes)
        actuator = Actuator(
            control.kind, matrices=(coupling, sp.identity(len(shapes.T), format="csr"))
        )
        key, acts = "shapes", bool(shapes.any())
    else:
        if control.on is not None:
            key, mask = "on", select_facets(space.mesh, control.on)
            nodes = space.facet_dofs(space.mesh.boundary[mask])
            mass = equation.for_all_components(facet_mass_matrix(space, space.mesh.boundary[mask]))
        else:
            key, mask = "region", select_cells(space.mesh, control.region)
            nodes = np.flatnonzero(np.bincount(space.dofs[mask].ravel()))
            mass = cell_mass(equation, mask)
        dofs = (space.size * np.arange(equation.components)[:, None] + nodes).ravel()
        actuator = Actuator(control.kind, mass, dofs, mask=mask)
        acts = not np.isin(dofs, equation.fixed).all()
    if not acts:
        raise InputError(f"control.{key}: the control is zero wherever the state is not prescribed")
    return actuator
