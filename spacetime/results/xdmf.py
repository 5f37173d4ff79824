"""The XDMF description of a result file, for ParaView.

It names the HDF5 file without a folder, and gives every time the same fields. Each field shows
its latest row up to that time, or its first row before that begins. ParaView's default readers
show nothing behind a HyperSlab, so each row is a virtual dataset, which copies no values.
"""

import re
from collections.abc import Mapping
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import h5py
import numpy as np

from spacetime.results.layout import FieldLayout

MARK = "Written by spacetime"
_GROUP = "xdmf"
_SAME_TIME = 1e-12  # relative; times that differ by rounding alone
_ROW_BYTES = 2000  # a bound on one field at one time: its virtual dataset, and its XML with a grid
# ParaView splits a file's name at ':' and '|', and trims spaces.
# XML cannot hold control characters, or bytes that are not UTF-8.
_UNREADABLE = re.compile(r"^ |[:|\x00-\x1f\udc80-\udcff]")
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


def followable_name(name: str) -> str:
    """The name of a result if ParaView can follow it, or else a name for a link to it."""
    escaped = _UNREADABLE.sub(lambda found: quote(found[0], errors="surrogateescape"), name)
    return name if escaped == name else f"{escaped}.link"


def _shown_shape(layout: FieldLayout) -> tuple[int, ...]:
    """That of one row. ParaView insists on vectors with three components."""
    return (layout.dofs, 3) if layout.components > 1 else (layout.dofs,)


def _add_rows(group: h5py.Group, place: str, layout: FieldLayout) -> None:
    # h5py's VirtualLayout takes several times as long, which shows with thousands of steps.
    row_shape = layout.shape[1:]
    origin = (0,) * len(row_shape)
    source = h5py.h5s.create_simple(layout.shape)
    source_name = f"/{place}/values".replace("%", "%%").encode()
    shown = h5py.h5s.create_simple(_shown_shape(layout))
    filled = shown.copy()
    filled.select_hyperslab(origin, (1,) * len(row_shape), block=row_shape)
    for row in range(len(layout.times)):
        source.select_hyperslab((row, *origin), (1,) * len(layout.shape), block=(1, *row_shape))
        options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        options.set_fill_value(np.zeros(1))
        options.set_virtual(filled, b".", source_name, source)
        h5py.h5d.create(group.id, str(row).encode(), h5py.h5t.IEEE_F64LE, shown, dcpl=options)


def add_views(file: h5py.File, layouts: Mapping[str, FieldLayout]) -> None:
    """Add what the XDMF file refers to: points with three coordinates, and each field's rows."""
    for place, layout in layouts.items():
        if layout.points is None or layout.cells is None:
            continue
        views = file.require_group(f"{_GROUP}/{place}")
        if layout.points.shape[1] == 3:
            views["points"] = file[f"{place}/points"]
        else:
            views["points"] = np.pad(layout.points, ((0, 0), (0, 3 - layout.points.shape[1])))
        _add_rows(views.create_group("rows"), place, layout)


def xdmf_bytes(layouts: Mapping[str, FieldLayout]) -> int:
    """A bound on the size of the XDMF file and of what ``add_views`` stores."""
    size = 0
    for layout in layouts.values():
        if layout.points is not None and layout.cells is not None:
            size += _ROW_BYTES * len(layouts["fields/state"].times)
            if layout.points.shape[1] < 3:
                size += 3 * layout.points.itemsize * layout.dofs
    return size


def _stored(parent: Element, name: str, place: str, shape: tuple[int, ...], kind: str) -> None:
    dimensions = " ".join(map(str, shape))
    item = SubElement(
        parent, "DataItem", Format="HDF", NumberType=kind, Precision="8", Dimensions=dimensions
    )
    item.text = f"{name}:/{place}"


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
        attribute = SubElement(
            grid,
            "Attribute",
            Name=place.split("/")[-1],
            Center="Node",
            AttributeType="Vector" if layout.components > 1 else "Scalar",
        )
        row = f"{_GROUP}/{place}/rows/{_row_at(layout, time)}"
        _stored(attribute, name, row, _shown_shape(layout), "Float")
    return grid


def xdmf_text(name: str, layouts: Mapping[str, FieldLayout]) -> str:
    """The description of the HDF5 file called ``name``. Some field must have a mesh."""
    by_mesh: dict[int, dict[str, FieldLayout]] = {}
    for place, layout in layouts.items():
        if layout.cells is not None:
            by_mesh.setdefault(id(layout.cells), {})[place] = layout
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
