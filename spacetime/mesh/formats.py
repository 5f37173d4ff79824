"""Mesh files, through meshio, as blocks of cells with the groups that they belong to."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import meshio
import numpy as np
from meshio.gmsh import _gmsh41

from spacetime.arrays import Array
from spacetime.errors import InputError

_NOT_GROUPS = ("gmsh:geometrical", "gmsh:bounding_entities")


@dataclass(frozen=True)
class Block:
    kind: str  # as meshio spells it
    dimension: int
    cells: Array
    groups: dict[str, Array]  # masks, under each number and name of a group


@contextmanager
def _all_physical_tags() -> Iterator[list[list[int]]]:
    """meshio keeps only the first group of a Gmsh 4.1 entity, and fails if some have none.

    So each entity is shown to it with one tag: its place in the list that this yields.
    """
    lists: list[list[int]] = []
    read_entities = _gmsh41._read_entities

    def numbered(*arguments: Any) -> Any:
        physical, bounding = read_entities(*arguments)
        for entities in physical:
            for entity, tags in entities.items():
                entities[entity] = [len(lists)]
                lists.append([abs(int(tag)) for tag in tags])
        return physical, bounding

    with patch.object(_gmsh41, "_read_entities", numbered):
        yield lists


def _read(path: Path) -> tuple[Any, list[list[int]]]:
    chatter = io.StringIO()
    try:
        with redirect_stdout(chatter), redirect_stderr(chatter), _all_physical_tags() as tags:
            is_gmsh = path.suffix.lower() == ".msh"
            return meshio.gmsh.read(path) if is_gmsh else meshio.read(path), tags
    except MemoryError:
        raise InputError(f"mesh.file: {path} is damaged, or too large to read") from None
    except (Exception, SystemExit) as error:  # meshio.read exits on a bad file
        cause = "" if isinstance(error, SystemExit) else " ".join(str(error).split())
        raise InputError(
            f"mesh.file: {path} cannot be read as a Gmsh, XDMF or VTU mesh"
            + (f" ({cause[:200]})" if cause else "")
        ) from None


def read_blocks(path: Path) -> tuple[Array, list[Block]]:
    raw, tag_lists = _read(path)
    names = {
        (int(value[0]), int(value[1])): name
        for name, value in raw.field_data.items()
        if np.shape(value) == (2,) and np.isfinite(value).all()
    }
    labels = ["gmsh:physical"] if "gmsh:physical" in raw.cell_data else list(raw.cell_data)
    blocks = []
    for index, block in enumerate(raw.cells):
        groups: dict[str, Array] = {}
        for label in (label for label in labels if label not in _NOT_GROUPS):
            values = np.asarray(raw.cell_data[label][index])
            if values.size != len(block.data) or values.dtype.kind not in "iu":
                continue
            for value in np.unique(values)[:1000]:
                is_untagged = label == "gmsh:physical" and value == 0
                for tag in tag_lists[value] if tag_lists else [] if is_untagged else [int(value)]:
                    for name in filter(None, (names.get((tag, block.dim)), str(tag))):
                        groups[name] = groups.get(name, False) | (values.ravel() == value)
        for name, members in () if tag_lists else raw.cell_sets.items():
            if name not in _NOT_GROUPS and members[index] is not None and len(members[index]):
                groups[name] = np.isin(np.arange(len(block.data)), members[index])
        blocks.append(Block(block.type, block.dim, np.asarray(block.data), groups))
    return np.asarray(raw.points, np.float64), [block for block in blocks if len(block.cells)]
