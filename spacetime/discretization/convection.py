"""Convection-diffusion with symmetric interior penalty DG and upwinding."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.case.schema import Boundary, Case
from spacetime.discretization.boundary import Conditions
from spacetime.discretization.data import (
    coefficient,
    depend_on_time,
    nodal,
    sample_times,
    value_range,
    with_components,
)
from spacetime.discretization.equation import Coarsening, Equation, Load
from spacetime.discretization.heat import diffusion_operator, once_if_constant, time_mean
from spacetime.fem.assembly import (
    LocalMatrices,
    derivative_matrix,
    facet_products,
    gather,
    mass_matrix,
)
from spacetime.fem.downwind import sweep_orders
from spacetime.fem.quadrature import FacetQuadrature, cell_volumes, facet_blocks
from spacetime.fem.space import Space, discontinuous_space
from spacetime.mesh.mesh import Facets, Mesh


class _FacetTerms:
    def __init__(self, case: Case, space: Space) -> None:
        self._space, self._problem = space, case.problem
        self._wind = (
            with_components(case.problem.wind, space.mesh.dimension) if case.problem.wind else ()
        )
        coefficients = [case.problem.diffusion, *self._wind]
        self._order = 2 + 2 * any(c.variables - {"t"} for c in coefficients)
        self._volumes = cell_volumes(space.mesh)

    def wind(self, t: float, points: Array) -> Array:
        if not self._wind:
            return np.zeros_like(points)
        return np.stack([part(points, t) for part in self._wind], axis=-1)

    def _side(self, t: float, side: FacetQuadrature) -> tuple[Array, Array, Array]:
        """The outward diffusive flux of each basis function, the penalty and the inflow."""
        diffusion = coefficient(self._problem.diffusion, t, "non-negative")
        values = np.broadcast_to(
            diffusion(side.inside) if callable(diffusion) else diffusion, side.weights.shape
        )
        # The trace inequality for the gradients of Q1 and P1 asks for less than this.
        over_height = side.weights.sum(axis=1) / self._volumes[side.cells]
        penalty = (self._space.mesh.dimension + 2) * over_height[:, None] * values
        inflow = np.maximum(-np.sum(self.wind(t, side.points) * side.normals, axis=-1), 0)
        return values[..., None] * side.slopes, penalty, inflow

    def _inner_sides(self) -> Iterator[tuple[FacetQuadrature, FacetQuadrature]]:
        left, right = (facet_blocks(self._space, s, self._order) for s in self._space.mesh.interior)
        return zip(left, right, strict=True)

    def interior(self, t: float) -> Iterator[LocalMatrices]:
        for left, right in self._inner_sides():
            left_flux, left_penalty, into_left = self._side(t, left)
            right_flux, right_penalty, into_right = self._side(t, right)
            jump = np.concatenate([left.values, -right.values], axis=-1)
            mean_flux = np.concatenate([left_flux, -right_flux], axis=-1) / 2
            downwind = np.concatenate(
                [into_left[..., None] * left.values, -into_right[..., None] * right.values], axis=-1
            )
            penalty = np.maximum(left_penalty, right_penalty)[..., None]
            local = facet_products(left.weights, penalty * jump - mean_flux + downwind, jump)
            local -= facet_products(left.weights, jump, mean_flux)
            dofs = np.concatenate([left.dofs, right.dofs], axis=1)
            yield dofs, dofs, local

    def dirichlet(self, t: float, facets: Facets, of_data: bool) -> Iterator[LocalMatrices]:
        """The terms in the state, or those in the boundary values."""
        for side in facet_blocks(self._space, facets, self._order):
            flux, penalty, inflow = self._side(t, side)
            test = (2 * penalty + inflow)[..., None] * side.values - flux
            local = facet_products(side.weights, test, side.values)
            if not of_data:
                local -= facet_products(side.weights, side.values, flux)
            yield side.dofs, side.dofs, local

    def inflow_between_cells(self, t: float) -> Matrix:
        graph = sp.csr_matrix((len(self._volumes),) * 2)
        for sides in self._inner_sides():
            for into, out_of in (sides, sides[::-1]):
                amounts = np.sum(into.weights * self._side(t, into)[2], axis=1)
                graph += sp.csr_matrix((amounts, (into.cells, out_of.cells)), graph.shape)
        return graph


def convection_equation(case: Case, mesh: Mesh, boundary: Sequence[Boundary]) -> Equation:
    space = discontinuous_space(mesh)
    shape = space.size, space.size
    conditions = Conditions(space, boundary)
    terms = _FacetTerms(case, space)
    varies = depend_on_time(case, boundary)
    times = sample_times(case, varies)
    within_cells = diffusion_operator(case, space, conditions)
    dirichlet_facets = mesh.boundary[conditions.is_dirichlet]

    def assemble(t: float) -> Matrix:
        matrix = within_cells(t) + derivative_matrix(space, space, partial(terms.wind, t))
        matrix += gather(shape, terms.interior(t))
        return matrix + gather(shape, terms.dirichlet(t, dirichlet_facets, of_data=False))

    def weak_values(facets: Facets, dofs: Array) -> Matrix | Callable[[float], Matrix]:
        def matrix(t: float) -> Matrix:
            return gather(shape, terms.dirichlet(t, facets, of_data=True))[:, dofs]

        return matrix if varies else matrix(0.0)

    loads = conditions.neumann_loads()
    for entry, facets in conditions.dirichlet:
        dofs = space.facet_dofs(facets)
        if values := nodal(entry.dirichlet or (), space.points[dofs], 1):
            loads.append(Load(weak_values(facets, dofs), values))

    stiffness = once_if_constant(assemble, varies)
    growth = max(0.0, -value_range(case.problem.reaction, mesh, times).lowest)
    P = space.from_vertices()
    diffusive = time_mean(within_cells, case, varies) + growth * (mass := mass_matrix(space))
    centres = mesh.points[mesh.cells].mean(axis=1)
    orders = sweep_orders([terms.inflow_between_cells(t) for t in times], centres)
    return Equation(
        space=space,
        components=1,
        mass=mass,
        stiffness=stiffness,
        free=np.arange(space.size),
        fixed=np.zeros(0, int),
        fixed_values=None,
        loads=loads,
        coarsening=Coarsening(diffusive, P, mesh.cells.shape[1], orders),
        varies=varies,
        symmetric=case.problem.wind is None,
        diffusion=value_range(case.problem.diffusion, mesh, times).mean,
        growth=growth,
    )
