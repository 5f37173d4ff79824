"""Bounds by the primal-dual active set method (Hintermüller, Ito and Kunisch, 2002).

Each step holds the controls that the gradient pushes beyond a bound, and solves for the others.
Near the solution it ends in a step or two, but from afar and at a small β it may wander.
"""

from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.optimizers.quadratic import Observer, QuadraticProgram
from spacetime.solver.steps import Step

_FORCING = 1e-3  # of a linear solve while the active set still changes
_TIGHTEST = 1e-7
_SHRINKING = 0.75  # the least that the number of changes must fall by in a step
_SETBACKS = 2


@dataclass(frozen=True)
class ActiveSet:
    """The entries that are held, and their values."""

    is_held: Array
    values: Array


def active_set(program: QuadraticProgram, step: Step, residual: Step) -> ActiveSet:
    """The controls that a diagonally scaled gradient step would take beyond their bounds."""
    lower, upper = program.bounds()
    trial = step.u + residual.u / program.controls.diagonal
    is_held = (trial < lower) | (trial > upper) | (lower == upper)
    return ActiveSet(is_held, np.where(is_held, np.clip(trial, lower, upper), 0))


def solve_by_active_sets(
    program: QuadraticProgram, step: Step, rtol: float, observe: Observer
) -> float | None:
    """Improve ``step`` in place. Returns its estimated error, or None if the sets do not settle."""
    controls = program.controls

    def count(mask: Array) -> int:
        return int(controls.part_sums(mask & ~controls.is_pinned).sum())

    def changes(old: ActiveSet, new: ActiveSet) -> int:
        return count((old.is_held != new.is_held) | (old.values != new.values))

    held = active_set(program, step, program.residual(step))
    fewest = np.inf
    setbacks = 0
    while True:
        solver = program.solvers(
            program.linearization,
            np.where(held.is_held, np.inf, 0) if count(held.is_held) else None,
        )
        earlier = step.copy()
        step.u[held.is_held] = held.values[held.is_held]
        residual = program.residual(step)
        forcing = _FORCING
        error = np.inf
        while True:  # as long as the set stays, refine with the same solver
            residual.u[held.is_held] = 0
            change = step.zeros()
            linear = program.solve(solver, residual, change, forcing)
            step.add(1.0, change)
            residual = program.residual(step)
            following = active_set(program, step, residual)
            changed = changes(held, following)
            last_error = error
            error = program.size(change, step) * min(linear.residual, 1)
            if changed or error <= rtol or not error < last_error / 2:
                break
            forcing = float(np.clip(0.3 * rtol / error, _TIGHTEST, 0.1))
        if changed:  # then only the whole step says how far the solution may be
            earlier.add(-1.0, step)
            error = max(error, program.size(earlier, step))
        goes_on = observe(step, error, {"active": count(held.is_held), "changed": changed})
        if error <= rtol or not changed or not goes_on:
            return error
        setbacks += changed > _SHRINKING * fewest
        if setbacks >= _SETBACKS:
            return None
        fewest = min(fewest, changed)
        held = following
