"""Gmsh's MSH 4.1 format, as text or binary.

meshio keeps only the first physical group of an entity, and fails if some entities have none.
Both are common, so this version is read here. The layout is that of the Gmsh reference manual,
section "MSH file format".
"""

import shlex
import string
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type
from numpy.typing import DTypeLike

from spacetime.arrays import Array
from spacetime.mesh.blocks import CORNERS, Block

Key = tuple[int, int]  # the dimension and the tag of an entity or of a physical group
_VERSIONS = (b"4.1", b"4")


@dataclass(frozen=True)
class _Numbers:
    """Reads the next numbers of a file, in the three C types that the format uses."""

    file: BinaryIO
    is_binary: bool
    size_type: np.dtype

    def _read(self, dtype: DTypeLike, count: int) -> Array:
        values = np.fromfile(self.file, dtype, count, sep="" if self.is_binary else " ")
        if len(values) != count:
            raise ValueError("a section ends early")
        return values

    def ints(self, count: int) -> list[int]:
        return self._read(np.int32, count).tolist()

    def sizes(self, count: int) -> Array:
        return self._read(self.size_type, count).astype(np.int64)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def doubles(self, count: int) -> Array:
        return self._read(np.float64, count)


def _sections(file: BinaryIO) -> Iterator[bytes]:
    """Yield the name of each section, with the file at its content; skip what is left unread."""
    for line in file:
        if not line.strip():
            continue
        if not line.startswith(b"$"):
            raise ValueError("a section does not start with $")
        name = line.strip()[1:]
        yield name
        for rest in file:
            if rest.strip() == b"$End" + name:
                break


def _read_format(file: BinaryIO) -> _Numbers | None:
    version, file_type, size_bytes = file.readline().split()[:3]
    if version not in _VERSIONS:
        return None
    numbers = _Numbers(file, file_type == b"1", np.dtype(f"u{int(size_bytes)}"))
    if numbers.is_binary and numbers.ints(1) != [1]:
        raise ValueError("it has another machine's byte order")
    return numbers


def _read_names(file: BinaryIO) -> dict[Key, str]:
    names = {}
    for _ in range(int(file.readline())):
        dimension, tag, name = shlex.split(file.readline().decode())[:3]
        names[int(dimension), int(tag)] = name
    return names


def _read_entities(numbers: _Numbers) -> dict[Key, list[int]]:
    """Return the tags of the physical groups that hold each entity."""
    physical_tags = {}
    for dimension, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            (entity,) = numbers.ints(1)
            numbers.doubles(6 if dimension else 3)  # the bounding box
            # The sign of a tag is an orientation.
            physical_tags[dimension, entity] = [abs(tag) for tag in numbers.ints(numbers.size())]
            if dimension:
                numbers.ints(numbers.size())  # the bounding entities
    return physical_tags


def _read_nodes(numbers: _Numbers) -> tuple[Array, Array]:
    """Return the tags and the coordinates of the nodes."""
    tags = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(numbers.sizes(4)[0]):
        dimension, _entity, is_parametric = numbers.ints(3)
        count = numbers.size()
        width = 3 + dimension * is_parametric
        tags.append(numbers.sizes(count))
        points.append(numbers.doubles(count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _read_elements(numbers: _Numbers) -> Iterator[tuple[Key, str, Array]]:
    """Yield the entity, the type of cell and the node tags ``[cell, node]`` of each block."""
    for _ in range(numbers.sizes(4)[0]):
        dimension, entity, code = numbers.ints(3)
        if code not in gmsh_to_meshio_type:
            raise ValueError(f"elements of type {code} are not supported")
        kind = gmsh_to_meshio_type[code]
        count = numbers.size()
        width = 1 + (CORNERS.get(kind) or int(kind.lstrip(string.ascii_letters)))
        yield (dimension, entity), kind, numbers.sizes(count * width).reshape(count, width)[:, 1:]


def read_gmsh_41(path: Path) -> tuple[Array, list[Block]] | None:
    """Return the nodes and blocks of an MSH 4.1 file, or None if it has another version.

    A cell's node that the file does not define gets the number -1. Damage raises ValueError.
    """
    names: dict[Key, str] = {}
    physical_tags: dict[Key, list[int]] = {}
    numbers = nodes = elements = None
    with path.open("rb") as file:
        for section in _sections(file):
            if section == b"MeshFormat":
                numbers = _read_format(file)
            if section == b"Comments":
                continue
            if numbers is None:
                return None
            if section == b"PhysicalNames":
                names = _read_names(file)
            elif section == b"Entities":
                physical_tags = _read_entities(numbers)
            elif section == b"PartitionedEntities":
                raise ValueError("it is partitioned; save it without partitions")
            elif section == b"Nodes":
                nodes = _read_nodes(numbers)
            elif section == b"Elements":
                elements = list(_read_elements(numbers))
    if nodes is None or elements is None:
        raise ValueError("it lacks the section $Nodes or $Elements")

    node_tags, points = nodes
    order = np.argsort(node_tags)
    sorted_tags = node_tags[order]
    blocks = []
    for (dimension, entity), kind, tags in elements:
        places = np.searchsorted(sorted_tags, tags).clip(max=len(order) - 1)
        cells = np.where(sorted_tags[places] == tags, order[places], -1)
        groups = {
            name: np.ones(len(cells), bool)
            for tag in physical_tags.get((dimension, entity), ())
            for name in (names.get((dimension, tag)), str(tag))
            if name
        }
        blocks.append(Block(kind, dimension, cells, groups))
    return points, blocks
