"""spacetime inspect"""

import json
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

from spacetime.cli.main import SUCCESS
from spacetime.cli.summary import aligned, number, summary_rows
from spacetime.results.reader import Field, open_result, reading
from spacetime.results.report import finite_or_none


def _extent(field: Field) -> dict[str, Any]:
    """The range is stored with the field, so the values need not be read."""
    return {"shape": list(field.values.shape), "min": field.range[0], "max": field.range[1]}


def _problem_rows(case: Mapping[str, Any]) -> dict[str, str]:
    def listed(table: Mapping[str, Any]) -> str:
        text = ", ".join(f"{key} = {json.dumps(value)}" for key, value in table.items())
        return text if len(text) <= 160 else f"{text[:157]}..."

    tables = ("problem", "mesh", "time", "objective", "control", "estimate")
    return {f"[{name}]": listed(case[name]) for name in tables if case.get(name)}


def _iteration_table(history: Mapping[str, Any]) -> str:
    names = sorted(history, key=lambda name: name != "residual")
    rows = [["iteration", *names]]
    for row, figures in enumerate(np.transpose([history[name] for name in names]), 1):
        rows.append([str(row), *(f"{figure:.6g}" for figure in figures)])
    rows = rows if len(rows) <= 41 else [*rows[:11], ["..."], *rows[-10:]]
    widths = [max(len(name), 12) for name in rows[0]]
    return "\n".join(
        "  ".join(f"{c:>{w}}" for c, w in zip(row, widths, strict=False)) for row in rows
    )


def execute(options: Namespace) -> int:
    with open_result(options.result) as result, reading(result.path):
        summary = result.summary
        fields = {name: _extent(field) for name, field in result.fields.items()}
        if options.json:
            more = {"fields": fields, "case": result.case, "versions": result.versions}
            print(json.dumps(finite_or_none(summary | more)))
            return SUCCESS
        method = ", ".join(f"{key} = {value}" for key, value in summary["method"].items())
        rows = _problem_rows(result.case)
        rows["size"] = f"{summary['unknowns']:,} unknowns in {summary['slabs']} slab(s)"
        rows |= {"method": method} | summary_rows(summary)
        for name, field in fields.items():
            shape = " x ".join(map(str, field["shape"]))
            rows[name] = f"{number(field['min'], 6)} to {number(field['max'], 6)}  [{shape}]"
        print(aligned(rows), _iteration_table(result.history), sep="\n\n")
    return SUCCESS
