"""The state's own value on some facets."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.mesh.selection import select_facets
from spacetime.model.control import Control, Request
from spacetime.model.data import NodalData
from spacetime.model.equation import Equation


def _net_flux(equation: Equation, dofs: Array) -> tuple[Array, NodalData]:
    """An enclosed flow is solvable only if the control lets out what the other walls let in."""
    assert equation.flow is not None
    inflows = equation.flow.inflows
    values = equation.fixed_values

    def wanted(times: Array) -> Array:
        return -(inflows[equation.fixed] @ values(times))[None] if values else 0 * times[None]

    return inflows[dofs] * np.isin(dofs, equation.imposed), wanted


def _pinned(control: Control, equation: Equation, dofs: Array) -> Control:
    _, own, among_fixed = np.intersect1d(dofs, equation.fixed, return_indices=True)
    fixed_values = equation.fixed_values
    if not len(own):
        return control

    def values(times: Array) -> Array:
        whole = np.zeros((len(dofs), len(times)))
        whole[own] = fixed_values(times)[among_fixed] if fixed_values else 0
        return whole

    return replace(control, pinned=np.isin(dofs, equation.fixed), pinned_values=values)


def build(request: Request) -> Control:
    """The control of one table. Nodes that a Dirichlet wall has keep its value, in the costs too.

    A node that an earlier control sets has no effect here, and takes the value that costs least.
    """
    equation = request.equation
    mesh = request.setting.mesh
    grid = request.setting.grid
    assert request.table.on is not None
    facets = mesh.selectable[select_facets(mesh, request.table.on)]
    control = replace(request.on_facets(facets), region_mass=None)
    if weak_values := equation.weak_values:
        return replace(control, make_coupling=lambda: weak_values(facets))
    dofs = control.dofs
    assert dofs is not None and equation.constraint is not None
    acts = np.isin(dofs, equation.imposed) & ~np.isin(dofs, request.taken)
    if not acts.any():
        raise InputError(
            f"{request.key}.on: all its nodes belong to other Dirichlet facets too; use more cells"
        )
    factors = equation.constraint.diagonal()[dofs] * acts
    coupling = sp.csr_matrix((factors, (dofs, np.arange(len(dofs)))), (equation.size, len(dofs)))
    control = _pinned(replace(control, make_coupling=lambda: coupling), equation, dofs)
    if not control.is_static:  # a value holds at the end of a step, whatever the scheme
        times = grid.state_times(np.arange(grid.steps))
        control = replace(control, times=times, weights=grid.state_weights)
    if equation.flow and equation.flow.enclosed:
        inflows, wanted = _net_flux(equation, dofs)
        # The first Dirichlet control makes up for the data, and any other lets nothing through.
        share = 0.0 if len(request.taken) else 1.0
        control = replace(control, balance=(inflows * acts, lambda times: share * wanted(times)))
    return control
