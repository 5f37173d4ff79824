"""Limits on the state, at the nodes and at the end of every step."""

from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.case import schema
from spacetime.errors import InputError
from spacetime.mesh.selection import select_cells, select_facets
from spacetime.model.control import FAR, per_dof
from spacetime.model.data import NodalData, StateSpace
from spacetime.model.equation import Equation

_ROUNDING = 1e-12  # of a value: a Dirichlet value may lie this far beyond a limit


@dataclass(frozen=True, eq=False)
class Limit:
    """``lower ≤ y[dofs] ≤ upper``."""

    key: str
    dofs: Array
    points: Array  # of each dof
    lower: NodalData | None
    upper: NodalData | None

    def at(self, times: Array) -> tuple[Array, Array]:
        """The two limits as ``[dof, time]``, infinite where there is none."""
        shape = len(self.dofs), len(times)
        lower = self.lower(times) if self.lower else np.full(shape, -np.inf)
        upper = self.upper(times) if self.upper else np.full(shape, np.inf)
        return np.where(lower < -FAR, -np.inf, lower), np.where(upper > FAR, np.inf, upper)


def build_limit(key: str, table: schema.Limit, state: StateSpace) -> Limit:
    """The limit of one table. For a vector state it holds for each component."""
    space = state.space
    if table.on is not None:
        nodes = space.facet_dofs(space.mesh.selectable[select_facets(space.mesh, table.on)])
    else:
        nodes = state.cell_nodes(select_cells(space.mesh, table.region))
    points = space.points[nodes]
    lower, upper = (
        per_dof(given, points, state.components) for given in (table.lower, table.upper)
    )
    return Limit(key, state.dofs_of(nodes), np.tile(points, (state.components, 1)), lower, upper)


def place(point: Array, t: float | None) -> str:
    """A point and a time, for a message."""
    coordinates = ", ".join(f"{x:.6g}" for x in point)
    return f"({coordinates})" + ("" if t is None else f", t = {t:.6g}")


def tightest(limits: list[Limit], size: int, times: Array) -> tuple[Array, Array]:
    """All limits together on all dofs, as ``[dof, time]``."""
    lower = np.full((size, len(times)), -np.inf)
    upper = np.full((size, len(times)), np.inf)
    for limit in limits:
        least, most = limit.at(times)
        lower[limit.dofs] = np.maximum(lower[limit.dofs], least)
        upper[limit.dofs] = np.minimum(upper[limit.dofs], most)
    return lower, upper


def check_limits(limits: list[Limit], equation: Equation, times: Array, is_steady: bool) -> None:
    """Refuse limits that contradict each other or the Dirichlet values."""
    known = np.full((equation.size, len(times)), np.nan)
    known[equation.fixed] = equation.fixed_values(times) if equation.fixed_values else 0
    lowest = tightest(limits, equation.size, times)[0]
    for limit in limits:
        lower, upper = limit.at(times)
        values = known[limit.dofs]
        slack = _ROUNDING * np.nanmax(np.abs(known), initial=0)
        for side, bound, other, is_wrong, what in (
            ("lower", lower, values, lower > values + slack, "the Dirichlet value"),
            ("upper", upper, values, upper < values - slack, "the Dirichlet value"),
            ("upper", upper, lowest[limit.dofs], upper < lowest[limit.dofs], "a lower limit"),
        ):
            if is_wrong.any():
                dof, column = np.unravel_index(np.argmax(is_wrong), is_wrong.shape)
                where = place(limit.points[dof], None if is_steady else times[column])
                raise InputError(
                    f"{limit.key}.{side}: is {bound[dof, column]:.6g} at {where}, where {what} "
                    f"is {other[dof, column]:.6g}"
                )
