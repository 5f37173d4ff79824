"""Whether limits that a method could not meet can be met at all.

By Farkas's lemma they cannot if some weights make the weighted sum of the excesses positive for
every admissible control. The last multipliers serve as the weights. For a linear equation that sum
is linear in the controls, so one sweep each way on the full mesh gives its least value.
"""

import numpy as np

from spacetime.kkt.linearization import Linearization
from spacetime.kkt.solution import Solution
from spacetime.model.constraint import place
from spacetime.stepping.march import March
from spacetime.verdict.limit_report import limit_report

_RTOL = 1e-10
_MARGIN = 1e-7  # of the state's range: the least excess that rounding cannot explain


def proven_excess(solution: Solution) -> float:
    """By how much every admissible control exceeds some limit, or 0 if unknown. Collective."""
    problem = solution.problem
    controls = problem.controls
    binding = solution.binding
    u = solution.u
    if problem.forms or u is None or not (binding and binding.total):
        return 0.0
    everyone = problem.partition.everyone
    is_divided = solution.samples()[0][1] is not solution
    slopes = np.zeros(controls.size)
    drift = 0.0
    has_failed = False
    for _, own in solution.samples():
        loads = own.multipliers
        assert loads is not None
        march = March(own.problem)
        y, q = (own.problem.state.record(own.problem.partition.owned) for _ in range(2))
        sweeps = (
            march.forward(u, y, _RTOL, own.y.__getitem__),
            march.backward(u, y, loads.__getitem__, q, _RTOL),
        )
        has_failed |= any(not swept.error <= _MARGIN / 10 for swept in sweeps)
        drift += sum(float(np.vdot(loads[c], y[c] - own.y[c])) for c in range(len(y)))
        slopes += Linearization(own.problem).loads(q)
    slopes = (everyone.sum(slopes) if is_divided else slopes) + binding.on_controls
    lower, upper = controls.bounds
    moves = np.where(slopes > 0, lower, upper) - u
    # Slopes that the sweeps cannot tell from zero must not meet an infinite bound.
    is_noise = np.isinf(moves) & (np.abs(slopes) <= _RTOL * controls.comm.max(np.abs(slopes).max()))
    gain = controls.dot(slopes, np.where(is_noise | ~controls.is_counted, 0, moves))
    excess = (everyone.total(drift) - binding.slack + gain) / binding.total
    is_proven = excess > _MARGIN * problem.limits.range(solution.y)
    return float(excess) if is_proven and not everyone.max(has_failed) else 0.0


def unmet(best: Solution, proven: float) -> str:
    """The reason for stopping, for the best plan and what ``proven_excess`` has found."""
    worst = max(limit_report(best, 0.0), key=lambda report: report["violation"])
    if not worst["violation"]:
        return "the plan meets the limits, but may not be the best; raise objective.beta"
    t = None if best.model.grid.is_steady else worst["worst_time"]
    others = " and the other constraints" * (len(best.model.constraints) > 1)
    claim = (
        f"no admissible control meets {worst['limit']}{others}, which is proven"
        if proven
        else f"no control was found that meets {worst['limit']}{others}, though one may exist"
    )
    return (
        f"{claim}: the best one found exceeds it by {worst['violation']:.4g} at "
        f"{place(worst['worst_point'], t)}; relax the limit or widen the bounds"
        + ", and see that the initial state meets it"
        * (t is not None)
    )
