"""A stored field on a line or a plane of pixels."""

import re
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.fem.locate import sampling_matrix
from spacetime.fem.space import space_of_cells
from spacetime.results.reader import Field

_PIXELS = 220  # along the longer side, about the resolution of a panel
_FEWEST_PIXELS = 40  # across a thin domain
_ARROWS = 15  # along the longer side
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

    def pixels(self) -> Array:
        """The centres of the pixels, ``[pixel, dimension]`` in all the dimensions of the mesh."""
        ends = np.reshape(self.extent, (-1, 2))
        lines = [
            a + (b - a) * (np.arange(n) + 0.5) / n
            for (a, b), n in zip(ends, self.shape, strict=True)
        ]
        points = np.stack([grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")], axis=1)
        return np.insert(points, self.cut[0], self.cut[1], axis=1) if self.cut else points


def choose_plane(points: Array | None, text: str | None) -> Plane:
    """The plane over the points' bounding box. In 3D, ``text`` such as ``z=0.5`` places it."""
    points = np.array([[0.0], [1.0]]) if points is None else points
    low = points.min(axis=0)
    high = points.max(axis=0)
    cut = None
    if len(low) == 3:
        given = re.fullmatch(
            r"([xyz])(?:=([-+]?[0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?))?",
            (text or "z").lower().replace(" ", ""),
        )
        if not given:
            raise InputError(f"--slice: expected an axis and a place, such as z=0.5, not '{text}'")
        axis = "xyz".index(given[1])
        cut = axis, float(given[2] or (low[axis] + high[axis]) / 2)
        if not low[axis] <= cut[1] <= high[axis]:
            raise InputError(f"--slice: {given[1]} runs from {low[axis]:g} to {high[axis]:g}")
    elif text:
        raise InputError("--slice: only a result in 3 dimensions can be sliced")
    axes = tuple(axis for axis in range(len(low)) if not cut or axis != cut[0])
    return Plane(axes, tuple(float(end[axis]) for axis in axes for end in (low, high)), cut)


class Section:
    """A field on a plane.

    One with cells is sampled at the pixels, and one on facets is shown at its nodes. One without
    points, such as amplitudes, is a curve and has no values here.
    """

    def __init__(self, field: Field, plane: Plane) -> None:
        self.field = field
        self._plane = plane
        points = field.points
        cells = field.cells
        self.is_curve = points is None
        self.is_sampled = False
        self.points = np.zeros((0, 2))
        self._nodes = np.zeros(0, int)
        if points is None:
            return
        space = None if cells is None else space_of_cells(points, field.cell_type or "", cells)
        if space:
            self.is_sampled = True
            self.points = plane.pixels()[:, plane.axes]
            self._matrix, self._is_inside = sampling_matrix(space, plane.pixels())
        else:
            self._nodes = np.arange(len(points))
            if plane.cut:
                distances = np.abs(points[:, plane.cut[0]] - plane.cut[1])
                reach = np.ptp(points, axis=0).max() / np.sqrt(len(points))
                self._nodes = np.flatnonzero(distances <= distances.min() + reach)
            self.points = points[self._nodes][:, plane.axes]

    def _values(self, t: float) -> Array:
        if not self.is_sampled:
            return np.zeros(0) if self.is_curve else self.field.at(t)[self._nodes]
        values = self._matrix @ self.field.at(t)
        values[~self._is_inside] = np.nan
        return values

    def magnitudes(self, t: float) -> Array:
        """At each point the value, or a vector's length, at the stored time nearest to t."""
        values = self._values(t)
        return values if values.ndim == 1 else np.linalg.norm(values, axis=1)

    def arrows(self, t: float) -> tuple[Array, Array]:
        """A thinned set of points, and the components of a vector field in the plane there."""
        chosen = np.arange(len(self.points))
        if self.is_sampled:
            gap = _PIXELS // _ARROWS
            chosen = chosen.reshape(self._plane.shape)[gap // 2 :: gap, gap // 2 :: gap].ravel()
        return self.points[chosen], self._values(t)[chosen][:, self._plane.axes]
