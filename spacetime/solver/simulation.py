"""The state of given controls, by Newton's method on all steps at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.kkt.accuracy import StepGauge
from spacetime.kkt.ensemble import linearize
from spacetime.kkt.linearization import Linearization
from spacetime.kkt.problem import Problem
from spacetime.solver.steps import sweeps_of

MOST_ITERATIONS = 60
_SHORTEST = 1e-4  # of a Newton step
_KEEPS_JACOBIAN = 0.25  # the contraction up to which the last factors are used again
_FORCING = 1e-3
_TIGHTEST = 1e-12
_NEAR_ROUNDING = 1e3


@dataclass(frozen=True)
class Simulated:
    """A state, the estimate of its relative error, and the last linearisation on the way."""

    y: Array
    error: float
    linearization: Linearization | None
    applications: int


def simulate(
    problem: Problem,
    gauge: StepGauge,
    y: Array,
    u: Array,
    rtol: float,
    linearization: Linearization | None = None,
    limit: int = MOST_ITERATIONS,
    observe: Callable[[Array, float], None] = lambda y, error: None,
) -> Simulated:
    """Iterate from y, with the factors of a nearby ``linearization`` as long as they serve.

    Steps are damped until the next correction is the smaller (Deuflhard's natural monotonicity
    test), which no scaling of the equations affects.
    """
    applications = 0
    everyone = problem.partition.everyone

    def correction(at: Array) -> tuple[Array, float]:
        nonlocal applications
        assert linearization is not None
        with np.errstate(all="ignore"):  # a trial state may overflow
            residual = problem.constraint(at, u)
        if everyone.max(not np.isfinite(residual).all()):
            return residual, np.inf
        sweeps = sweeps_of(linearization)
        before = sweeps.applications, sweeps.failures
        forcing = _FORCING if problem.forms else max(rtol / 100, _TIGHTEST)
        change = -sweeps.solve(residual, forcing)
        applications += sweeps.applications - before[0]
        size = gauge.state_norm(change)
        return change, size if np.isfinite(size) and sweeps.failures == before[1] else np.inf

    def relinearised() -> tuple[Array, float]:
        nonlocal linearization
        linearization = linearize(problem, y, u)
        try:
            return correction(y)
        except np.linalg.LinAlgError:
            return y, np.inf

    is_fresh = linearization is None or not problem.forms
    change, size = relinearised() if linearization is None else correction(y)
    error = np.inf
    for _ in range(limit):
        length = 1.0
        while np.isfinite(size):
            trial = y + length * change
            next_change, next_size = correction(trial)
            is_rounding = next_size <= gauge.rounding * gauge.state_norm(trial)
            if next_size <= (1 - length / 4) * size or is_rounding or not is_fresh:
                break
            length /= 2 if next_size < 4 * size else 8
            if length < _SHORTEST or error < _NEAR_ROUNDING * gauge.rounding:
                return Simulated(y, error, linearization, applications)
        if not np.isfinite(size) or not (is_fresh or is_rounding or next_size < size):
            if is_fresh:
                break
            change, size = relinearised()
            is_fresh = True
            continue
        is_fast = next_size <= _KEEPS_JACOBIAN * size
        y = trial
        error = next_size / (gauge.state_norm(y) or 1.0)
        observe(y, error)
        if (error <= rtol and is_fast) or is_rounding:
            return Simulated(y + next_change, error, linearization, applications)
        is_fresh = not (is_fast and problem.forms)
        change, size = (next_change, next_size) if is_fast or not problem.forms else relinearised()
    return Simulated(y, max(error, np.nextafter(rtol, 1)), linearization, applications)
