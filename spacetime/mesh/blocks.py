"""Cells as a mesh file lists them: in blocks of one type, with the groups that hold them."""

from dataclasses import dataclass

from spacetime.arrays import Array

# Of each type of cell, as meshio spells it. A higher-order type appends its number of nodes.
CORNERS = {
    "vertex": 1,
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "pyramid": 5,
    "wedge": 6,
    "hexahedron": 8,
}


@dataclass(frozen=True)
class Block:
    """Cells of one type, whose corners come first and in VTK's order."""

    kind: str  # as meshio spells it
    dimension: int
    cells: Array  # [cell, node]
    groups: dict[str, Array]  # masks, under each number and name of a group
