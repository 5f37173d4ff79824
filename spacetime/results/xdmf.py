"""The XDMF description of a result file, for ParaView.

It names the HDF5 file without a folder, and gives every time the same fields. Each field shows
its latest row up to that time, or its first row before that begins.
"""

from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import h5py
import numpy as np

from spacetime.results.layout import FieldLayout

MARK = "Written by spacetime"
_GROUP = "xdmf"
_SAME_TIME = 1e-12  # relative; times that differ by rounding alone
XDMF_NAMES = {
    "vertex": "Polyvertex",
    "line": "Polyline",
    "line3": "Edge_3",
    "triangle": "Triangle",
    "quad": "Quadrilateral",
    "tetra": "Tetrahedron",
    "hexahedron": "Hexahedron",
    "triangle6": "Triangle_6",
    "quad9": "Quadrilateral_9",
    "tetra10": "Tetrahedron_10",
    "hexahedron27": "Hexahedron_27",
}


def add_views(file: h5py.File, layouts: Mapping[str, FieldLayout]) -> None:
    """Add views of points and vectors with three components, which ParaView insists on."""
    for place, layout in layouts.items():
        if layout.points is None or layout.cells is None:
            continue
        views = file.require_group(f"{_GROUP}/{place}")
        if layout.points.shape[1] == 3:
            views["points"] = file[f"{place}/points"]
        else:
            views["points"] = np.pad(layout.points, ((0, 0), (0, 3 - layout.points.shape[1])))
        if layout.components == 2:
            padded = h5py.VirtualLayout((*layout.shape[:2], 3), "<f8")
            padded[:, :, :2] = h5py.VirtualSource(".", f"/{place}/values", layout.shape)
            views.create_virtual_dataset("values", padded, fillvalue=0.0)
        else:
            views["values"] = file[f"{place}/values"]


def _item(parent: Element, text: str, shape: tuple[int, ...], **attributes: str) -> Element:
    item = SubElement(parent, "DataItem", attributes, Dimensions=" ".join(map(str, shape)))
    item.text = text
    return item


def _stored(parent: Element, name: str, place: str, shape: tuple[int, ...], kind: str) -> None:
    _item(parent, f"{name}:/{place}", shape, Format="HDF", NumberType=kind, Precision="8")


def _row_at(layout: FieldLayout, time: float) -> int:
    reached = np.searchsorted(layout.times, time * (1 + _SAME_TIME), side="right")
    return max(int(reached) - 1, 0)


def _grid(parent: Element, name: str, fields: Mapping[str, FieldLayout], time: float) -> Element:
    place, first = next(iter(fields.items()))
    assert first.cells is not None
    kind, cells = first.cells
    grid = SubElement(parent, "Grid", Name=place.split("/")[-1], GridType="Uniform")
    topology = SubElement(
        grid,
        "Topology",
        TopologyType=XDMF_NAMES[kind],
        NumberOfElements=str(len(cells)),
        NodesPerElement=str(cells.shape[1]),
    )
    _stored(topology, name, f"{place}/cells", cells.shape, "Int")
    geometry = SubElement(grid, "Geometry", GeometryType="XYZ")
    _stored(geometry, name, f"{_GROUP}/{place}/points", (first.dofs, 3), "Float")
    for place, layout in fields.items():
        per_time = (layout.dofs, 3) if layout.components > 1 else (layout.dofs,)
        attribute = SubElement(
            grid,
            "Attribute",
            Name=place.split("/")[-1],
            Center="Node",
            AttributeType="Vector" if layout.components > 1 else "Scalar",
        )
        slab = _item(attribute, "", per_time, ItemType="HyperSlab")
        start = [_row_at(layout, time)] + [0] * len(per_time)
        selection = " ".join(map(str, [*start, *[1] * len(start), 1, *per_time]))
        _item(slab, selection, (3, len(start)), Format="XML", NumberType="Int")
        _stored(slab, name, f"{_GROUP}/{place}/values", (len(layout.times), *per_time), "Float")
    return grid


def xdmf_text(name: str, layouts: Mapping[str, FieldLayout]) -> str | None:
    """The description of the HDF5 file called ``name``, or None if no field has a mesh."""
    by_mesh: dict[int, dict[str, FieldLayout]] = {}
    for place, layout in layouts.items():
        if layout.cells is not None:
            by_mesh.setdefault(id(layout.cells), {})[place] = layout
    if not by_mesh:
        return None
    root = Element("Xdmf", Version="2.0")
    series = SubElement(
        SubElement(root, "Domain"),
        "Grid",
        Name="result",
        GridType="Collection",
        CollectionType="Temporal",
    )
    for time in layouts["fields/state"].times:
        parent = series
        if len(by_mesh) > 1:
            parent = SubElement(
                series, "Grid", Name="fields", GridType="Collection", CollectionType="Spatial"
            )
        grids = [_grid(parent, name, fields, time) for fields in by_mesh.values()]
        timed = parent if len(by_mesh) > 1 else grids[0]
        timed.insert(0, Element("Time", Value=repr(float(time))))
    indent(root, " ")
    return f'<?xml version="1.0" encoding="utf-8"?>\n<!-- {MARK} -->\n{tostring(root, "unicode")}\n'
