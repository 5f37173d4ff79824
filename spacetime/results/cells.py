"""Cells in the node order that VTK and XDMF use."""

import numpy as np

from spacetime.arrays import Array
from spacetime.discretization.shapes import Shape

# Reference coordinates of the nodes, doubled, as digits. Vertices come first.
_NODES = {
    "line": "0 2 1",
    "triangle": "00 20 02 10 11 01",
    "quad": "00 20 22 02 10 21 12 01 11",
    "tetra": "000 200 020 002 100 110 010 001 101 011",
    "hexahedron": "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 "
    "001 201 221 021 011 211 101 121 110 112 111",
}
XDMF_NAMES = {
    "vertex": "Polyvertex", "line": "Polyline", "triangle": "Triangle", "quad": "Quadrilateral",
    "tetra": "Tetrahedron", "hexahedron": "Hexahedron", "triangle6": "Triangle_6",
    "quad9": "Quadrilateral_9", "tetra10": "Tetrahedron_10", "hexahedron27": "Hexahedron_27",
}  # fmt: skip


def vtk_order(shape: Shape, degree: int) -> Array:
    """For each of VTK's nodes, the shape's own."""
    own = ["".join(map(str, node)) for node in (2 * shape.nodes(degree)).astype(int)]
    return np.array([own.index(node) for node in _NODES[shape.name].split()[: len(own)]])


def vtk_cells(shape: Shape | None, degree: int, dofs: Array) -> tuple[str, Array]:
    """The cell type, as meshio names it, and the reordered cells."""
    if shape is None:
        return "vertex", dofs
    name = shape.name if degree == 1 else f"{shape.name}{dofs.shape[1]}"
    return name, dofs[:, vtk_order(shape, degree)]
