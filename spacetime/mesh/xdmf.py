"""XDMF meshes, also with further grids of tags as FEniCS writes them, which meshio refuses."""

import string
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from meshio.xdmf.common import translate_mixed_cells

from spacetime.arrays import Array
from spacetime.hdf5 import open_hdf5
from spacetime.mesh.blocks import Block, Content, block_of, joined
from spacetime.mesh.tags import Names, tagged

_KINDS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "triangle": "triangle",
    "tri": "triangle",
    "quadrilateral": "quad",
    "quad": "quad",
    "tetrahedron": "tetra",
    "tet": "tetra",
    "pyramid": "pyramid",
    "wedge": "wedge",
    "hexahedron": "hexahedron",
    "hex": "hexahedron",
}
_AXES = {"X": 1, "XY": 2, "XYZ": 3}


@dataclass(frozen=True)
class _Document:
    """An XDMF file, and the arrays that its elements stand for."""

    root: Element
    folder: Path

    def find(self, xpath: str) -> Element | None:
        return self.root.find("./" + xpath.strip().removeprefix("/Xdmf/"))

    def resolved(self, element: Element) -> Element | None:
        reference = element.get("Reference")
        if reference is None:
            return element
        return self.find(element.text or "" if reference == "XML" else reference)

    def child(self, grid: Element, tag: str) -> Element | None:
        """Return a grid's topology or geometry, which it may include from another grid."""
        if (own := grid.find(tag)) is not None:
            return self.resolved(own)
        for include in grid.findall("{*}include"):
            pointer = include.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
            if pointer.endswith(f"/{tag}") and "href" not in include.attrib:
                return self.find(pointer)
        return None

    def array(self, parent: Element) -> Array:
        items = [self.resolved(item) for item in parent.findall("DataItem")]
        if len(items) != 1 or items[0] is None or items[0].get("ItemType", "Uniform") != "Uniform":
            raise ValueError(f"its {parent.tag} is not one plain DataItem")
        item = items[0]
        text = (item.text or "").strip()
        form = item.get("Format", "XML")
        if form == "XML":
            values = np.array(text.split(), np.float64)
        elif form == "HDF":
            name, _, dataset = text.rpartition(":")
            with open_hdf5(self.folder / name) as file:
                values = file[dataset][()]
        elif form == "Binary":
            number_type = item.get("NumberType", item.get("DataType", "Float"))
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            dtype = order + number_type[0].lower() + item.get("Precision", "4")
            beside = self.folder / text
            source = beside if beside.exists() else Path(text)
            values = np.fromfile(source, dtype, offset=int(item.get("Seek", 0)))
        else:
            raise ValueError(f"data in the format '{form}' are not supported")
        return values.reshape([int(size) for size in item.attrib["Dimensions"].split()])


def _grids(parent: Element) -> Iterator[Element]:
    """Yield the plain grids; of a time series, only the first."""
    grids = parent.findall("Grid")
    for grid in grids[:1] if parent.get("CollectionType") == "Temporal" else grids:
        if grid.find("Grid") is None:
            yield grid
        else:
            yield from _grids(grid)


def _blocks(document: _Document, topology: Element) -> list[Block]:
    name = topology.get("TopologyType", topology.get("Type", ""))
    kind = _KINDS.get(name.lower().rstrip(string.digits + "_"))
    if kind is None and name.lower() != "mixed":
        raise ValueError(f"the topology '{name}' is not supported")
    cells = document.array(topology).astype(np.int64)
    base = int(topology.get("BaseOffset", 0))
    if kind is None:
        mixed = translate_mixed_cells(cells.ravel())
        return [Block(block.type, block.dim, block.data - base, {}) for block in mixed]
    if cells.ndim == 1:
        count = topology.get("NumberOfElements") or topology.attrib["Dimensions"]
        cells = cells.reshape(int(count), -1)
    if name.lower() == "polyline" and cells.shape[1] > 2:
        raise ValueError("polylines of more than two nodes are not supported")
    return [block_of(kind, cells - base, {})]


def _points(document: _Document, geometry: Element | None) -> Array:
    if geometry is None:
        return np.empty((0, 3))
    name = geometry.get("GeometryType", geometry.get("Type", "XYZ"))
    if name not in _AXES:
        raise ValueError(f"the geometry '{name}' is not supported")
    values = document.array(geometry).astype(np.float64)
    return values if values.ndim == 2 else values.reshape(-1, _AXES[name])


def _names(grid: Element) -> Names:
    """Return the names of tags, which meshio keeps as XML inside an Information element."""
    texts = [(note.text or "").strip() for note in grid.findall("Information")]
    return {
        (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
        for text in texts
        if text.startswith("<main")
        for entry in ElementTree.fromstring(text)
    }


def _grid(document: _Document, grid: Element, topology: Element) -> Content:
    blocks = _blocks(document, topology)
    ends = np.cumsum([len(block.cells) for block in blocks])
    arrays = {}
    for attribute in grid.findall("Attribute"):
        if attribute.get("Center") == "Cell":
            values = document.array(attribute)
            if len(values) != ends[-1] and values.size % ends[-1]:
                raise ValueError(f"the attribute '{attribute.get('Name')}' does not fit its cells")
            arrays[attribute.get("Name", "")] = np.split(values.reshape(ends[-1], -1), ends[:-1])
    return tagged(_points(document, document.child(grid, "Geometry")), blocks, arrays, _names(grid))


def read_xdmf(path: Path) -> Content:
    """Return the content of all grids of an XDMF file. It has no points if they stand elsewhere."""
    document = _Document(ElementTree.parse(path).getroot(), path.parent)
    pieces: list[Content] = []
    for domain in document.root.findall("Domain"):
        for grid in _grids(domain):
            topology = document.child(grid, "Topology")
            if topology is None:  # a field on another grid
                continue
            new = _grid(document, grid, topology)
            if pieces and (not len(new.points) or np.array_equal(new.points, pieces[-1].points)):
                old = pieces.pop()
                short_names = old.short_names | new.short_names
                new = replace(old, blocks=old.blocks + new.blocks, short_names=short_names)
            pieces.append(new)
    if not pieces:
        raise ValueError("it has no Grid with a Topology")
    return joined(pieces)
