"""Uniform refinement. The new vertices are the nodes of the quadratic space."""

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array
from spacetime.fem.space import quadratic_space
from spacetime.mesh.mesh import Mesh, number_sets
from spacetime.mesh.shapes import Shape, vtk_order

# In VTK's numbers. The tetrahedra are in the order of Bey (1995), which keeps their shapes bounded.
_SIMPLEX_CHILDREN = {
    "triangle": "035 314 542 345",
    "tetra": "0467 4158 6529 7893 4678 4658 6789 6589",
}


def _children(shape: Shape) -> Array:
    """``[child, vertex]``, as nodes of the quadratic element."""
    if shape.name in _SIMPLEX_CHILDREN:
        numbers = [[*map(int, child)] for child in _SIMPLEX_CHILDREN[shape.name].split()]
        return vtk_order(shape, 2)[numbers]
    corners = shape.nodes(1)
    places = (corners[:, None] + corners) / 2
    return np.abs(places[:, :, None] - shape.nodes(2)).sum(axis=-1).argmin(axis=-1)


def refined(mesh: Mesh) -> Mesh:
    space, children = quadratic_space(mesh), _children(mesh.shape)
    cells = space.dofs[:, children].reshape(-1, children.shape[1])
    cell_groups = {
        name: (len(children) * members[:, None] + np.arange(len(children))).ravel()
        for name, members in mesh.cell_groups.items()
    }
    fine = Mesh(mesh.shape, space.points, cells, cell_groups, {})
    if mesh.facet_groups:
        facets = fine.boundary.vertices
        count, width = facets.shape
        incidence = sp.csr_matrix(
            (np.ones(facets.size), facets.ravel(), width * np.arange(count + 1)),
            (count, space.size),
        )
        parents = (incidence @ space.from_vertices()).indices.reshape(count, width)
        for name, members in mesh.facet_groups.items():
            keys = number_sets(np.concatenate([parents, members]))
            fine.facet_groups[name] = facets[np.isin(keys[:count], keys[count:])]
    return fine
