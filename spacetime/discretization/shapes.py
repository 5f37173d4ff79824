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
