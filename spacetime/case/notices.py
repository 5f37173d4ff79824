"""Valid settings that do not do what they seem to."""

import logging

from spacetime.case.expression import Expression
from spacetime.case.schema import Case
from spacetime.case.table import walk

log = logging.getLogger(__name__)


def _is_given(data: object) -> bool:
    return not (isinstance(data, tuple) and all(part.is_zero for part in data))


def warn_of_idle_settings(case: Case) -> None:
    objective, estimate = case.objective, case.estimate
    has_own_data = bool(estimate and (estimate.sensors or estimate.truth))
    idle = {
        "problem.initial": (_is_given(case.problem.initial) and not case.time, "without [time]"),
        "objective.terminal_target": (
            objective.terminal_target and not objective.terminal_weight,
            "without terminal_weight",
        ),
        "objective.target": (
            _is_given(objective.target) and has_own_data,
            "beside estimate.sensors or estimate.truth",
        ),
        "objective.region": (
            objective.region and estimate and estimate.sensors,
            "beside estimate.sensors",
        ),
    }
    for key, (is_idle, reason) in idle.items():
        if is_idle:
            log.warning("%s has no effect %s", key, reason)
    for key, value in walk(case):
        is_steady = not case.time or ".steady[" in key
        if is_steady and isinstance(value, Expression) and "t" in value.variables:
            log.warning("%s uses t, which is 0 in a steady problem", key)
