"""The entries of a summary that releases gave, and that programs may therefore read.

Which of them a method has depends on the route, but which a case had did not. So each case keeps
all of its own, with null where today's method has no such figure.
"""

import math
from typing import Any

from spacetime.case.schema import Case

_OF_BOUNDS = "active", "changed", "step", "linear_iterations", "beta", "barrier"
_OF_OPTIMIZERS = (
    "objective",
    "infeasibility",
    "step",
    "fallback",
    "linear_iterations",
    "largest_gradient",
)
_OF_ESTIMATES = "newton_step", "penalty", "restored"  # LCL was their default optimizer


def released_history(
    case: Case, table: dict[str, list[float]], beta: float | None
) -> dict[str, list[float]]:
    """The table of an optimization's iterations, with the columns that it lacks."""
    names: tuple[str, ...] = ("residual",)
    if case.optimizer:
        names += _OF_OPTIMIZERS * (case.optimizer == "lnks")
        names += _OF_ESTIMATES * bool(case.estimate and not case.solver.optimizer)
    names += _OF_BOUNDS * (case.has_inequalities and case.is_linear)
    count = len(table["residual"])
    is_fixed = case.objective and not case.objective.rms
    known = {"beta": beta} if is_fixed and beta is not None else {}
    return {name: [known.get(name, math.nan)] * count for name in names} | table


def released_method(case: Case, method: dict[str, Any]) -> dict[str, Any]:
    """The summary's ``method``, with the optimizer of a linear case that names one."""
    if case.optimizer != "lnks" or "optimizer" in method or method.get("simulated"):
        return method
    return {"optimizer": "lnks", "preconditioner": case.solver.preconditioner} | method
