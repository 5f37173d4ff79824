"""The Stokes equations with Taylor-Hood elements."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.case.schema import Boundary, Case
from spacetime.discretization.boundary import Conditions
from spacetime.discretization.data import depend_on_time, sample_times, value_range, with_components
from spacetime.discretization.equation import (
    Coarsening,
    Equation,
    Incompressibility,
    Load,
    NodalData,
    repeated,
    solver_order,
    submatrix,
)
from spacetime.discretization.heat import diffusion_operator, once_if_constant, time_mean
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
from spacetime.mesh.mesh import Mesh

_NET_FLUX = 1e-3  # of the total flux: more than this is not an error of interpolation


def _interleaved(order: Array) -> Array:
    """Mix four runs of nodes, so that a sweep need not wait for each short row before the next."""
    whole = len(order) // 128 * 128
    return np.r_[order[:whole].reshape(-1, 4, 32).swapaxes(1, 2).ravel(), order[whole:]]


def _divergence(pressure: Space, velocity: Space) -> Matrix:
    axes = np.eye(velocity.mesh.dimension)
    parts = [derivative_matrix(pressure, velocity, lambda _, axis=axis: axis) for axis in axes]  # type: ignore[misc]
    return -sp.hstack(parts, "csr")


def _pressure(
    case: Case, velocity: Space, conditions: Conditions, times: Array
) -> Incompressibility:
    mesh = velocity.mesh
    space = linear_space(mesh)
    B = _divergence(space, velocity)
    laplacian = stiffness_matrix(space, 1.0)
    open_facets = mesh.boundary[~conditions.is_dirichlet]
    if len(open_facets):
        is_open = facet_mass_matrix(space, open_facets).diagonal() > 0
        laplacian = laplacian + sp.diags(3 * is_open * laplacian.diagonal())
    viscosity = case.problem.diffusion
    return Incompressibility(
        space=space,
        constraint=sp.bmat([[None, B.T], [B, None]], "csr"),
        laplacian=laplacian.tocsr(),
        mass_over_viscosity=mass_matrix(space, lambda x: 1 / viscosity.at_times(x, times).mean(-1)),
        volumes=basis_integrals(space),
        enclosed=not len(open_facets),
        reaction=abs(value_range(case.problem.reaction, mesh, times).mean),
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
            scale += (np.abs(outflow) + 1e-6 * speed).sum(axis=(0, 1))
    return net, scale


def _flux_balance(
    velocity: Space, conditions: Conditions, flow: Incompressibility, fixed: Array,
    values: NodalData,
) -> Load:  # fmt: skip
    """Spread the net flux that interpolation leaves evenly over an enclosed flow."""
    inflows = np.zeros((velocity.size, velocity.mesh.dimension))
    for side in facet_blocks(velocity, velocity.mesh.boundary, 4):
        np.subtract.at(inflows, side.dofs, facet_products(side.weights, side.values, side.normals))
    inflow_per_dof = inflows.T.ravel()[fixed]

    def inflow(times: Array) -> Array:
        shares = inflow_per_dof[:, None] * values(times)
        discrete = shares.sum(axis=0)
        if (is_suspect := np.abs(discrete) > _NET_FLUX * np.abs(shares).sum(axis=0)).any():
            net, scale = _flux_of_data(velocity, conditions, times)
            if (is_wrong := is_suspect & (np.abs(net) > _NET_FLUX * scale)).any():
                first = np.argmax(is_wrong)
                raise InputError(
                    f"boundary: the Dirichlet data has a net flux of {net[first]:.3g} out of the "
                    f"domain at t = {times[first]:.6g}, which an enclosed incompressible flow "
                    "cannot have; balance the data or leave part of the boundary open"
                )
        return discrete[None]

    column = np.zeros((flow.constraint.shape[0], 1))
    column[-flow.space.size :, 0] = flow.volumes / flow.volumes.sum()
    return Load(sp.csr_matrix(column), inflow)


def stokes_equation(case: Case, mesh: Mesh, boundary: Sequence[Boundary]) -> Equation:
    components = mesh.dimension
    if components == 1:
        raise InputError("problem.equation: a flow needs a mesh in 2 or 3 dimensions")
    space = quadratic_space(mesh)
    conditions = Conditions(space, boundary, components)
    varies = depend_on_time(case, boundary)
    times = sample_times(case, varies)
    viscous = once_if_constant(diffusion_operator(case, space, conditions), varies)
    mean_viscous = time_mean(viscous, case, varies)
    flow = _pressure(case, space, conditions, times)
    pressure_size = flow.space.size
    mass = mass_matrix(space)

    fixed, fixed_values = conditions.fixed()
    free_nodes = _interleaved(solver_order(mass, fixed, space))
    if components * len(free_nodes) < pressure_size - flow.enclosed:
        raise InputError("mesh: too few cells to determine the pressure")
    loads = conditions.neumann_loads(pressure_size)
    if flow.enclosed and fixed_values:
        loads.append(_flux_balance(space, conditions, flow, fixed, fixed_values))

    growth = max(0.0, -value_range(case.problem.reaction, mesh, times).lowest)
    P = space.from_vertices()[free_nodes][:, free_nodes[free_nodes < pressure_size]]
    laplacian = submatrix(mean_viscous + growth * mass, free_nodes)
    linear = repeated(P, components) if P.shape[1] else None
    pressure_dofs = components * space.size + np.arange(pressure_size)
    return Equation(
        space=space,
        components=components,
        mass=repeated(mass, components, pressure_size),
        stiffness=once_if_constant(
            lambda t: repeated(viscous(t), components, pressure_size), varies
        ),
        free=np.concatenate([conditions.every_component(free_nodes), pressure_dofs]),
        fixed=fixed,
        fixed_values=fixed_values,
        loads=loads,
        coarsening=Coarsening(repeated(laplacian, components), linear),
        varies=varies,
        diffusion=value_range(case.problem.diffusion, mesh, times).mean,
        growth=growth,
        flow=flow,
    )
