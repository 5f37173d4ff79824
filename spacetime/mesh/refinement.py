"""Uniform refinement. The new vertices are the nodes of the quadratic element."""

from dataclasses import replace

import numpy as np

from spacetime.arrays import Array
from spacetime.mesh.mesh import Facets, Mesh, number_sets
from spacetime.mesh.shapes import Shape, vtk_order

# In VTK's numbers. The tetrahedra are in the order of Bey (1995), which keeps their shapes bounded.
_SIMPLEX_CHILDREN = {
    "triangle": "035 314 542 345",
    "tetra": "0467 4158 6529 7893 4678 4658 6789 6589",
}


def quadratic_nodes(mesh: Mesh) -> tuple[Array, Array]:
    """Return the numbers ``[cell, node]`` and the coordinates of the quadratic element's nodes.

    The vertices keep their numbers. Any other node is the midpoint of the vertices of an edge, a
    face or a cell, and is known by them.
    """
    weights = mesh.shape.vertex_weights(2)
    cell_nodes = np.empty((len(mesh.cells), len(weights)), np.int32)
    points = [mesh.points]
    counts = np.count_nonzero(weights, axis=1)
    for count in np.unique(counts):
        nodes = np.flatnonzero(counts == count)
        around = mesh.cells[:, np.nonzero(weights[nodes])[1]].reshape(-1, count)
        if count == 1:
            numbers = around
        else:
            keys = number_sets(around)
            _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
            numbers = numbers + sum(map(len, points))
            points.append(mesh.points[around[first]].mean(axis=1))
        cell_nodes[:, nodes] = numbers.reshape(len(cell_nodes), -1)
    places = np.concatenate(points)
    if mesh.bulges is not None:
        places[cell_nodes] = weights @ mesh.points[mesh.cells] + mesh.bulges
    return cell_nodes, places


def _children(shape: Shape) -> Array:
    """Return the children ``[child, vertex]`` of a cell, as nodes of the quadratic element."""
    if shape.name in _SIMPLEX_CHILDREN:
        numbers = [[*map(int, child)] for child in _SIMPLEX_CHILDREN[shape.name].split()]
        return vtk_order(shape, 2)[numbers]
    corners = shape.nodes(1)
    places = (corners[:, None] + corners) / 2
    return np.abs(places[:, :, None] - shape.nodes(2)).sum(axis=-1).argmin(axis=-1)


def _facet_children(shape: Shape) -> Array:
    """Return the children ``[facet, child, vertex]`` of a cell's facets, as quadratic nodes."""
    candidates = _children(shape)[:, shape.facets].reshape(-1, shape.facets.shape[1])
    weights = shape.vertex_weights(2)
    children = []
    for facet in shape.facets:
        is_on_facet = ~np.any(np.delete(weights, facet, axis=1), axis=1)
        children.append(candidates[is_on_facet[candidates].all(axis=1)])
    return np.array(children)


def _refined_facets(mesh: Mesh, facets: Facets, cell_nodes: Array) -> Array:
    """Return the vertices ``[facet, vertex]`` of the children of some of ``mesh.selectable``."""
    local = (mesh.local_vertices(facets)[:, None] == mesh.shape.facets).all(axis=2).argmax(axis=1)
    children = cell_nodes[facets.cells[:, None, None], _facet_children(mesh.shape)[local]]
    return children.reshape(-1, facets.vertices.shape[1])


def _child_bulges(mesh: Mesh, children: Array) -> Array | None:
    """Return those that keep each child within its curved parent."""
    if mesh.bulges is None:
        return None
    shape = mesh.shape
    weights = shape.vertex_weights(2)
    places = mesh.bulges + weights @ mesh.points[mesh.cells]
    curved = shape.basis(2, weights @ shape.nodes(2)[children])[0]  # [child, node, parent's node]
    bulges = curved @ places[:, None] - weights @ places[:, children]
    return bulges.reshape(-1, *mesh.bulges.shape[1:])


def refined(mesh: Mesh) -> Mesh:
    """Return the mesh with every edge halved. Children belong to the groups of their parent."""
    cell_nodes, points = quadratic_nodes(mesh)
    children = _children(mesh.shape)
    cells = cell_nodes[:, children].reshape(-1, children.shape[1])
    cell_groups = {
        name: (len(children) * members[:, None] + np.arange(len(children))).ravel()
        for name, members in mesh.cell_groups.items()
    }
    facet_groups = {
        name: _refined_facets(mesh, mesh.selectable[mesh.facet_group_mask(name)], cell_nodes)
        for name in mesh.facet_groups
    }
    groups = {"cell_groups": cell_groups, "facet_groups": facet_groups}
    return replace(mesh, points=points, cells=cells, bulges=_child_bulges(mesh, children), **groups)  # type: ignore[arg-type]
