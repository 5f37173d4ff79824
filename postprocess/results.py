"""A study's results, arranged as series over one column variable."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from postprocess.paper import KEYS, published

Run = dict[str, Any]


def place(run: Run) -> dict[str, Any]:
    """What was varied, with the slabs and ranks."""
    varied = {key: value for key, value in run["varied"].items() if key != "solver.slabs"}
    slabs = run.get("slabs", run["varied"].get("solver.slabs", run["ranks"]))
    return varied | {"ranks": run["ranks"], "slabs": slabs}


def label(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else json.dumps(value).strip('"')


@dataclass(frozen=True)
class Results:
    kind: str
    reference: str | None
    runs: list[Run]

    @classmethod
    def load(cls, folder: Path) -> "Results":
        stored = json.loads((folder / "results.json").read_text("utf-8"))
        return cls(stored["kind"], stored["reference"], stored["runs"])

    @cached_property
    def _measured(self) -> list[Run]:
        return [run for run in self.runs if not run["baseline"] and run["status"] != "pending"]

    def _count(self, *keys: str) -> int:
        return len({json.dumps([place(run).get(key) for key in keys]) for run in self._measured})

    @cached_property
    def column(self) -> str:
        if self.reference in KEYS:
            return KEYS[self.reference][-1]
        varied = [key for run in self._measured for key in run["varied"] if key != "solver.slabs"]
        return next(
            (key for key in ["slabs", "ranks", *varied[::-1]] if self._count(key) > 1), "slabs"
        )

    @cached_property
    def series(self) -> dict[str, list[Run]]:
        """By what the column does not already tell. Of repeated runs the fastest is kept."""
        keys = dict.fromkeys(key for run in self._measured for key in place(run))
        telling = [k for k in keys if self._count(k, self.column) > self._count(self.column)]
        best: dict[str, dict[str, Run]] = {}
        for run in self._measured:
            name = ", ".join(f"{k.split('.')[-1]} = {label(place(run).get(k))}" for k in telling)
            cells, cell = (
                best.setdefault(name or "spacetime", {}),
                label(place(run).get(self.column)),
            )
            if cell not in cells or run.get("seconds", 1e99) < cells[cell].get("seconds", 1e99):
                cells[cell] = run
        return {name: list(cells.values()) for name, cells in best.items()}

    def paper(self, quantity: str, run: Run) -> float | None:
        return published(self.reference, quantity, place(run))
