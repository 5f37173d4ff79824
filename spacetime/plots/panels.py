"""Pictures of a result file. Only the rows that are shown are read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.plots.sections import Plane, Section, choose_plane
from spacetime.results.reader import StoredResult

DPI = 110
_ANIMATION_DPI = 80
_FRAMES_PER_SECOND = 10
_MOST_FRAMES = 60
_STILL_TIMES = 3
_MOST_CURVES = 12  # more would hide each other, so they are drawn against their number instead
_LEAST_RESIDUAL = 1e-17  # stands for zero on a logarithmic axis
_TIME_SLACK = 1e-4  # relative; lets the end time be typed with the digits that a title shows
_SIGNED_SHARE = 0.1  # of the range on each side of zero, from which the colours diverge
_ARROWS_ACROSS = 9  # the longest arrow fits so many times into a panel's width
_MOST_ELONGATION = 10  # beyond it a domain is stretched to fill its panel
_MARGIN = 0.05  # of the range, above and below a curve
# In inches: a panel with its colour bar, its picture alone, and its title with the axis labels.
_PANEL_WIDTH = 3.7
_PICTURE_WIDTH = 2.6
_LABEL_HEIGHT = 0.6
_CAPTION_HEIGHT = 0.3
_PANEL_ASPECTS = (0.3, 1.2)


def history_figure(result: StoredResult) -> Figure:
    """The residual of each iteration, beside the tolerance."""
    residuals = result.history.get("residual", np.zeros(0))
    if not len(residuals):
        raise InputError(f"--history: {result.path} records no iterations")
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(
        np.arange(1, len(residuals) + 1),
        np.maximum(residuals, _LEAST_RESIDUAL),
        "o-",
        label="residual",
    )
    axes.axhline(result.case["solver"]["rtol"], color="0.4", linestyle="--", label="rtol")
    axes.set(xlabel="iteration", title="converged" if result.converged else "NOT CONVERGED")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend()
    return figure


def _colour_scale(name: str) -> str:
    """Fields that are meant to agree share a scale: state and targets, coefficient and truth."""
    kind, _, rest = name.partition("_")
    if kind == "target" or name == "terminal_target":
        return "state"
    return f"coefficient_{rest}" if kind in ("truth", "coefficient") else name


class Panels:
    """Fields side by side, each with one colour scale over all the times shown."""

    def __init__(
        self, result: StoredResult, names: Sequence[str], times: Sequence[float], plane: Plane
    ) -> None:
        self._result = result
        self._plane = plane
        self._sections = {name: Section(result[name], plane) for name in names}
        extremes: dict[str, list[float]] = {_colour_scale(name): [] for name in names}
        for name, section in self._sections.items():
            shown = np.concatenate([section.magnitudes(t).ravel() for t in times])
            shown = shown[np.isfinite(shown)]
            if len(shown):
                extremes[_colour_scale(name)] += [shown.min(), shown.max()]
        self._limits = {
            scale: (min(values, default=0.0), max(values, default=0.0))
            for scale, values in extremes.items()
        }

    def size(self, rows: int) -> tuple[float, float]:
        """The width and height, in inches, of a figure with that many rows of panels."""
        height = _LABEL_HEIGHT + _PICTURE_WIDTH * np.clip(self._plane.aspect, *_PANEL_ASPECTS)
        return _PANEL_WIDTH * len(self._sections), rows * height + _CAPTION_HEIGHT

    def _draw(self, axes: Any, name: str, t: float) -> Any:
        """Returns what a colour bar should explain, if anything."""
        section = self._sections[name]
        plane = self._plane
        field = section.field
        low, high = self._limits[_colour_scale(name)]
        nearest = field.times[np.abs(field.times - t).argmin()]
        title = name.replace("_", " ")
        if len(field.times) > 1:
            title += f", t = {nearest:.4g}"
        axes.set_title(title, parse_math=False)
        if section.is_curve:
            entry = "material" if "estimate" in self._result.case else "amplitude"
            _curves(axes, section, nearest, entry)
            return None
        values = section.magnitudes(t)
        if len(plane.axes) == 1:
            axes.plot(
                section.points[:, 0], values, "-" if section.is_sampled else "o", clip_on=False
            )
            margin = _MARGIN * (high - low) or 1
            axes.set(xlabel="x", xlim=plane.extent, ylim=(low - margin, high + margin))
            return None
        style: dict[str, Any] = {"vmin": low, "vmax": high}
        if min(-low, high) > _SIGNED_SHARE * (high - low):
            reach = max(-low, high)
            style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        if section.is_sampled:
            drawn = axes.imshow(
                values.reshape(plane.shape).T, origin="lower", extent=plane.extent, **style
            )
        else:
            drawn = axes.scatter(*section.points.T, c=values, s=22, clip_on=False, **style)
        if field.values.ndim == 3 and high > 0:
            places, arrows = section.arrows(t)
            width = plane.extent[1] - plane.extent[0]
            axes.quiver(
                *places.T,
                *arrows.T,
                color="w" if section.is_sampled else "k",
                angles="xy",
                scale_units="x",
                scale=_ARROWS_ACROSS * high / width,
            )
        horizontal, vertical = ("xyz"[axis] for axis in plane.axes)
        axes.set(xlabel=horizontal, ylabel=vertical, xlim=plane.extent[:2], ylim=plane.extent[2:])
        is_compact = 1 / _MOST_ELONGATION < plane.aspect < _MOST_ELONGATION
        axes.set_aspect("equal" if is_compact else "auto")
        return drawn

    def draw(self, figure: Figure, times: Sequence[float]) -> None:
        """Fill the figure with a column for each field and a row for each time."""
        grid = figure.subplots(len(times), len(self._sections), squeeze=False)
        for column, name in zip(grid.T, self._sections, strict=True):
            for axes, t in zip(column, times, strict=True):
                if drawn := self._draw(axes, name, t):
                    figure.colorbar(drawn, cax=axes.inset_axes((1.04, 0, 0.04, 1)))
        notes = [self._plane.caption, "" if self._result.converged else "NOT CONVERGED"]
        if any(notes):
            figure.suptitle(", ".join(filter(None, notes)))


def _curves(axes: Any, section: Section, t: float, entry: str) -> None:
    """Draw numbers that have no place in space. ``entry`` says what each of them belongs to."""
    field = section.field
    count = field.values.shape[1]
    if count > _MOST_CURVES:
        axes.plot(field.at(t))
        axes.set_xlabel("dof")
        return
    labels = [str(number) for number in range(1, count + 1)]
    if field.values.ndim == 3:
        labels = [f"{label}{axis}" for label in labels for axis in "xyz"[: field.values.shape[2]]]
    values = field.values[()].reshape(len(field.times), -1)
    if len(field.times) == 1:
        axes.bar(labels, values[0])
        axes.set_xlabel(entry)
    else:
        for label, curve in zip(labels, values.T, strict=True):
            axes.plot(field.times, curve, label=f"{entry} {label}")
        axes.axvline(t, color="0.6", linestyle=":")
        axes.set_xlabel("t")
        axes.legend(fontsize="small")


def _default_times(stored: Array, count: int) -> Array:
    rows = np.linspace(0, len(stored) - 1, count + 1)[1:].round().astype(int)
    return stored[np.unique(rows)]


def default_fields(result: StoredResult) -> list[str]:
    """Targets, state and controls; for an estimation, each truth and coefficient, and the state."""
    if coefficients := result.names("coefficient"):
        pairs = [(name.replace("coefficient", "truth", 1), name) for name in coefficients]
        usual = [*(name for pair in pairs for name in pair), "state"]
    else:
        is_tracked = result.case.get("objective", {}).get("weight", 1) > 0
        further = [name for name in result.names("target") if name != "target"]
        usual = [
            "target" if is_tracked else "terminal_target",
            *sorted(further, key=lambda name: (len(name), name)),
            "state",
            *result.names("control"),
        ]
    return [name for name in usual if name in result.fields]


def plot_fields(
    result: StoredResult,
    path: Path,
    names: Sequence[str] | None,
    times: Sequence[float] | None,
    cut: str | None,
) -> None:
    """Draw the named fields at the given times to ``path``; a GIF file gets an animation.

    ``cut`` places the slice through a 3D mesh. Whatever is not given has a default.
    """
    names = names or default_fields(result)
    for name in names:
        if name not in result.fields:
            raise InputError(
                f"--fields: there is no '{name}'; there are: {', '.join(result.fields)}"
            )
    stored = result["state"].times
    is_animated = path.suffix.lower() == ".gif"
    shown = list(times or _default_times(stored, _MOST_FRAMES if is_animated else _STILL_TIMES))
    for t in shown:
        if not 0 <= t <= stored[-1] * (1 + _TIME_SLACK):
            raise InputError(f"--times: {t:g} is outside the result's times, 0 to {stored[-1]:g}")
    panels = Panels(result, names, shown, choose_plane(result["state"].points, cut))
    figure = Figure(figsize=panels.size(1 if is_animated else len(shown)), layout="constrained")
    if not is_animated:
        panels.draw(figure, shown)
        figure.savefig(path, dpi=DPI)
        return
    writer = PillowWriter(fps=_FRAMES_PER_SECOND)
    writer.setup(figure, path, dpi=_ANIMATION_DPI)
    for t in shown:
        figure.clear()
        panels.draw(figure, [t])
        writer.grab_frame()
    writer.finish()
