"""A run's summary as text."""

from collections.abc import Mapping
from typing import Any


def aligned(rows: Mapping[str, str]) -> str:
    """Two columns: each name, padded to one width, and its text."""
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name:{width}}{text}" for name, text in rows.items())


def number(value: float | None, digits: int = 9) -> str:
    """A number of a summary, in which None stands for one that is not finite."""
    return "not finite" if value is None else f"{value:.{digits}g}"


def _objective_rows(summary: Mapping[str, Any]) -> dict[str, str]:
    has_rms = summary["rms"] is not None
    if summary["method"].get("simulated") and summary["objective"] == 0 and not has_rms:
        return {}  # the case has no objective
    rows = {"objective": number(summary["objective"])}
    for part in ("tracking", "terminal", "control"):
        if summary[f"{part}_cost"] != 0 or part == "control":
            rows[f"  {part}"] = number(summary[f"{part}_cost"])
    if has_rms:
        rows["rms miss"] = number(summary["rms"], 6)
    return rows


def _error_rows(errors: Mapping[str, float | None]) -> dict[str, str]:
    relatives = {f"{name}_relative" for name in errors}
    rows = {}
    for name, error in errors.items():
        if name not in relatives:
            relative = errors.get(f"{name}_relative")
            share = f" (relative {number(relative, 3)})" if relative is not None else ""
            rows[f"{name.replace('_', ' ', 1)} error"] = f"{number(error, 4)} in L2{share}"
    return rows


def _activity(limit: Mapping[str, Any]) -> str:
    if not limit["active"]:
        return "not active"
    spans = zip("xyz", limit["lower"], limit["upper"], strict=False)
    where = ", ".join(f"{axis} = {low:.4g} to {high:.4g}" for axis, low, high in spans)
    first, last = limit["times"]
    when = f", t = {first:.4g} to {last:.4g}" if last else ""
    excess = f"; exceeded by {limit['violation']:.2g} at the most"
    return f"active at {limit['active']:,} node(s) and step(s), within {where}{when}{excess}"


def summary_rows(summary: Mapping[str, Any]) -> dict[str, str]:
    """The lines that ``run``, ``simulate`` and ``inspect`` print, by their labels."""
    status = "converged" if summary["converged"] else "NOT CONVERGED"
    rows = {
        "status": f"{status} after {summary['iterations']} iterations "
        f"({summary['block_applications']} block applications), "
        f"residual {number(summary['residual'], 2)}",
    }
    if summary["reason"]:
        rows["note" if summary["converged"] else "reason"] = summary["reason"]
    rows |= _objective_rows(summary)
    rows |= {limit["limit"]: _activity(limit) for limit in summary["limits"]}
    for name, values in summary["estimates"].items():
        rows[f"estimated {name}"] = ", ".join(number(value, 6) for value in values)
    rows |= _error_rows(summary["errors"])
    rows["time"] = ", ".join(f"{phase} {s:.2f} s" for phase, s in summary["seconds"].items())
    rows["memory"] = (
        f"{summary['peak_memory_mb']:,.0f} MB at the peak, over {summary['ranks']} rank(s)"
    )
    return rows
