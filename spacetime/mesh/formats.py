"""Mesh files of any format as blocks of cells. meshio reads all formats but Gmsh 4.1."""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.mesh.blocks import Block
from spacetime.mesh.gmsh import read_gmsh_41

_PHYSICAL = "gmsh:physical"
_NOT_GROUPS = ("gmsh:geometrical", "gmsh:bounding_entities")
_MOST_TAGS = 1000  # of one array; one with more values numbers the cells, and would fill memory
_CAUSE_LENGTH = 200  # characters of a reader's error, which may quote the whole file


def _groups(raw: meshio.Mesh, index: int) -> dict[str, Array]:
    """Return the masks of the groups in one block, from integer cell data and from cell sets."""
    block = raw.cells[index]
    names = {
        int(value[0]): name
        for name, value in raw.field_data.items()
        if np.shape(value) == (2,) and np.isfinite(value).all() and int(value[1]) == block.dim
    }
    labels = [_PHYSICAL] if _PHYSICAL in raw.cell_data else list(raw.cell_data)
    groups: dict[str, Array] = {}
    for label in labels:
        tags = np.ravel(raw.cell_data[label][index])
        if label in _NOT_GROUPS or len(tags) != len(block.data) or tags.dtype.kind not in "iu":
            continue
        for tag in np.unique(tags)[:_MOST_TAGS].tolist():
            if label == _PHYSICAL and tag == 0:  # Gmsh's mark for a cell in no group
                continue
            for name in filter(None, (names.get(tag), str(tag))):
                groups[name] = groups.get(name, False) | (tags == tag)
    for name, members in raw.cell_sets.items():
        if name not in _NOT_GROUPS and members[index] is not None and len(members[index]):
            groups[name] = np.isin(np.arange(len(block.data)), members[index])
    return groups


def _read(path: Path) -> tuple[Array, list[Block]]:
    is_gmsh = path.suffix.lower() == ".msh"
    if is_gmsh and (content := read_gmsh_41(path)):
        return content
    chatter = io.StringIO()
    with redirect_stdout(chatter), redirect_stderr(chatter):
        raw = meshio.gmsh.read(path) if is_gmsh else meshio.read(path)
    blocks = [
        Block(block.type, block.dim, np.asarray(block.data), _groups(raw, index))
        for index, block in enumerate(raw.cells)
    ]
    return np.asarray(raw.points, np.float64), blocks


def read_blocks(path: Path) -> tuple[Array, list[Block]]:
    """Return the nodes ``[node, axis]`` of a mesh file and its blocks that hold cells."""
    try:
        points, blocks = _read(path)
    except MemoryError:
        raise InputError(f"mesh.file: {path} is damaged, or too large to read") from None
    except (Exception, SystemExit) as error:  # meshio.read exits on a bad file
        cause = "" if isinstance(error, SystemExit) else " ".join(str(error).split())
        raise InputError(
            f"mesh.file: {path} cannot be read as a Gmsh, XDMF or VTU mesh"
            + (f" ({cause[:_CAUSE_LENGTH]})" if cause else "")
        ) from None
    return points, [block for block in blocks if len(block.cells)]
