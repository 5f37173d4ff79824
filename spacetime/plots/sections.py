"""A stored field on a line or a plane of pixels."""

import re
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.fem.locate import sampling_matrix
from spacetime.fem.space import space_of_cells
from spacetime.plots.fields import Drawable, lengths

_PIXELS = 300  # along the longer side, about the resolution of a panel
_FEWEST_PIXELS = 80  # across a thin domain
_ARROWS = 15  # along the longer side
_GAP = 0.15  # of an extent
_LAYER = 0.3  # the most that a layer has of its own width, and of the thickness of the whole
_MARGIN = 0.15  # of a part's size, around it
_SMALL = 0.2  # the share of the plane below which a part is enlarged
_CURVE_ASPECT = 0.8  # of the panel of a field in one dimension


@dataclass(frozen=True)
class Plane:
    """The part of space that a picture shows: a line, a rectangle, or a slice through a box."""

    axes: tuple[int, ...]
    extent: tuple[float, ...]  # the least and the greatest along each of them
    cut: tuple[int, float] | None = None  # in 3D, the third axis and the place on it

    @property
    def aspect(self) -> float:
        """The height over the width."""
        spans = np.diff(self.extent)[::2]
        return float(spans[1] / spans[0]) if len(spans) == 2 else _CURVE_ASPECT

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of pixels along each axis."""
        spans = np.diff(self.extent)[::2]
        return tuple(max(int(_PIXELS * span / spans.max()), _FEWEST_PIXELS) for span in spans)

    @property
    def caption(self) -> str:
        """Where the slice lies, or nothing if there is none."""
        return f"slice at {'xyz'[self.cut[0]]} = {self.cut[1]:.4g}" if self.cut else ""

    def around(self, points: Array) -> "Plane":
        """The part of the plane near some points. A slice that misses them is moved to them."""
        cut = self.cut
        if cut and not points[:, cut[0]].min() <= cut[1] <= points[:, cut[0]].max():
            cut = cut[0], middle(points, cut[0])
        low = points[:, self.axes].min(axis=0)
        high = points[:, self.axes].max(axis=0)
        margin = _MARGIN * (high - low).max()
        whole = np.reshape(self.extent, (-1, 2))
        ends = np.clip(np.c_[low - margin, high + margin], whole[:, :1], whole[:, 1:])
        is_small = 0 < np.prod(np.ptp(ends, axis=1) / np.ptp(whole, axis=1)) < _SMALL
        return Plane(self.axes, tuple(ends.ravel().tolist()) if is_small else self.extent, cut)

    def pixels(self) -> Array:
        """The centres of the pixels, ``[pixel, dimension]`` in all the dimensions of the mesh."""
        ends = np.reshape(self.extent, (-1, 2))
        lines = [
            a + (b - a) * (np.arange(n) + 0.5) / n
            for (a, b), n in zip(ends, self.shape, strict=True)
        ]
        points = np.stack([grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")], axis=1)
        return np.insert(points, self.cut[0], self.cut[1], axis=1) if self.cut else points


def middle(points: Array, axis: int) -> float:
    """The middle of some points along an axis, or the nearest of them if it falls in a gap."""
    along = points[:, axis]
    centre = (along.min() + along.max()) / 2
    nearest = along[np.abs(along - centre).argmin()]
    return float(centre if abs(nearest - centre) < _GAP * np.ptp(along) else nearest)


def _telling_normal(points: Array, through: Array) -> int:
    """The thinnest direction of ``through``; but a layer of a stack is cut across the stack."""
    spans = np.ptp(through, axis=0)
    order = 2 - np.argsort(spans[::-1], kind="stable")
    is_layer = spans[order[0]] < _LAYER * min(spans[order[1]], np.ptp(points[:, order[0]]))
    return int(order[int(is_layer)])


def choose_plane(points: Array | None, text: str | None, through: Array | None = None) -> Plane:
    """The plane over the points' bounding box. In 3D, ``text`` such as ``z=0.5`` places it.

    What the text leaves open is chosen so that the plane passes through the middle of the points
    ``through``.
    """
    points = np.array([[0.0], [1.0]]) if points is None else points
    low = points.min(axis=0)
    high = points.max(axis=0)
    cut = None
    if len(low) == 3:
        through = points if through is None else through
        normal = "xyz"[_telling_normal(points, through)]
        given = re.fullmatch(
            r"([xyz])(?:=([-+]?[0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?))?",
            (text or normal).lower().replace(" ", ""),
        )
        if not given:
            raise InputError(f"--slice: expected an axis and a place, such as z=0.5, not '{text}'")
        axis = "xyz".index(given[1])
        cut = axis, float(given[2] or middle(through, axis))
        if not low[axis] <= cut[1] <= high[axis]:
            raise InputError(f"--slice: {given[1]} runs from {low[axis]:g} to {high[axis]:g}")
    elif text:
        raise InputError("--slice: only a result in 3 dimensions can be sliced")
    axes = tuple(axis for axis in range(len(low)) if not cut or axis != cut[0])
    return Plane(axes, tuple(float(end[axis]) for axis in axes for end in (low, high)), cut)


class Section:
    """A field with cells of the mesh's own dimension, sampled at the pixels of a plane."""

    def __init__(self, field: Drawable, plane: Plane) -> None:
        assert field.points is not None and field.cells is not None
        space = space_of_cells(field.points, field.cell_type or "", field.cells)
        assert space is not None
        self.field = field
        self._plane = plane
        self.points = plane.pixels()[:, plane.axes]
        self._matrix, self._is_inside = sampling_matrix(space, plane.pixels())

    def _values(self, t: float) -> Array:
        values = self._matrix @ self.field.at(t)
        values[~self._is_inside] = np.nan
        return values

    def magnitudes(self, t: float) -> Array:
        """At each point the value, or a vector's length, at the stored time nearest to t."""
        return lengths(self._values(t))

    def arrows(self, t: float) -> tuple[Array, Array]:
        """A thinned set of points, and the components of a vector field in the plane there."""
        gap = _PIXELS // _ARROWS
        numbers = np.arange(len(self.points)).reshape(self._plane.shape)
        chosen = numbers[gap // 2 :: gap, gap // 2 :: gap].ravel()
        return self.points[chosen], self._values(t)[chosen][:, self._plane.axes]
