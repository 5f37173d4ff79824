"""The mesh and the state's finite element space. Components are interleaved, node by node."""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import curl, ddot, grad, inner, sym_grad

from reference.expressions import Expressions, listed

BOXES = [skfem.MeshLine, skfem.MeshQuad, skfem.MeshHex]
SIMPLICES = [skfem.MeshLine, skfem.MeshTri, skfem.MeshTet]
QUADRATIC = {
    skfem.ElementQuad1: skfem.ElementQuad2,
    skfem.ElementHex1: skfem.ElementHex2,
    skfem.ElementTriP1: skfem.ElementTriP2,
    skfem.ElementTetP1: skfem.ElementTetP2,
}


def normal_part(u, w):
    return np.sum(grad(u) * np.asarray(w.n), axis=-3)


def tangential_gradients(u, v, w):
    return inner(grad(u), grad(v)) - inner(normal_part(u, w), normal_part(v, w))


QUANTITIES = {
    "state": lambda u, v, w: inner(u, v),
    "gradient": lambda u, v, w: inner(grad(u), grad(v)),
    "vorticity": lambda u, v, w: inner(curl(u), curl(v)),
    "dissipation": lambda u, v, w: 4 * ddot(sym_grad(u), sym_grad(v)),
    "flux": lambda u, v, w: inner(normal_part(u, w), normal_part(v, w)),
    "tangential": tangential_gradients,
}


def box(table):
    cells = table["cells"]
    lower = table.get("lower", [0] * len(cells))
    upper = table.get("upper", [1] * len(cells))
    axes = [np.linspace(a, b, n + 1) for a, b, n in zip(lower, upper, cells, strict=True)]
    return BOXES[len(cells) - 1].init_tensor(*axes)


def points_of(basis):
    """The quadrature points, [axis, cell, point]."""
    return np.asarray(basis.global_coordinates())


class Space:
    def __init__(self, case, folder, simplices=None):
        if simplices is None:
            self.mesh = box(case["mesh"])
        else:
            points, cells = simplices
            self.mesh = SIMPLICES[points.shape[1] - 1](points.T.copy(), cells.T.copy())
        self.evaluate = Expressions(case, folder)
        self.is_flow = "stokes" in case["problem"]["equation"]
        self.components = self.mesh.dim() if self.is_flow else 1
        scalar = QUADRATIC[self.mesh.elem]() if self.is_flow else self.mesh.elem()
        self.element = skfem.ElementVector(scalar) if self.is_flow else scalar
        self.order = 6 if self.is_flow else 4  # exact for convection, and for a cubic reaction
        self.basis = skfem.Basis(self.mesh, self.element, intorder=self.order)
        self.points = self.basis.doflocs[:, :: self.components]
        self.size = self.basis.N

    def cells(self, region=1):
        centroids = self.mesh.p[:, self.mesh.t].mean(axis=1)
        return np.flatnonzero(sum(self.evaluate(part, centroids) for part in listed(region)))

    def facets(self, on):
        outer = self.mesh.boundary_facets()
        midpoints = self.mesh.p[:, self.mesh.facets[:, outer]].mean(axis=1)
        sides = {"all": 1}
        for axis, along in zip("xyz", self.mesh.p, strict=False):
            slack = 1e-9 * np.ptp(along)
            sides[f"{axis}min"] = f"{axis} < {along.min() + slack}"
            sides[f"{axis}max"] = f"{axis} > {along.max() - slack}"
        chosen = sum(self.evaluate(sides.get(part, part), midpoints) for part in listed(on))
        return outer[chosen > 0]

    def on_cells(self, cells):
        return skfem.Basis(self.mesh, self.element, intorder=self.order, elements=cells)

    def on_facets(self, facets):
        return skfem.FacetBasis(self.mesh, self.element, intorder=self.order, facets=facets)

    def facet_dofs(self, facets):
        return np.unique(self.basis.get_dofs(facets).all()) if len(facets) else np.zeros(0, int)

    def part(self, entry):
        """The basis and the dofs of an entry's `on` or `region`."""
        if "on" in entry:
            facets = self.facets(entry["on"])
            return self.on_facets(facets), self.facet_dofs(facets)
        basis = self.on_cells(self.cells(entry.get("region", 1)))
        return basis, np.unique(basis.element_dofs)

    def spread(self, expression):
        """One expression for each component."""
        return expression if isinstance(expression, list) else [expression] * self.components

    def interpolate(self, expression, t):
        values = [self.evaluate(part, self.points, t) for part in self.spread(expression)]
        return np.column_stack(values).ravel()

    def matrix(self, basis, quantity="state", coefficient=1, t=0.0):
        weight = self.evaluate(coefficient, points_of(basis), t)
        form = skfem.BilinearForm(lambda u, v, w: weight * QUANTITIES[quantity](u, v, w))
        return form.assemble(basis)

    def load(self, basis, expression, t):
        """The mass matrix times the interpolant, or the integral of what jumps."""
        parts = self.spread(expression)
        if not any(map(self.evaluate.jumps, parts)):
            return self.matrix(basis) @ self.interpolate(expression, t)
        values = np.array([self.evaluate(part, points_of(basis), t) for part in parts])
        values = values if self.is_flow else values[0]
        return skfem.LinearForm(lambda v, _: inner(values, v)).assemble(basis)

    def injection(self, dofs):
        """The matrix that extends values on these dofs by zero."""
        return sp.identity(self.size, format="csc")[:, dofs]
