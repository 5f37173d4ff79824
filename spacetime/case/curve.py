"""Functions of one argument through given points, such as a conductivity against temperature."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spacetime.arrays import Array
from spacetime.case.expression import Node, apply, number
from spacetime.case.schema.series import CurveTable
from spacetime.case.series import read_pairs
from spacetime.errors import InputError


@dataclass(frozen=True, eq=False)
class _Steps:
    """Constant between the knots, and zero beyond them."""

    knots: Array
    heights: Array

    def __call__(self, values: Array) -> Array:
        return self.heights[np.searchsorted(self.knots, values, side="right")]

    def slope(self, argument: Node) -> Node:
        return number(0)


@dataclass(frozen=True, eq=False)
class Curve:
    """Linear between its points, and constant beyond them. ``knots`` increase."""

    knots: Array
    heights: Array

    def __call__(self, values: Array) -> Array:
        """Its values."""
        return np.asarray(np.interp(values, self.knots, self.heights))

    @cached_property
    def _slopes(self) -> _Steps:
        return _Steps(self.knots, np.r_[0, np.diff(self.heights) / np.diff(self.knots), 0])

    def slope(self, argument: Node) -> Node:
        """Its derivative at an argument."""
        return apply(self._slopes, argument)


def read_curve(table: CurveTable) -> Curve:
    """The curve of a table. Its points may come in any order."""
    if table.file and table.column:
        knots, heights = read_pairs(table.file, table.column)
    else:
        knots, heights = np.transpose(table.points or ())
    order = np.argsort(knots)
    if (is_twice := np.diff(knots[order]) == 0).any():
        raise InputError(f"has two values at {knots[order][1:][is_twice][0]:g}; move one a little")
    return Curve(knots[order], heights[order])
