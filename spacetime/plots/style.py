"""Ticks, colours and sizes that all pictures share."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from spacetime.arrays import Array

DPI = 100
# A user's names stay text, whatever dollar signs they hold.
SETTINGS: dict[Any, Any] = {"text.parse_math": False, "font.size": 9, "axes.titlesize": 10}
LIMIT_COLOUR = "crimson"
OUTSIDE_COLOUR = "0.8"  # where a field has no values; unlike any colour of a scale
_SIGNED_SHARE = 0.1  # of the range on each side of zero, from which the colours diverge
_ROUNDING = 1e-9  # of the values: a smaller range is drawn as none


def tidy(axis: Any, ticks: int = 5) -> None:
    """Few ticks, with a common power of ten for very large or small numbers, and no offset."""
    formatter = ScalarFormatter(useOffset=False)
    formatter.set_powerlimits((-3, 5))
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(formatter)


def label(axes: Any, title: str, horizontal: str, vertical: str = "") -> None:
    """Give a panel its title, its axis labels and tidy ticks."""
    axes.set(xlabel=horizontal, ylabel=vertical)
    axes.set_title(title, pad=13)  # above any power of ten
    tidy(axes.xaxis)
    tidy(axes.yaxis)


def colours(values: list[Array], is_miss: bool = False) -> dict[str, Any]:
    """One colour scale for some values. It diverges from zero if they have both signs."""
    shown = np.concatenate([part[np.isfinite(part)].ravel() for part in values])
    low = float(shown.min()) if len(shown) else 0.0
    high = float(shown.max()) if len(shown) else 0.0
    reach = max(-low, high) or 1.0
    if (is_miss and low < 0) or min(-low, high) > _SIGNED_SHARE * (high - low):
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    if high - low <= _ROUNDING * reach:
        return {"cmap": "viridis", "vmin": low - reach / 100, "vmax": high + reach / 100}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def colour_bar(axes: Any, drawn: Any) -> None:
    """A bar beside a panel, as high as its picture."""
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.035, 1)))
    tidy(bar.ax.yaxis, 4)
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.OFFSETTEXTPAD = 6  # points, which clear a tick at the top
