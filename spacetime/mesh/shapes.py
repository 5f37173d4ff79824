"""Reference cells with their Lagrange bases and quadrature rules, from scikit-fem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem
from skfem.quadrature import get_quadrature

from spacetime.arrays import Array


@dataclass(frozen=True)
class Shape:
    name: str  # as meshio spells it
    elements: tuple[Any, ...]  # by degree, from 1
    facet: "Shape | None"

    @property
    def dimension(self) -> int:
        return self.nodes(1).shape[1]

    @property
    def is_simplex(self) -> bool:
        return len(self.nodes(1)) == self.dimension + 1

    @property
    def facets(self) -> Array:
        """``[facet, vertex]``, in the vertex order of the facet's own shape."""
        return np.array(self.elements[0].refdom.facets)

    def nodes(self, degree: int) -> Array:
        return np.asarray(self.elements[degree - 1].doflocs)

    def basis(self, degree: int, points: Array) -> tuple[Array, Array]:
        """Values ``[..., node]`` and gradients ``[..., node, axis]`` at ``points[..., axis]``."""
        flat = points.reshape(-1, self.dimension).T
        element = self.elements[degree - 1]
        pairs = [element.lbasis(flat, node) for node in range(len(self.nodes(degree)))]
        values = np.stack([value for value, _ in pairs], axis=-1)
        gradients = np.stack([gradient.T for _, gradient in pairs], axis=1)
        lead = points.shape[:-1]
        return values.reshape(*lead, len(pairs)), gradients.reshape(*lead, *gradients.shape[1:])

    def quadrature(self, order: int) -> tuple[Array, Array]:
        """Points and positive weights that integrate polynomials of that degree."""
        points, weights = get_quadrature(self.elements[0].refdom, max(order, 2))
        return (points.T, weights) if weights.min() > 0 else self.quadrature(order + 1)

    def facet_quadrature(self, order: int) -> tuple[Array, Array, Array]:
        """Weights, and the values and gradients of the facet's vertex functions."""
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
    """For each of VTK's nodes, the shape's own."""
    own = ["".join(map(str, node)) for node in (2 * shape.nodes(degree)).astype(int)]
    return np.array([own.index(node) for node in _VTK_NODES[shape.name].split()[: len(own)]])


def vtk_cells(shape: Shape | None, degree: int, dofs: Array) -> tuple[str, Array]:
    """The cell type, as meshio names it, and the reordered cells."""
    if shape is None:
        return "vertex", dofs
    name = shape.name if degree == 1 else f"{shape.name}{dofs.shape[1]}"
    return name, dofs[:, vtk_order(shape, degree)]
