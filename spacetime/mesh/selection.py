"""The cells and boundary facets that a case names."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from spacetime.arrays import Array
from spacetime.case.expression import VARIABLES
from spacetime.case.values import Selector
from spacetime.errors import InputError, suggestion
from spacetime.mesh.mesh import Mesh, number_sets

Picker = Callable[[], Array]


def _pick(selector: Selector, named: Mapping[str, Picker], centres: Picker, what: str) -> Array:
    typed = selector.typed
    name = typed if typed in named else next((n for n in named if n.lower() == typed.lower()), None)
    if name is not None:
        chosen = named[name]()
    elif selector.condition is not None and typed not in VARIABLES:
        chosen = selector.condition(centres()) != 0
    elif selector.why_no_condition and any(symbol in typed for symbol in "<>=("):
        raise InputError(f"{selector.key}: {selector.why_no_condition}")
    elif "xmin" in named and typed.lower() in ("ymin", "ymax", "zmin", "zmax"):
        raise InputError(f"{selector.key}: '{typed}' is no side: the mesh has no {typed[0]}")
    else:
        hint = suggestion(typed, named)
        if not hint.startswith("expected"):
            hint += " The names are: " + ", ".join(named)
        raise InputError(f"{selector.key}: no group of {what} is called '{typed}'; {hint}")
    if not chosen.any():
        advice = "; == is exact, so try < or >" if "==" in typed else ""
        raise InputError(f"{selector.key}: '{typed}' is empty: it selects no {what}{advice}")
    return chosen


def select_cells(mesh: Mesh, selectors: Sequence[Selector] | None) -> Array:
    """A mask over the cells."""
    count = len(mesh.cells)
    if selectors is None:
        return np.ones(count, bool)

    def group(cells: Array) -> Picker:
        return lambda: np.isin(np.arange(count), cells)

    named: dict[str, Picker] = {"all": lambda: np.ones(count, bool)}
    named |= {name: group(cells) for name, cells in mesh.cell_groups.items()}
    masks = [_pick(s, named, lambda: mesh.points[mesh.cells].mean(1), "cells") for s in selectors]
    return np.any(masks, axis=0)


def select_facets(mesh: Mesh, selectors: Sequence[Selector]) -> Array:
    """A mask over ``mesh.boundary``."""
    vertices = mesh.boundary.vertices
    corners = mesh.points[vertices]

    def side(axis: int, extreme: Callable[[Array], float]) -> Picker:
        along = corners[..., axis]
        return lambda: (np.abs(along - extreme(along)) <= 1e-10 * np.ptp(along)).all(axis=1)

    def group(members: Array) -> Picker:
        def pick() -> Array:
            keys = number_sets(np.concatenate([vertices, members]))
            return np.isin(keys[: len(vertices)], keys[len(vertices) :])

        return pick

    named: dict[str, Picker] = {}
    for axis, letter in enumerate("xyz"[: mesh.dimension]):
        named |= {f"{letter}min": side(axis, np.min), f"{letter}max": side(axis, np.max)}
    named |= {name: group(members) for name, members in mesh.facet_groups.items()}
    named["all"] = lambda: np.ones(len(vertices), bool)
    masks = [_pick(s, named, lambda: corners.mean(axis=1), "boundary facets") for s in selectors]
    return np.any(masks, axis=0)
