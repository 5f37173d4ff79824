"""From the blocks of a mesh file to a checked mesh of one cell shape."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.fem.quadrature import cell_blocks
from spacetime.mesh.formats import Block, read_blocks
from spacetime.mesh.mesh import Mesh, number_sets
from spacetime.mesh.shapes import SHAPES, vtk_order

log = logging.getLogger(__name__)
_CORNERS = {
    "vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6,
    "hexahedron": 8,
}  # fmt: skip
_FACES = {
    "pyramid": ["0123", "014", "124", "234", "304"],
    "wedge": ["012", "345", "0143", "1254", "2035"],
    "hexahedron": ["0123", "4567", "0154", "1265", "2376", "3047"],
}


def _linear(block: Block) -> Block:
    kind = block.kind.rstrip("0123456789")
    if kind not in _CORNERS:
        raise InputError(f"has cells of the type '{block.kind}', which is not supported")
    return replace(block, kind=kind, cells=block.cells[:, : _CORNERS[kind]].astype(np.int64))


def _triangles(polygons: Array) -> list[Array]:
    """Cut through the lowest vertex, so that both cells at a face cut it alike."""
    count = polygons.shape[1]
    turned = np.take_along_axis(
        polygons, (polygons.argmin(1)[:, None] + np.arange(count)) % count, 1
    )
    return [turned[:, [0, k, k + 1]] for k in range(1, count - 1)]


def _simplices(block: Block) -> list[Block]:
    if block.kind == "quad":
        return [replace(block, kind="triangle", cells=part) for part in _triangles(block.cells)]
    if block.kind not in _FACES:
        return [block]
    apex, parts = block.cells.min(axis=1, keepdims=True), []
    for face in (block.cells[:, [*map(int, digits)]] for digits in _FACES[block.kind]):
        opposite = (face != apex).all(axis=1)
        groups = {name: mask[opposite] for name, mask in block.groups.items()}
        parts += [
            Block("tetra", 3, np.c_[apex, base][opposite], groups) for base in _triangles(face)
        ]
    return parts


def _merged(blocks: list[Block]) -> tuple[Array, dict[str, Array]]:
    """Gmsh 2.2 repeats a cell for each group that holds it. The file's order is kept."""
    cells = np.concatenate([block.cells for block in blocks])
    _, first, same = np.unique(number_sets(cells), True, True)
    numbers = np.argsort(np.argsort(first))[same]
    groups = {}
    for name in dict.fromkeys(name for block in blocks for name in block.groups):
        masks = [block.groups.get(name, np.zeros(len(block.cells), bool)) for block in blocks]
        groups[name] = np.unique(numbers[np.concatenate(masks)])
    return cells[np.sort(first)], groups


def _flat(points: Array, dimension: int) -> Array:
    if not np.isfinite(points).all():
        raise InputError("has coordinates that are not finite")
    spans = np.ptp(points, axis=0)
    if len(spans) < dimension or (spans[dimension:] > 1e-10 * spans.max()).any():
        where = "along the x axis" if dimension == 1 else "in a plane of constant z"
        raise InputError(
            f"its cells have {dimension} dimension(s) but do not lie {where}; curved or tilted "
            "surfaces and curves are not supported (for a solid, mesh the volume too)"
        )
    return np.ascontiguousarray(points[:, :dimension])


def _check_cells(mesh: Mesh) -> None:
    for block in cell_blocks(mesh, 2):
        corners = mesh.points[mesh.cells[block.cells]]
        least = 1e-13 * np.ptp(corners, axis=1).max(axis=1, keepdims=True) ** mesh.dimension
        is_sound = (block.determinant > least).all(1) | (block.determinant < -least).all(1)
        if not is_sound.all():
            centre = ", ".join(f"{x:.6g}" for x in corners[np.argmin(is_sound)].mean(axis=0))
            raise InputError(f"the cell at ({centre}) is flat or folded")


def _build(path: Path, points: Array, given: list[Block]) -> Mesh:
    dimension = max((block.dimension for block in given), default=0)
    if dimension == 0:
        raise InputError("holds no cells")
    given = [block for block in given if block.dimension >= dimension - 1]
    blocks = [*map(_linear, given)]
    if any(old.kind != new.kind for old, new in zip(given, blocks, strict=True)):
        log.warning("%s: only the corners of its higher-order cells are used", path.name)
    if any(block.cells.min() < 0 or block.cells.max() >= len(points) for block in blocks):
        raise InputError("has cells that name nodes which do not exist")
    kinds = {block.kind for block in blocks if block.dimension == dimension}
    if len(kinds) > 1 or not kinds <= SHAPES.keys():
        names = " and ".join(sorted(kinds - {"triangle", "tetra"})).replace("quad", "quadrilateral")
        log.warning("%s: its %s cells are split into simplices", path.name, names)
        blocks = [part for block in blocks for part in _simplices(block)]

    solids = [block for block in blocks if block.dimension == dimension]
    shape = SHAPES[solids[0].kind]
    cells, cell_groups = _merged(solids)
    used, renumbered = np.unique(cells, return_inverse=True)
    new_numbers = np.full(len(points), -1)
    new_numbers[used] = np.arange(len(used))
    facet_groups = {}
    if sides := [b for b in blocks if b.kind == (shape.facet.name if shape.facet else "vertex")]:
        facets, members = _merged(sides)
        facet_groups = {name: new_numbers[facets[chosen]] for name, chosen in members.items()}
    cells = renumbered.reshape(cells.shape)[:, np.argsort(vtk_order(shape, 1))].astype(np.int32)
    mesh = Mesh(shape, _flat(points[used], dimension), cells, cell_groups, facet_groups)
    _check_cells(mesh)
    return mesh


def read_mesh(path: Path) -> Mesh:
    """Nodes keep the order of the file, less those that no cell uses."""
    points, blocks = read_blocks(path)
    try:
        return _build(path, points, blocks)
    except InputError as error:
        raise InputError(f"mesh.file: {path}: {error}") from None
