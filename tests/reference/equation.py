"""The equation in space: capacity, stiffness, load, Dirichlet values and nonlinear terms."""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import div, dot, grad, mul

from reference.space import points_of


def owned(selections):
    """What each selection keeps, if a later one wins."""
    return [
        np.setdiff1d(own, np.concatenate([own[:0], *selections[k + 1 :]]))
        for k, own in enumerate(selections)
    ]


class Equation:
    def __init__(self, space, case, controlled_facets):
        """`controlled_facets` have a Dirichlet control, which replaces their entries."""
        self.space = space
        self.problem = case["problem"]
        entries = [{}, *case.get("material", [])]
        cells = owned([space.cells(entry.get("region", 1)) for entry in entries])
        self.materials = [
            (space.on_cells(own), self.problem | entry)
            for entry, own in zip(entries, cells, strict=True)
            if len(own)
        ]
        self.natural = []
        self.dirichlet = []
        self.fixed = np.zeros(space.size, bool)
        closed = set(controlled_facets)
        for entry in case.get("boundary", []):
            facets = np.setdiff1d(space.facets(entry["on"]), controlled_facets)
            if "dirichlet" in entry:
                self.dirichlet.append((space.facet_dofs(facets), entry["dirichlet"]))
                self.fixed[space.facet_dofs(facets)] = True
                closed.update(facets)
            elif len(facets):
                self.natural.append((space.on_facets(facets), entry))
        self.enclosed = space.is_flow and closed == set(space.mesh.boundary_facets())
        self.is_linear = self.problem["equation"] in ("heat", "stokes")

    def capacity(self, t):
        return sum(
            self.space.matrix(basis, "state", entry.get("capacity", 1), t)
            for basis, entry in self.materials
        )

    def stiffness(self, t):
        matrix = 0
        for basis, entry in self.materials:
            matrix += self._diffusion(basis, entry.get("diffusion", 1), t)
            matrix += self.space.matrix(basis, "state", entry.get("reaction", 0), t)
        for basis, entry in self.natural:
            matrix += self.space.matrix(basis, "state", entry.get("robin", 0), t)
        return matrix

    def _diffusion(self, basis, rows, t):
        if not isinstance(rows, list):
            return self.space.matrix(basis, "gradient", rows, t)
        if not isinstance(rows[0], list):
            rows = [[d if i == j else 0 for j in range(len(rows))] for i, d in enumerate(rows)]
        x = points_of(basis)
        tensor = np.array([[self.space.evaluate(entry, x, t) for entry in row] for row in rows])
        form = skfem.BilinearForm(lambda u, v, _: dot(mul(tensor, grad(u)), grad(v)))
        return form.assemble(basis)

    def load(self, t):
        space = self.space
        load = sum(space.load(basis, entry.get("source", 0), t) for basis, entry in self.materials)
        for basis, entry in self.natural:
            film = space.matrix(basis, "state", entry.get("robin", 0), t)
            load += film @ space.interpolate(entry.get("ambient", 0), t)
            load += space.load(basis, entry.get("neumann", 0), t)
        return load

    def dirichlet_values(self, t):
        values = np.zeros(self.space.size)
        for dofs, expression in self.dirichlet:
            values[dofs] = self.space.interpolate(expression, t)[dofs]
        return values

    def divergence(self):
        """The matrix of the continuity equation, and the integrals of the pressure's basis."""
        if not self.space.is_flow:
            return sp.csr_matrix((0, self.space.size)), np.zeros(0)
        pressure = self.space.basis.with_element(self.space.mesh.elem())
        matrix = skfem.BilinearForm(lambda u, q, _: -div(u) * q).assemble(
            self.space.basis, pressure
        )
        return matrix, skfem.LinearForm(lambda q, _: q).assemble(pressure)

    def nonlinear(self, y, p, t):
        """The nonlinear terms at y, their Jacobian, and the Hessian of their product with p."""
        parts = []
        for basis, entry in self.materials:
            if entry["equation"] in ("burgers", "navier-stokes"):
                parts.append(self._convection(basis, entry.get("capacity", 1), y, p, t))
        for basis, entry in self.materials + self.natural:
            if "nonlinearity" in entry:
                parts.append(self._reaction(basis, entry["nonlinearity"], y, p, t))
        return [sum(same) for same in zip(*parts, strict=True)]

    def _convection(self, basis, density, y, p, t):
        density = self.space.evaluate(density, points_of(basis), t)
        y = basis.interpolate(y)
        p = basis.interpolate(p)

        def carried(wind, u, v):
            if self.space.is_flow:
                return density * dot(mul(grad(u), wind), v)
            return density * wind * grad(u)[0] * v

        forms = [
            skfem.LinearForm(lambda v, _: carried(y, y, v)),
            skfem.BilinearForm(lambda u, v, _: carried(y, u, v) + carried(u, y, v)),
            skfem.BilinearForm(lambda u, v, _: carried(u, v, p) + carried(v, u, p)),
        ]
        return [form.assemble(basis) for form in forms]

    def _reaction(self, basis, expression, y, p, t):
        s = np.asarray(basis.interpolate(y))
        p = np.asarray(basis.interpolate(p))

        def function(s):
            return self.space.evaluate(expression, points_of(basis), t, s=s)

        def derivative(s):
            return function(s + 1e-30j).imag / 1e-30  # a complex step is exact to rounding

        # The error of this difference quotient affects only the speed of Newton's method.
        h = 1e-5 * (1 + np.abs(s))
        curvature = (derivative(s + h) - derivative(s - h)) / (2 * h)
        value = function(s)
        slope = derivative(s)
        forms = [
            skfem.LinearForm(lambda v, _: value * v),
            skfem.BilinearForm(lambda u, v, _: slope * u * v),
            skfem.BilinearForm(lambda u, v, _: curvature * p * u * v),
        ]
        return [form.assemble(basis) for form in forms]
