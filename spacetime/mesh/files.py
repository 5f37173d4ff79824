"""From the blocks of a mesh file to a checked mesh of one cell shape."""

import logging
import string
from dataclasses import replace
from pathlib import Path

import numpy as np

from spacetime.arrays import Array, distinct
from spacetime.errors import InputError
from spacetime.mesh.blocks import CORNERS, Block, Content
from spacetime.mesh.checks import check_cells
from spacetime.mesh.curvature import bulges_of
from spacetime.mesh.facet_file import with_facet_file
from spacetime.mesh.formats import read_content
from spacetime.mesh.groups import are_facets, facets_of_node_sets, with_short_names
from spacetime.mesh.mesh import Mesh, number_sets
from spacetime.mesh.shapes import SHAPES, vtk_order
from spacetime.mesh.splitting import SIMPLEX_KINDS, split_cells

log = logging.getLogger(__name__)
# A coordinate that varies by less than this share of the largest extent is constant,
# but for rounding to single precision.
_FLAT_EXTENT = 1e-6


def _linear(block: Block) -> Block:
    """Return the block with only the corners of its cells."""
    kind = block.kind.rstrip(string.digits)
    if kind not in CORNERS:
        raise InputError(f"has cells of the type '{block.kind}', which is not supported")
    return replace(block, kind=kind, cells=block.cells[:, : CORNERS[kind]].astype(np.int64))


def _simplices(block: Block) -> Block:
    if block.kind not in SIMPLEX_KINDS:
        return block
    cells, parents = split_cells(block.kind, block.cells)
    groups = {name: mask[parents] for name, mask in block.groups.items()}
    return Block(SIMPLEX_KINDS[block.kind], block.dimension, cells, groups)


def _of_one_shape(path: Path, given: list[Block], dimension: int, nodes: int) -> list[Block]:
    """Return the blocks of cells and facets, made linear, and split if their shapes are mixed."""
    given = [block for block in given if block.dimension >= dimension - 1]
    blocks = [_linear(block) for block in given]
    if any(block.cells.min() < 0 or block.cells.max() >= nodes for block in blocks):
        raise InputError("has cells that name nodes which do not exist")
    kinds = {block.kind for block in blocks if block.dimension == dimension}
    if len(kinds) == 1 and kinds <= SHAPES.keys():
        return blocks
    names = " and ".join(sorted(kinds & SIMPLEX_KINDS.keys())).replace("quad", "quadrilateral")
    log.warning("%s: its %s cells are split into simplices", path.name, names)
    return [_simplices(block) for block in blocks]


def _merged(blocks: list[Block]) -> tuple[Array, dict[str, Array]]:
    """Return the distinct cells, in the file's order, and the cell numbers of each group.

    Gmsh 2.2 repeats a cell for each group that holds it.
    """
    cells = np.concatenate([block.cells for block in blocks])
    _, first, same = np.unique(number_sets(cells), return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(first))[same]
    groups = {}
    for name in dict.fromkeys(name for block in blocks for name in block.groups):
        masks = [block.groups.get(name, np.zeros(len(block.cells), bool)) for block in blocks]
        groups[name] = distinct(numbers[np.concatenate(masks)])
    return cells[np.sort(first)], groups


def _flat(points: Array, dimension: int) -> Array:
    """Return the first ``dimension`` coordinates, if the others are constant."""
    if not np.isfinite(points).all():
        raise InputError("has coordinates that are not finite")
    spans = np.ptp(points, axis=0)
    if len(spans) < dimension or (spans[dimension:] > _FLAT_EXTENT * spans.max()).any():
        where = "along the x axis" if dimension == 1 else "in a plane of constant z"
        raise InputError(
            f"its cells have {dimension} dimension(s) but do not lie {where}; curved or tilted "
            "surfaces and curves are not supported (for a solid, mesh the volume too)"
        )
    return np.ascontiguousarray(points[:, :dimension])


