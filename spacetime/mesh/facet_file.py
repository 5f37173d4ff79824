"""A second file with the facet tags of a mesh, as FEniCS users keep them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.mesh.blocks import Content, renumbered
from spacetime.mesh.formats import read_content

# Nodes closer than this share of the coordinates' size are the same, even in single precision.
_SAME_NODE = 1e-6


def _in_space(points: Array) -> Array:
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _node_numbers(points: Array, content: Content, dimension: int) -> Array:
    """Return the mesh's number of each of the points, or -1."""
    if not len(points) or np.array_equal(_in_space(points), _in_space(content.points)):
        return np.arange(len(content.points))
    cells = [block.cells.ravel() for block in content.blocks if block.dimension == dimension]
    used = np.intersect1d(np.concatenate(cells), np.arange(len(content.points)))
    known = _in_space(content.points[used])
    if content.points.shape[1] != points.shape[1]:  # one of the files has dropped a constant z
        known = known[:, :dimension]
    reach = _SAME_NODE * np.abs(known).max()
    wanted = _in_space(points)[:, : known.shape[1]]
    return np.append(used, -1)[KDTree(known).query(wanted, distance_upper_bound=reach)[1]]


def with_facet_file(content: Content, path: Path) -> Content:
    """Return the content with the tagged facets of another file, whose nodes match by position.

    A file without coordinates uses the mesh's node numbers.
    """
    dimension = max(block.dimension for block in content.blocks)
    second = read_content(path, "mesh.facets")
    blocks = [block for block in second.blocks if block.dimension == dimension - 1]
    if not any(block.groups for block in blocks):
        raise InputError(f"mesh.facets: {path} holds no tagged cells of dimension {dimension - 1}")
    try:
        numbers = _node_numbers(second.points, content, dimension)
        blocks = [renumbered(block, numbers) for block in blocks]
    except ValueError as error:
        raise InputError(f"mesh.facets: {path} does not match mesh.file: {error}") from None
    if any(block.cells.min() < 0 for block in blocks):
        raise InputError(f"mesh.facets: {path} has facets whose nodes are not those of mesh.file")
    short_names = content.short_names | second.short_names
    return replace(content, blocks=content.blocks + blocks, short_names=short_names)
