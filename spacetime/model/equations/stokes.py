"""The Stokes equations with Taylor-Hood elements. The capacity is the density."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.errors import InputError
from spacetime.fem.assembly import (
    basis_integrals,
    derivative_matrix,
    facet_mass_matrix,
    facet_products,
    mass_matrix,
    stiffness_matrix,
)
from spacetime.fem.quadrature import facet_blocks
from spacetime.fem.space import Space, linear_space, quadratic_space
from spacetime.model.boundary import Conditions
from spacetime.model.data import Load, NodalData, StateSpace, with_components
from spacetime.model.equation import (
    Equation,
    Incompressibility,
    Setting,
    remembered,
    solver_order,
    time_mean,
)
from spacetime.model.equations import diffusion

_NET_FLUX = 1e-3  # of the total flux: more than this is not an error of interpolation
_SLIDING = 1e-6  # the share of a wall's speed that counts as flux, so that a lid has a scale
_RUNS = 4
_RUN_LENGTH = 32
_OPEN_PENALTY = 3  # times the diagonal: holds the pressure Laplacian near zero at an outlet


def _interleaved(order: Array) -> Array:
    """Mix some runs of nodes, so that a sweep need not wait for each short row before the next."""
    whole = len(order) - len(order) % (_RUNS * _RUN_LENGTH)
    mixed = order[:whole].reshape(-1, _RUNS, _RUN_LENGTH).swapaxes(1, 2)
    return np.r_[mixed.ravel(), order[whole:]]


def _constraint(pressure: Space, velocity: Space) -> Matrix:
    """[[0, Bᵀ], [B, 0]], with B the negative divergence."""

    def along(axis: Array, points: Array, cells: Array) -> Array:
        return axis

    axes = np.eye(velocity.mesh.dimension)
    B = -sp.hstack([derivative_matrix(pressure, velocity, partial(along, a)) for a in axes], "csr")
    return sp.bmat([[None, B.T], [B, None]], "csr")


def _inflows(velocity: Space) -> Array:
    inflows = np.zeros((velocity.size, velocity.mesh.dimension))
    for side in facet_blocks(velocity, velocity.mesh.boundary, 4):
        np.subtract.at(inflows, side.dofs, facet_products(side.weights, side.values, side.normals))
    return inflows.T.ravel()


def _pressure(setting: Setting, velocity: Space) -> Incompressibility:
    space = linear_space(setting.mesh)
    laplacian = stiffness_matrix(space, 1.0)
    open_facets = setting.conditions.open_facets
    if len(open_facets):
        is_open = facet_mass_matrix(space, open_facets).diagonal() > 0
        laplacian = laplacian + sp.diags(_OPEN_PENALTY * is_open * laplacian.diagonal())
    viscosity = setting.materials["diffusion"]

    def fluidity(points: Array, cells: Array) -> Array:
        return 1 / np.mean([viscosity.size(points, cells, t) for t in setting.times], axis=0)

    return Incompressibility(
        space=space,
        laplacian=laplacian.tocsr(),
        mass_over_viscosity=mass_matrix(space, fluidity),
        volumes=basis_integrals(space),
        inflows=_inflows(velocity),
        enclosed=not len(open_facets),
        reaction=abs(setting.materials["reaction"].range(setting.times).mean),
    )


def _flux_of_data(velocity: Space, conditions: Conditions, times: Array) -> tuple[Array, Array]:
    """The net outflow and the scale to judge it by, from the expressions themselves."""
    net, scale = np.zeros((2, len(times)))
    for entry, facets in conditions.dirichlet:
        parts = with_components(entry.dirichlet or (), velocity.mesh.dimension)
        for block in facet_blocks(velocity, facets, 8):
            values = np.stack([part.at_times(block.points, times) for part in parts], axis=-1)
            outflow = np.einsum("fqtd,fqd,fq->fqt", values, block.normals, block.weights)
            speed = np.linalg.norm(values, axis=-1) * block.weights[..., None]
            net += outflow.sum(axis=(0, 1))
            scale += (np.abs(outflow) + _SLIDING * speed).sum(axis=(0, 1))
    return net, scale


def _flux_balance(
    state: StateSpace,
    conditions: Conditions,
    flow: Incompressibility,
    fixed: Array,
    values: NodalData,
) -> Load:
    """Spread the net flux that interpolation leaves evenly over an enclosed flow."""

    def inflow(times: Array) -> Array:
        parts = flow.inflows[fixed, None] * values(times)
        discrete = parts.sum(axis=0)
        if (is_suspect := np.abs(discrete) > _NET_FLUX * np.abs(parts).sum(axis=0)).any():
            net, scale = _flux_of_data(state.space, conditions, times)
            if (is_wrong := is_suspect & (np.abs(net) > _NET_FLUX * scale)).any():
                first = np.argmax(is_wrong)
                raise InputError(
                    f"boundary: the Dirichlet data has a net flux of {net[first]:.3g} out of the "
                    f"domain at t = {times[first]:.6g}, which an enclosed incompressible flow "
                    "cannot have; balance the data or leave part of the boundary open"
                )
        return discrete[None]

    column = np.zeros((state.size, 1))
    column[-flow.space.size :, 0] = flow.volumes / flow.volumes.sum()
    return Load(sp.csr_matrix(column), inflow)


def build(setting: Setting) -> Equation:
    """The equation on a mesh."""
    if setting.mesh.dimension == 1:
        raise InputError("problem.equation: a flow needs a mesh in 2 or 3 dimensions")
    space = quadratic_space(setting.mesh)
    flow = _pressure(setting, space)
    state = StateSpace(space, setting.mesh.dimension, flow.space.size)
    viscous = diffusion.diffusion_operator(setting, state)
    scalar_mass = mass_matrix(space)
    mass = state.square(scalar_mass)
    fixed, fixed_values = setting.conditions.fixed(state)
    imposed = setting.conditions.imposed(state, fixed)
    nodes = _interleaved(solver_order(scalar_mass, fixed, space))
    if state.components * len(nodes) - len(imposed) < state.pressure_size - flow.enclosed:
        raise InputError("mesh: too few cells to determine the pressure")
    loads = diffusion.loads(setting, state, mass)
    if flow.enclosed and fixed_values and not len(imposed):
        loads.append(_flux_balance(state, setting.conditions, flow, fixed, fixed_values))
    scales = diffusion.scales(setting)
    laplacian = time_mean(viscous, setting.times) + scales.growth * scalar_mass
    equation = Equation(
        state=state,
        mass=mass,
        inertia=diffusion.inertia(setting, state, mass),
        stiffness=remembered(lambda t: state.square(viscous(t)), setting.varies),
        free=np.r_[state.dofs_of(nodes), state.size - state.pressure_size : state.size],
        fixed=fixed,
        fixed_values=fixed_values,
        loads=loads,
        coarsening=diffusion.vector_coarsening(state, laplacian, nodes, imposed),
        scales=scales,
        varies=setting.varies,
        constraint=_constraint(flow.space, space),
        flow=flow,
    )
    return equation.with_imposed(imposed, setting.grid)
