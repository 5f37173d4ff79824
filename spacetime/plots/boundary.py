"""Fields on facets: along a curve in 2D, and on a surface in 3D."""

from collections import defaultdict
from typing import Any

import numpy as np
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from spacetime.arrays import Array
from spacetime.plots.style import tidy

_FLAT = 1e-6  # of a surface's extent
_GAP = 0.04  # of the whole length, between two pieces of a curve


def _chains(facets: Array, points: Array) -> list[list[int]]:
    """The nodes of each connected piece in order, from an end if it has one."""
    neighbours = defaultdict(set)
    for first, second in facets.tolist():
        neighbours[first].add(second)
        neighbours[second].add(first)
    chains = []
    while starts := [node for node, others in neighbours.items() if others]:
        chain = [min(starts, key=lambda node: (len(neighbours[node]) != 1, *points[node]))]
        while neighbours[chain[-1]]:
            following = neighbours[chain[-1]].pop()
            neighbours[following].discard(chain[-1])
            chain.append(following)
        chains.append(chain)
    return chains


def along_curve(points: Array, facets: Array) -> tuple[list[tuple[Array, Array]], str]:
    """The nodes and the positions of each piece of a curve, and what a position is."""
    chains = [np.array(chain) for chain in _chains(facets, points)]
    for axis in np.argsort(-np.ptp(points, axis=0)):
        pieces = [
            chain[:: 1 if points[chain[-1], axis] > points[chain[0], axis] else -1]
            for chain in chains
        ]
        pieces.sort(key=lambda chain: points[chain[0], axis])
        if (np.diff(points[np.concatenate(pieces), axis]) > 0).all():
            return [(chain, points[chain, axis]) for chain in pieces], "xy"[axis]
    arcs = [np.r_[0, np.linalg.norm(np.diff(points[c], axis=0), axis=1).cumsum()] for c in chains]
    gap = _GAP * sum(arc[-1] for arc in arcs)
    starts = np.cumsum([0, *(arc[-1] + gap for arc in arcs[:-1])])
    first = ", ".join(f"{x:.3g}" for x in points[chains[0][0]])
    placed = [(chain, start + arc) for chain, start, arc in zip(chains, starts, arcs, strict=True)]
    return placed, f"distance along the boundary from ({first})"


def flat_axis(points: Array) -> int | None:
    """The axis that a surface is normal to, if there is one."""
    spans = np.ptp(points, axis=0)
    return int(spans.argmin()) if spans.min() <= _FLAT * spans.max() else None


def triangles(facets: Array) -> Array:
    """The facets of a surface, with quadrilaterals cut in two."""
    return np.r_[facets[:, :3], facets[:, [0, 2, 3]]] if facets.shape[1] == 4 else facets


def draw_surface(
    axes: Any, points: Array, facets: Array, values: Array, style: dict[str, Any]
) -> Any:
    """Draw a curved surface in perspective, and return what a colour bar should explain."""
    faces = Poly3DCollection(points[facets], cmap=style["cmap"], edgecolor="none")
    faces.set_array(values[facets].mean(axis=1))
    faces.set_clim(style["vmin"], style["vmax"])
    axes.add_collection3d(faces)
    spans = np.ptp(points, axis=0)
    for name, low, span in zip("xyz", points.min(axis=0), spans, strict=True):
        axes.set(**{f"{name}lim": (low, low + span), f"{name}label": name})
        tidy(getattr(axes, f"{name}axis"), 3)
    axes.set_box_aspect(np.maximum(spans, spans.max() / 4), zoom=0.85)
    axes.view_init(25, -35)
    return faces
