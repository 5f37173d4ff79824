"""The cells and facets that a case names."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from spacetime.arrays import Array
from spacetime.case.expression import VARIABLES
from spacetime.case.values import Selector
from spacetime.errors import InputError, suggestion
from spacetime.mesh.mesh import Mesh

Picker = Callable[[], Array]  # computes a mask only if it is asked for
# A vertex within this share of the mesh's extent from a side lies on it.
_SIDE_TOLERANCE = 1e-10


def _unknown(selector: Selector, named: Mapping[str, Picker], what: str) -> InputError:
    """Return the error for a selector that is neither a name nor a condition."""
    typed = selector.typed
    if selector.why_no_condition and any(symbol in typed for symbol in "<>=("):
        return InputError(f"{selector.key}: {selector.why_no_condition}")
    if "xmin" in named and typed.lower() in ("ymin", "ymax", "zmin", "zmax"):
        return InputError(f"{selector.key}: '{typed}' is no side: the mesh has no {typed[0]}")
    hint = suggestion(typed, named)
    if not hint.startswith("expected"):
        hint += " The names are: " + ", ".join(named)
    return InputError(f"{selector.key}: no group of {what} is called '{typed}'; {hint}")


def _pick(
    selector: Selector,
    named: Mapping[str, Picker],
    where: Callable[[Callable[[Array], Array]], Array],
    what: str,
) -> Array:
    """Return the mask of one selector. A name wins over a condition, which ``where`` evaluates."""
    typed = selector.typed
    name = typed if typed in named else next((n for n in named if n.lower() == typed.lower()), None)
    if name is not None:
        chosen = named[name]()
    elif selector.condition is not None and typed not in VARIABLES:
        chosen = where(selector.condition)
    else:
        raise _unknown(selector, named, what)
    if not chosen.any():
        advice = "; == is exact, so try < or >" if "==" in typed else ""
        raise InputError(f"{selector.key}: '{typed}' is empty: it selects no {what}{advice}")
    return chosen


def select_cells(mesh: Mesh, selectors: Sequence[Selector] | None) -> Array:
    """Return a mask of the cells that any of the selectors picks; of all cells for None.

    A selector is ``all``, a cell group or a condition on the centroids. One that is unknown or
    picks nothing raises InputError.
    """
    count = len(mesh.cells)
    if selectors is None:
        return np.ones(count, bool)

    def group(name: str) -> Array:
        return np.isin(np.arange(count), mesh.cell_groups[name])

    def where(condition: Callable[[Array], Array]) -> Array:
        return condition(mesh.points[mesh.cells].mean(axis=1)) != 0

    named: dict[str, Picker] = {"all": lambda: np.ones(count, bool)}
    named |= {name: partial(group, name) for name in mesh.cell_groups}
    return np.any([_pick(selector, named, where, "cells") for selector in selectors], axis=0)


def select_facets(mesh: Mesh, selectors: Sequence[Selector]) -> Array:
    """Return a mask over ``mesh.selectable`` of the facets that any of the selectors picks.

    ``all``, a side such as ``xmin`` and a condition on the midpoints pick boundary facets only. A
    group picks its inner facets too. A selector that is unknown or picks nothing raises InputError.
    """
    corners = mesh.points[mesh.boundary.vertices]

    def on_boundary(mask: Array | bool) -> Array:
        chosen = np.zeros(len(mesh.selectable), bool)
        chosen[: len(corners)] = mask
        return chosen

    def side(axis: int, extreme: Callable[[Array], float]) -> Array:
        along = corners[..., axis]
        is_on_side = np.abs(along - extreme(along)) <= _SIDE_TOLERANCE * np.ptp(along)
        return on_boundary(is_on_side.all(axis=1))

    def where(condition: Callable[[Array], Array]) -> Array:
        return on_boundary(condition(corners.mean(axis=1)) != 0)

    named: dict[str, Picker] = {}
    for axis, letter in enumerate("xyz"[: mesh.dimension]):
        named[f"{letter}min"] = partial(side, axis, np.min)
        named[f"{letter}max"] = partial(side, axis, np.max)
    named |= {name: partial(mesh.facet_group_mask, name) for name in mesh.facet_groups}
    named["all"] = partial(on_boundary, True)
    masks = [_pick(selector, named, where, "boundary facets") for selector in selectors]
    return np.any(masks, axis=0)
