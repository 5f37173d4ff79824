"""The figures of Barker and Stoll, "Domain decomposition in time for PDE-constrained optimization".

They ran one slab on each core of Xeon X5650 processors, and do not state their tolerance.
"""

from typing import Any

# The keys that place a run in a table; the last one heads the columns.
KEYS = {f"table-5.{n}": ("slabs",) for n in range(2, 8)} | {
    "table-5.1": ("time.steps",),
    "table-5.8": ("time.steps", "parameters.beta"),
    "table-5.9": ("parameters.eps", "parameters.beta"),
}
_AXES: dict[str, tuple[list[float], ...]] = {
    "table-5.1": ([128, 256, 512, 1024],),
    "table-5.2": ([4, 8, 16, 32, 64, 128],),
    "table-5.3": ([2, 4, 8, 16, 32],),
    "table-5.4": ([8, 16, 32, 64],),
    "table-5.5": ([2, 4, 8, 16, 32, 64],),
    "table-5.6": ([4, 8, 16, 32],),
    "table-5.7": ([2, 4, 8, 16, 32],),
    "table-5.8": ([127, 255, 511, 1023], [1e-2, 1e-3, 1e-4, 1e-6]),
    "table-5.9": ([1.0, 0.1, 1e-2, 1e-4], [0.1, 1e-2, 1e-3, 1e-4, 1e-6]),
}
_FIGURES: dict[str, dict[str, list[Any]]] = {
    "iterations": {
        "table-5.1": [10, 13, 17, 16],
        "table-5.2": [9, 10, 10, 10, 14, 15],
        "table-5.3": [9, 8, 8, 9, 11],
        "table-5.4": [9, 9, 9, 11],
        "table-5.5": [3, 4, 7, 9, 12, 17],
        "table-5.6": [8, 7, 9, 10],
        "table-5.7": [10, 7, 9, 10, 17],
        "table-5.8": [[11, 7, 4, 3], [12, 8, 7, 3], [14, 10, 6, 3], [14, 11, 7, 3]],
        "table-5.9": [[7, 7, 6, 4, 3], [33, 11, 7, 4, 3], [18, 14, 7, 5, 3], [32, 13, 7, 4, 3]],
    },
    "seconds": {
        "table-5.1": [1890.4, 4385.3, 5249.3, 9191.8],
        "table-5.2": [1848.8, 890.6, 609.3, 379.7, 367.8, 339.5],
        "table-5.3": [2994.0, 3243.8, 4272.1, 4556.4, 5265.3],
        "table-5.4": [39400, 20700, 12000, 8900],
        "table-5.5": [4320, 6420, 16700, 20800, 31200, 42200],
    },
}


def published(table: str | None, quantity: str, place: dict[str, Any]) -> float | None:
    """The paper's figure for a run with these settings, if it has one."""
    found: Any = _FIGURES.get(quantity, {}).get(table or "")
    if table is None or found is None:
        return None
    for key, axis in zip(KEYS[table], _AXES[table], strict=True):
        if place.get(key) not in axis:
            return None
        found = found[axis.index(place[key])]
    return found
