"""Gmsh's MSH 4.0 and 4.1 formats, as text or binary.

meshio keeps only the first physical group of an entity, and fails if some entities have none.
Both are common, so these versions are read here. The layout is that of the Gmsh reference manual,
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
from spacetime.mesh.blocks import CORNERS, Block, Content, places_of
from spacetime.mesh.tags import physical_names

Key = tuple[int, int]  # the dimension and the tag of an entity or of a physical group
_VERSIONS = (b"4.1", b"4.0", b"4")


@dataclass(frozen=True)
class _Numbers:
    """Reads the next numbers of a file, in the three C types that the format uses."""

    file: BinaryIO
    is_binary: bool
    size_type: np.dtype
    is_40: bool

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

    def block_count(self) -> int:
        return int(self.sizes(2 if self.is_40 else 4)[0])

    def block_header(self) -> tuple[int, int, int]:
        """Return the dimension, the entity, and the type of element or the parametric flag."""
        first, second, third = self.ints(3)
        return (second, first, third) if self.is_40 else (first, second, third)

    def nodes(self, count: int, width: int) -> tuple[Array, Array]:
        """Return the tags and the rows of coordinates of one block."""
        if not self.is_40:
            return self.sizes(count), self.doubles(count * width).reshape(count, width)
        if self.is_binary:
            rows = self._read([("tag", np.int32), ("place", np.float64, (width,))], count)
            return rows["tag"], rows["place"]
        rows = self.doubles(count * (1 + width)).reshape(count, 1 + width)
        return rows[:, 0].astype(np.int64), rows[:, 1:]

    def element_tags(self, count: int) -> Array:
        return self._read(np.int32, count) if self.is_40 else self.sizes(count)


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
    numbers = _Numbers(file, file_type == b"1", np.dtype(f"u{int(size_bytes)}"), version != b"4.1")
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
            numbers.doubles(6 if dimension or numbers.is_40 else 3)  # the bounding box
            # The sign of a tag is an orientation.
            physical_tags[dimension, entity] = [abs(tag) for tag in numbers.ints(numbers.size())]
            if dimension:
                numbers.ints(numbers.size())  # the bounding entities
    return physical_tags


def _read_nodes(numbers: _Numbers) -> tuple[Array, Array]:
    """Return the tags and the coordinates of the nodes."""
    tags = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(numbers.block_count()):
        dimension, _entity, is_parametric = numbers.block_header()
        count = numbers.size()
        width = 3 + dimension * is_parametric
        block_tags, rows = numbers.nodes(count, width)
        tags.append(block_tags)
        points.append(rows[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _read_elements(numbers: _Numbers) -> Iterator[tuple[Key, str, Array]]:
    """Yield the entity, the type of cell and the node tags ``[cell, node]`` of each block."""
    for _ in range(numbers.block_count()):
        dimension, entity, code = numbers.block_header()
        if code not in gmsh_to_meshio_type:
            raise ValueError(f"elements of type {code} are not supported")
        kind = gmsh_to_meshio_type[code]
        count = numbers.size()
        width = 1 + (CORNERS.get(kind) or int(kind.lstrip(string.ascii_letters)))
        rows = numbers.element_tags(count * width).reshape(count, width)
        yield (dimension, entity), kind, rows[:, 1:]


def read_physical_names(path: Path) -> dict[Key, str]:
    """Return the names of the physical groups in a file of version 2 or 4."""
    with path.open("rb") as file:
        for section in _sections(file):
            if section == b"PhysicalNames":
                return _read_names(file)
    return {}


def read_gmsh_4(path: Path) -> Content | None:
    """Return the content of an MSH 4.0 or 4.1 file, or None if it has another version.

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
    all_tags = np.concatenate([np.empty(0, np.int64), *(tags.ravel() for _, _, tags in elements)])
    places = places_of(all_tags, node_tags)
    blocks = []
    start = 0
    for (dimension, entity), kind, tags in elements:
        cells = places[start : start + tags.size].reshape(tags.shape)
        start += tags.size
        groups = {
            name: np.ones(len(cells), bool)
            for tag in physical_tags.get((dimension, entity), ())
            for name in physical_names(names, dimension, tag)
        }
        blocks.append(Block(kind, dimension, cells, groups))
    return Content(points, blocks)
