"""Trying the routes of a problem in turn, until one gives a verdict."""

import logging
import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spacetime.optimizers.method import Method
from spacetime.solver.convergence import OUT_OF_ITERATIONS, Convergence, Monitor
from spacetime.solver.defaults import DEFAULTS
from spacetime.solver.routes import Route, application_seconds

log = logging.getLogger(__name__)

_RATE_ITERATIONS = 6  # over which the rate is observed

# Runs a method, with a further monitor, and continues a history if there is one.
Solve = Callable[[Method, Convergence | None, Monitor], Convergence]


class _Slow(Exception):
    """A route has taken more work than the next would, and is far from its end."""

    def __init__(self, convergence: Convergence) -> None:
        self.convergence = convergence


class Outcome(NamedTuple):
    """The last route that was tried."""

    route: Route
    method: Method
    convergence: Convergence


def _deadline(route: Route, following: Route, rtol: float, spent: int) -> Monitor:
    """``spent`` is the block applications of earlier routes. All ranks decide alike."""
    allowed = DEFAULTS.patience * following.seconds() / application_seconds(route.structure)

    def monitor(convergence: Convergence) -> None:
        done = convergence.block_applications - spent
        errors = convergence.history[convergence.first :]
        if done < allowed or len(errors) <= _RATE_ITERATIONS or convergence.converged:
            return
        gain = np.log(min(errors[:-_RATE_ITERATIONS]) / min(errors)) / _RATE_ITERATIONS
        remaining = math.log(errors[-1] / rtol) / gain if gain > 0 else math.inf
        if remaining * done / len(errors) > allowed:
            raise _Slow(convergence)

    return monitor


def in_turn(
    routes: list[Route],
    methods: list[Method],
    make: Callable[[Route], Method],
    solve: Solve,
    earlier: Convergence | None = None,
) -> Outcome:
    """Collective. The first route's method is taken out of ``methods``; ``make`` gives the others.

    A route gives way if it fails, or if its rate predicts more work than the next one needs. It is
    final if it converges, finds the limits impossible, or uses up ``solver.max_iterations``.
    """
    method = methods.pop()
    convergence = earlier
    for route, following in pairwise(routes):
        spent = convergence.block_applications if convergence else 0
        try:
            convergence = solve(
                method, convergence, _deadline(route, following, method.options.rtol, spent)
            )
        except _Slow as slow:
            convergence = slow.convergence
            convergence.reason = "it converges too slowly"
        is_cut_short = convergence.reason == OUT_OF_ITERATIONS and method.options.max_iterations
        if convergence.converged or is_cut_short or method.is_final:
            return Outcome(route, method, convergence)
        log.info("%s gives way to %s: %s", route, following, convergence.reason)
        convergence.first = convergence.iterations
        del method  # its vectors would add to the peak
        method = make(following)
    return Outcome(routes[-1], method, solve(method, convergence, lambda _: None))
