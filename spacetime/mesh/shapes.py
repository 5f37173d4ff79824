"""Reference cells with their Lagrange bases and quadrature rules, from scikit-fem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem
from skfem.quadrature import get_quadrature

from spacetime.arrays import Array

_WEIGHT_DIGITS = 12  # rounding to these makes the weights 0, 1/8, 1/4, 1/2 and 1 exact


@dataclass(frozen=True)
class Shape:
    """A reference cell with its Lagrange elements of degree 1 and 2."""

    name: str  # as meshio spells it
    elements: tuple[Any, ...]  # by degree, from 1
    facet: "Shape | None"  # None where the facets are points

    @property
    def dimension(self) -> int:
        """The number of space dimensions."""
        return self.nodes(1).shape[1]

    @property
    def is_simplex(self) -> bool:
        """Whether this is a line, a triangle or a tetrahedron."""
        return len(self.nodes(1)) == self.dimension + 1

    @property
    def facets(self) -> Array:
        """The vertices ``[facet, vertex]`` of the facets, in the order of the facet's own shape."""
        return np.array(self.elements[0].refdom.facets)

    def nodes(self, degree: int) -> Array:
        """Return the reference coordinates ``[node, axis]`` of an element's nodes."""
        return np.asarray(self.elements[degree - 1].doflocs)

    def vertex_weights(self, degree: int) -> Array:
        """Return the values ``[node, vertex]`` of the degree-one basis at an element's nodes."""
        return self.basis(1, self.nodes(degree))[0].round(_WEIGHT_DIGITS)

    def basis(self, degree: int, points: Array) -> tuple[Array, Array]:
        """Return an element's values ``[..., node]`` and gradients ``[..., node, axis]``.

        Both the points ``[..., axis]`` and the gradients are in reference coordinates.
        """
        flat = points.reshape(-1, self.dimension).T
        element = self.elements[degree - 1]
        pairs = [element.lbasis(flat, node) for node in range(len(self.nodes(degree)))]
        values = np.stack([value for value, _ in pairs], axis=-1)
        gradients = np.stack([gradient.T for _, gradient in pairs], axis=1)
        lead = points.shape[:-1]
        return values.reshape(*lead, len(pairs)), gradients.reshape(*lead, *gradients.shape[1:])

    def quadrature(self, order: int) -> tuple[Array, Array]:
        """Return points and positive weights that integrate polynomials of degree ``order``."""
        points, weights = get_quadrature(self.elements[0].refdom, max(order, 2))
        if order < 2 and self.is_simplex:  # the centroid will do
            return (points @ weights)[None] / weights.sum(), weights.sum(keepdims=True)
        return (points.T, weights) if weights.min() > 0 else self.quadrature(order + 1)

    def facet_quadrature(self, order: int) -> tuple[Array, Array, Array]:
        """Return a facet's weights, and its degree-one basis and gradients at the points."""
        if self.facet is None:
            return np.ones(1), np.ones((1, 1)), np.zeros((1, 1, 0))
        points, weights = self.facet.quadrature(order)
        return weights, *self.facet.basis(1, points)


LINE = Shape("line", (skfem.ElementLineP1(), skfem.ElementLineP2()), None)
TRIANGLE = Shape("triangle", (skfem.ElementTriP1(), skfem.ElementTriP2()), LINE)
QUADRILATERAL = Shape("quad", (skfem.ElementQuad1(), skfem.ElementQuad2()), LINE)
TETRAHEDRON = Shape("tetra", (skfem.ElementTetP1(), skfem.ElementTetP2()), TRIANGLE)
HEXAHEDRON = Shape("hexahedron", (skfem.ElementHex1(), skfem.ElementHex2()), QUADRILATERAL)
BOX_SHAPES = {1: LINE, 2: QUADRILATERAL, 3: HEXAHEDRON}
SIMPLEX_SHAPES = {1: LINE, 2: TRIANGLE, 3: TETRAHEDRON}
SHAPES = {s.name: s for s in (LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON)}

# Reference coordinates of the nodes, doubled, as digits. Vertices come first.
_VTK_NODES = {
    "line": "0 2 1",
    "triangle": "00 20 02 10 11 01",
    "quad": "00 20 22 02 10 21 12 01 11",
    "tetra": "000 200 020 002 100 110 010 001 101 011",
    "hexahedron": "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 "
    "001 201 221 021 011 211 101 121 110 112 111",
}


def vtk_order(shape: Shape, degree: int) -> Array:
    """Return, for each node of an element in VTK's order, its number in the shape's order."""
    own = ["".join(map(str, node)) for node in (2 * shape.nodes(degree)).astype(int)]
    return np.array([own.index(node) for node in _VTK_NODES[shape.name].split()[: len(own)]])


def vtk_cells(shape: Shape | None, degree: int, dofs: Array) -> tuple[str, Array]:
    """Return meshio's name for the cell type, and ``dofs[cell, node]`` in VTK's order."""
    if shape is None:
        return "vertex", dofs
    name = shape.name if degree == 1 else f"{shape.name}{dofs.shape[1]}"
    return name, dofs[:, vtk_order(shape, degree)]
