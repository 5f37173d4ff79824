"""A run's summary as text."""

from collections.abc import Mapping
from typing import Any


def aligned(rows: Mapping[str, str]) -> str:
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name:{width}}{text}" for name, text in rows.items())


def number(value: float | None, digits: int = 9) -> str:
    return "not finite" if value is None else f"{value:.{digits}g}"


def summary_rows(summary: Mapping[str, Any]) -> dict[str, str]:
    status = "converged" if summary["converged"] else "NOT CONVERGED"
    rows = {
        "status": f"{status} after {summary['iterations']} iterations "
        f"({summary['block_applications']} block applications), "
        f"residual {number(summary['residual'], 2)}",
        "objective": number(summary["objective"]),
    }
    for part in ("tracking", "terminal", "control"):
        if summary[f"{part}_cost"] != 0 or part == "control":
            rows[f"  {part}"] = number(summary[f"{part}_cost"])
    errors = summary["errors"]
    for name in ("state", "control", "coefficient"):
        if name in errors:
            relative = errors.get(f"{name}_relative")
            share = f" (relative {number(relative, 3)})" if relative is not None else ""
            rows[f"{name} error"] = f"{number(errors[name], 4)} in L2{share}"
    rows["time"] = ", ".join(f"{phase} {s:.2f} s" for phase, s in summary["seconds"].items())
    rows["memory"] = (
        f"{summary['peak_memory_mb']:,.0f} MB at the peak, over {summary['ranks']} rank(s)"
    )
    return rows
