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

_MOST_FRAMES = 60


def history_figure(result: StoredResult) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, residuals = figure.subplots(), result.history["residual"]
    axes.semilogy(
        np.arange(1, len(residuals) + 1), np.maximum(residuals, 1e-17), "o-", label="residual"
    )
    axes.axhline(result.case["solver"]["rtol"], color="0.4", linestyle="--", label="rtol")
    axes.set(xlabel="iteration", title="converged" if result.converged else "NOT CONVERGED")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend()
    return figure


class Panels:
    """Fields side by side, each with one colour scale over all the times shown."""

    def __init__(
        self, result: StoredResult, names: Sequence[str], times: Sequence[float], plane: Plane
    ) -> None:
        self._result, self._plane = result, plane
        self._sections = {name: Section(result[name], plane) for name in names}
        self._limits = {}
        for name, section in self._sections.items():
            shown = np.concatenate([section.magnitudes(t).ravel() for t in times])
            shown = shown[np.isfinite(shown)]
            self._limits[name] = (shown.min(), shown.max()) if len(shown) else (0.0, 0.0)
        for kin in ("target", "terminal_target", "state"), ("truth", "coefficient"):
            if alike := [name for name in names if name in kin]:
                limits = np.array([self._limits[name] for name in alike])
                self._limits |= dict.fromkeys(alike, (limits.min(), limits.max()))

    def size(self, rows: int) -> tuple[float, float]:
        return 3.7 * len(self._sections), rows * (
            0.6 + 2.6 * np.clip(self._plane.aspect, 0.3, 1.2)
        ) + 0.3

    def _draw(self, axes: Any, name: str, t: float) -> Any:
        section, plane = self._sections[name], self._plane
        field, (low, high) = section.field, self._limits[name]
        nearest = field.times[np.abs(field.times - t).argmin()]
        title = name.replace("_", " ")
        axes.set_title(title if len(field.times) == 1 else f"{title}, t = {nearest:.4g}")
        if section.is_curve:
            return _curves(axes, section, nearest)
        values = section.magnitudes(t)
        if len(plane.axes) == 1:
            axes.plot(section.points[:, 0], values, "-" if section.is_sampled else "o")
            margin = 0.05 * (high - low) or 1
            axes.set(xlabel="x", ylim=(low - margin, high + margin))
            return None
        is_signed = min(-low, high) > 0.1 * (high - low)
        reach = max(-low, high)
        style = (
            {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
            if is_signed
            else {"vmin": low, "vmax": high}
        )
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
                scale=9 * high / width,
            )
        horizontal, vertical = ("xyz"[axis] for axis in plane.axes)
        axes.set(xlabel=horizontal, ylabel=vertical, xlim=plane.extent[:2], ylim=plane.extent[2:])
        axes.set_aspect("equal" if 0.1 < plane.aspect < 10 else "auto")
        return drawn

    def draw(self, figure: Figure, times: Sequence[float]) -> None:
        grid = figure.subplots(len(times), len(self._sections), squeeze=False)
        for column, name in zip(grid.T, self._sections, strict=True):
            for axes, t in zip(column, times, strict=True):
                if drawn := self._draw(axes, name, t):
                    figure.colorbar(drawn, cax=axes.inset_axes((1.04, 0, 0.04, 1)))
        notes = [self._plane.caption, "" if self._result.converged else "NOT CONVERGED"]
        if any(notes):
            figure.suptitle(", ".join(filter(None, notes)))


def _curves(axes: Any, section: Section, t: float) -> None:
    field = section.field
    if field.values.shape[1] > 12:
        axes.plot(field.at(t))
        axes.set_xlabel("dof")
    elif len(field.times) == 1:
        axes.bar(np.arange(1, field.values.shape[1] + 1).astype(str), field.values[0])
        axes.set_xlabel("shape")
    else:
        for number, amplitude in enumerate(field.values[()].T, 1):
            axes.plot(field.times, amplitude, label=f"amplitude {number}")
        axes.axvline(t, color="0.6", linestyle=":")
        axes.set_xlabel("t")
        axes.legend(fontsize="small")


def _default_times(stored: Array, count: int) -> Array:
    rows = np.linspace(0, len(stored) - 1, count + 1)[1:].round().astype(int)
    return stored[np.unique(rows)]


def plot_fields(
    result: StoredResult, path: Path, names: Sequence[str] | None, times: Sequence[float] | None,
    cut: str | None,
) -> None:  # fmt: skip
    """A GIF file gets an animation."""
    is_tracked = result.case["objective"].get("weight", 1) > 0
    usual = ["target" if is_tracked else "terminal_target", "state", "control"]
    if "estimate" in result.case:
        usual = ["truth", "coefficient", "state"]
    names = names or [name for name in usual if name in result.fields]
    for name in names:
        if name not in result.fields:
            raise InputError(
                f"--fields: there is no '{name}'; there are: {', '.join(result.fields)}"
            )
    stored, is_animated = result["state"].times, path.suffix.lower() == ".gif"
    shown = list(times or _default_times(stored, _MOST_FRAMES if is_animated else 3))
    for t in shown:
        if not 0 <= t <= stored[-1] * (1 + 1e-4):
            raise InputError(f"--times: {t:g} is outside the result's times, 0 to {stored[-1]:g}")
    panels = Panels(result, names, shown, choose_plane(result["state"].points, cut))
    figure = Figure(figsize=panels.size(1 if is_animated else len(shown)), layout="constrained")
    if not is_animated:
        panels.draw(figure, shown)
        figure.savefig(path, dpi=110)
        return
    writer = PillowWriter(fps=10)
    writer.setup(figure, path, dpi=80)
    for t in shown:
        figure.clear()
        panels.draw(figure, [t])
        writer.grab_frame()
    writer.finish()