def _facet_groups(path: Path, mesh: Mesh, blocks: list[Block], numbers: Array) -> dict[str, Array]:
    """Return the facets of each group, with a notice of cells that are no facets of the mesh."""
    facet_kind = mesh.shape.facet.name if mesh.shape.facet else "vertex"
    groups = {}
    for kind in dict.fromkeys(block.kind for block in blocks):
        facets, members = _merged([block for block in blocks if block.kind == kind])
        facets = numbers[facets]
        is_facet = np.zeros(len(facets), bool)
        if kind == facet_kind:
            is_facet = are_facets(mesh, facets)
            groups = {name: facets[chosen[is_facet[chosen]]] for name, chosen in members.items()}
        if not is_facet.all():
            losers = ", ".join(name for name in members if not is_facet[members[name]].all())
            log.warning(
                "%s: %d %s cell(s) are left out, since they are no facets of its %s cells%s",
                path.name,
                np.count_nonzero(~is_facet),
                kind,
                mesh.shape.name,
                f" (in the groups {losers})" if losers else "",
            )
    return groups


def _note_lower_cells(path: Path, given: list[Block], dimension: int) -> None:
    """Tell of points and edges, which are neither cells nor facets."""
    lower = [block for block in given if block.dimension < dimension - 1]
    if lower:
        log.warning(
            "%s: %d %s cell(s) are left out, since only cells and their facets are used",
            path.name,
            sum(len(block.cells) for block in lower),
            " and ".join(sorted({block.kind for block in lower})),
        )


def _curved(path: Path, mesh: Mesh, content: Content, order: int) -> Mesh:
    """Return the mesh with the shape of its second-order cells, if the elements can follow it."""
    blocks = [block for block in content.blocks if block.dimension == mesh.dimension]
    if all(block.kind in CORNERS for block in blocks):
        return mesh
    count = mesh.cells.shape[1]
    kinds = {block.kind for block in blocks}
    if order == 1 or len(kinds) > 1 or kinds.pop().rstrip(string.digits) != mesh.shape.name:
        advice = "; mesh.order = 2 would use all their nodes" * (order == 1)
        log.warning("%s: only the corners of its higher-order cells are used%s", path.name, advice)
        return mesh
    cells = np.concatenate([block.cells for block in blocks]).astype(np.int64)
    if cells.min() < 0 or cells.max() >= len(content.points):
        raise InputError("has cells that name nodes which do not exist")
    first = np.sort(np.unique(number_sets(cells[:, :count]), return_index=True)[1])
    others = content.points[cells[first, count:], : mesh.dimension]
    return replace(mesh, bulges=bulges_of(mesh.shape, mesh.points[mesh.cells], others))


def _build(path: Path, content: Content) -> Mesh:
    points = content.points
    given = content.blocks
    dimension = max((block.dimension for block in given), default=0)
    if dimension == 0:
        raise InputError("holds no cells")
    blocks = _of_one_shape(path, given, dimension, len(points))
    cell_blocks = [block for block in blocks if block.dimension == dimension]
    shape = SHAPES[cell_blocks[0].kind]
    cells, cell_groups = _merged(cell_blocks)

    used = distinct(cells)
    vertex_numbers = np.full(len(points), -1)
    vertex_numbers[used] = np.arange(len(used))
    cells = vertex_numbers[cells[:, np.argsort(vtk_order(shape, 1))]].astype(np.int32)

    mesh = Mesh(shape, _flat(points[used], dimension), cells)
    check_cells(mesh)
    _note_lower_cells(path, given, dimension)
    facet_blocks = [block for block in blocks if block.dimension < dimension]
    facet_groups = _facet_groups(path, mesh, facet_blocks, vertex_numbers)
    node_sets = {name: vertex_numbers[nodes] for name, nodes in content.node_sets.items()}
    short_names = dict(content.short_names)
    for name, facets in facets_of_node_sets(mesh, node_sets, path.name).items():
        full_name = f"nodes:{name}" if name in facet_groups else name
        facet_groups[full_name] = facets
        if full_name != name:
            short_names[full_name] = name
    return replace(
        mesh,
        cell_groups=with_short_names(cell_groups, short_names),
        facet_groups=with_short_names(facet_groups, short_names),
    )


def read_mesh(path: Path, facets: Path | None = None, order: int = 1) -> Mesh:
    """Return the mesh in a file, with its groups, or raise InputError if it cannot be used.

    ``facets`` is a second file with tagged facets of the same mesh. The vertices keep the order of
    the file's nodes, less those that no cell uses. For elements of ``order`` 2, cells stay curved.
    """
    content = read_content(path, "mesh.file")
    if facets and content.blocks:
        content = with_facet_file(content, facets)
    try:
        return _curved(path, _build(path, content), content, order)
    except InputError as error:
        raise InputError(f"mesh.file: {path}: {error}") from None
