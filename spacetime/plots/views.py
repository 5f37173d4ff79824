"""One field in one panel, drawn as its cells ask: a picture, a curve or a surface."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.fem.space import space_of_cells
from spacetime.plots.boundary import along_curve, draw_surface, flat_axis, triangles
from spacetime.plots.fields import Drawable, lengths
from spacetime.plots.sections import Plane, Section
from spacetime.plots.style import OUTSIDE_COLOUR, colour_bar, colours, label, tidy

_ARROWS_ACROSS = 12  # the longest arrow fits so many times into a panel's width
_TRUE_ASPECTS = (0.15, 4)  # beyond them a picture is stretched
_MOST_ROWS = 200  # of a map over position and time
_MARGIN = 0.05  # of the range, above and below a curve


def _set_shape(axes: Any, aspect: float) -> str:
    """Keep the true shape unless it is too thin to read. Returns a note on that."""
    shown = float(np.clip(aspect, *_TRUE_ASPECTS))
    axes.set_box_aspect(shown)
    tidy(axes.xaxis, 5 if shown < 1.5 else 2)
    tidy(axes.yaxis, 5 if shown > 0.5 else 2)
    return "" if shown == aspect else " (stretched)"


class View:
    """A field that has points. On a line or a 2D boundary it ``is_curve``."""

    def __init__(self, field: Drawable, plane: Plane, has_arrows: bool = True) -> None:
        points = field.points
        cells = field.cells
        assert points is not None and cells is not None
        self.field = field
        self._points = points
        self._cells = cells
        self._has_arrows = has_arrows
        self.plane = plane
        self.pieces: list[tuple[Array, Array]] = []
        self._section = None
        dimension = points.shape[1]
        if dimension == 1:
            order = np.argsort(points[:, 0], kind="stable")
            self.pieces = [(order, points[order, 0])]
            self.position = "x"
        elif space_of_cells(points, field.cell_type or "", cells):
            self.plane = plane.around(points[np.isfinite(lengths(field.at(field.times[-1])))])
            self._section = Section(field, self.plane)
        elif dimension == 2:
            self.pieces, self.position = along_curve(points, cells)

    @property
    def is_curve(self) -> bool:
        """Whether it has one coordinate, so that a picture can show it over all time."""
        return bool(self.pieces)

    @property
    def projection(self) -> str | None:
        """That of the axes that it needs."""
        is_surface = not self.pieces and self._section is None
        return "3d" if is_surface and flat_axis(self._points) is None else None

    @property
    def aspect(self) -> float:
        """The height of its picture over the width."""
        return float(np.clip(self.plane.aspect, *_TRUE_ASPECTS)) if self._section else 0.65

    def values(self, t: float) -> Array:
        """What is coloured at one time."""
        return self._section.magnitudes(t) if self._section else lengths(self.field.at(t))

    def _picture(self, axes: Any, title: str, t: float, style: dict[str, Any]) -> None:
        assert self._section is not None
        plane = self.plane
        image = self.values(t).reshape(plane.shape).T
        drawn = axes.imshow(image, origin="lower", extent=plane.extent, aspect="auto", **style)
        if self._has_arrows and self.field.at(t).ndim == 2 and style["vmax"] > 0:
            places, arrows = self._section.arrows(t)
            scale = _ARROWS_ACROSS * style["vmax"]
            axes.quiver(
                *places.T, *arrows.T, color="w", scale_units="width", scale=scale, width=0.004
            )
        label(axes, title, *("xyz"[axis] for axis in plane.axes))
        axes.set(xlim=plane.extent[:2], ylim=plane.extent[2:], facecolor=OUTSIDE_COLOUR)
        notes = (f"; {plane.caption}" if plane.cut else "") + _set_shape(axes, plane.aspect)
        axes.set_title(title + notes, pad=13)
        colour_bar(axes, drawn)

    def _curve(self, axes: Any, title: str, t: float, style: dict[str, Any]) -> None:
        values = self.field.at(t)
        parts = values.reshape(len(values), -1).T
        for number, part in enumerate(parts):
            for piece, (nodes, positions) in enumerate(self.pieces):
                name = "xyz"[number] if len(parts) > 1 and not piece else None
                marks = "o" if self._cells.shape[1] == 1 else "-"
                axes.plot(positions, part[nodes], marks, color=f"C{number}", label=name)
        label(axes, title, self.position)
        if len(parts) > 1:
            axes.legend(title="component")
        elif style["cmap"] == "viridis":
            margin = _MARGIN * (style["vmax"] - style["vmin"])
            axes.set_ylim(style["vmin"] - margin, style["vmax"] + margin)

    def _surface(self, axes: Any, title: str, t: float, style: dict[str, Any]) -> None:
        points = self._points
        normal = flat_axis(points)
        if normal is None:
            drawn = draw_surface(axes, points, self._cells, self.values(t), style)
            axes.set_title(title)
            tidy(axes.figure.colorbar(drawn, ax=axes, shrink=0.7, pad=0.12).ax.yaxis, 4)
            return
        shown = [axis for axis in range(3) if axis != normal]
        mesh = *points[:, shown].T, triangles(self._cells)
        drawn = axes.tripcolor(*mesh, self.values(t), shading="gouraud", **style)
        axes.margins(0)
        label(
            axes,
            f"{title}; on {'xyz'[normal]} = {points[0, normal]:.4g}",
            *("xyz"[a] for a in shown),
        )
        width, height = np.ptp(points[:, shown], axis=0)
        _set_shape(axes, height / width)
        colour_bar(axes, drawn)

    def draw(self, axes: Any, title: str, t: float, style: dict[str, Any]) -> None:
        """Draw the stored time nearest to t, in the colours of ``style``."""
        times = self.field.times
        if len(times) > 1:
            title += f", t = {times[np.abs(times - t).argmin()]:.4g}"
        draw = self._picture if self._section else self._curve if self.pieces else self._surface
        draw(axes, title, t, style)

    def draw_history(self, axes: Any, title: str, is_miss: bool = False) -> None:
        """Draw a curve's values over time and position."""
        times = self.field.times[:: -(-len(self.field.times) // _MOST_ROWS)]
        values = np.array([self.values(t) for t in times])
        style = colours([values], is_miss)
        for nodes, positions in self.pieces:
            drawn = axes.pcolormesh(
                times, positions, values[:, nodes].T, shading="nearest", **style
            )
        label(axes, title, "t", self.position.partition(" from")[0].replace(" the ", "\nthe "))
        axes.set_facecolor(OUTSIDE_COLOUR)
        colour_bar(axes, drawn)

    def marked(self, points: Array) -> Array:
        """The coordinates in its picture of those points that lie on or near it."""
        plane = self.plane
        if plane.cut and len(points):
            distances = np.abs(points[:, plane.cut[0]] - plane.cut[1])
            cell = np.ptp(self._points[:, plane.cut[0]]) / len(self._points) ** (1 / 3)
            points = points[distances <= cell]
        return points[:, plane.axes]


def shared_colours(
    views: Sequence[View], times: Sequence[float], is_miss: bool = False
) -> dict[str, Any]:
    """One scale for some fields at some times."""
    return colours([view.values(t) for view in views for t in times], is_miss)
