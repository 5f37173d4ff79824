"""Pseudo-transient continuation (Kelley and Keyes, 1998), for a step without a good guess.

Newton's method goes to whichever solution is near, or to none. Short steps in a pseudo-time follow
the physics instead, and so end on a stable solution. They lengthen while they go well.
"""

import numpy as np

from spacetime.arrays import Array
from spacetime.kkt.state import StateOperator
from spacetime.stepping.newton_krylov import NewtonKrylov, Solved
from spacetime.stepping.window import RelaxedWindow, Window

_MOST_STEPS = 200
_FIRST_RATE = 4  # times the slowest decay of the linear part
_STEP_RTOL = 1e-3  # of the state; the path matters little
_STEP_ITERATIONS = 6
_SHORTEST = 0.2  # of a Newton step, below which the pseudo-step was too long
_SETTLED = 0.03  # the relative change in a long step, from which Newton's method can go on
_RUNAWAY = 1e12  # times the first rate


def relax(
    solver: NewtonKrylov, window: Window, state: StateOperator, y: Array, rtol: float, limit: int
) -> Solved:
    """Solve a window of one step from y. ``limit`` is that of the last, plain Newton iterations."""
    slowest = state.slowest_decay(1)
    rate = _FIRST_RATE * slowest
    last_change = np.inf
    solved = Solved(y, np.inf, 0)
    for _ in range(_MOST_STEPS):
        solver.renew()
        relaxed = RelaxedWindow(window, state, y, rate)
        stepped = solver.solve(relaxed, y, _STEP_RTOL, _STEP_ITERATIONS, _SHORTEST)
        if not stepped.error <= _STEP_RTOL:
            rate *= 8
            if rate > _RUNAWAY * slowest:
                break
            continue
        change = solver.norm(stepped.x - y)
        y = stepped.x
        # Changes that shrink although the steps grow show that the state has come to rest.
        if change <= min(_SETTLED * solver.norm(y), last_change) and rate <= slowest:
            solver.renew()
            solved = solver.solve(window, y, rtol, limit, _SHORTEST)
            if solver.is_good(solved, rtol) or solved.iterations >= limit:
                break
        last_change = change
        rate /= 4 if stepped.iterations <= _STEP_ITERATIONS // 2 else 1.5
        if rate < slowest / _RUNAWAY:
            break
    return solved
