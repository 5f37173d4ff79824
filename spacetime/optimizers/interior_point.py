"""Bounds by a primal-dual interior-point method with Mehrotra's (1992) predictor and corrector.

Its iterations depend little on β or on the start. Each bound has a slack s and a multiplier z, and
the path s z = μ · weight has weights that follow the mesh, so the count hardly depends on that
either. The predictor is a Newton step to the solution itself, and so estimates the error.
"""

from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.optimizers.quadratic import Observer, QuadraticProgram
from spacetime.solver.steps import Step, StepSolver

_MARGIN = 0.25  # of a control's range: how far inside its bounds it starts
_PREDICTOR_RTOL = 3e-2
_CORRECTOR_RTOL = 3e-3
_TO_BOUNDARY = 0.995
_LEAST_CENTRING = 1e-3
_STALLED = 6  # iterations without a smaller error


@dataclass
class _Sides:
    """The finite bounds: ``sign · (du[entries] - values) = slack``."""

    entries: Array
    sign: Array
    values: Array
    counted: Array
    weights: Array
    slack: Array
    multiplier: Array


@dataclass(frozen=True)
class _Direction:
    step: Step
    slack: Array
    multiplier: Array


class _InteriorPoint:
    def __init__(self, program: QuadraticProgram, step: Step, objective: float) -> None:
        self._program = program
        self._controls = controls = program.controls
        self.step = step
        lower, upper = program.bounds()
        self._is_held = lower == upper
        margin = _MARGIN * np.minimum(upper - lower, self._spread(lower, upper))
        point = program.point.u
        step.u[...] = (
            controls.balanced(point + np.clip(step.u, lower + margin, upper - margin)) - point
        )
        step.u[self._is_held] = lower[self._is_held]
        bounds = np.r_[lower, upper]
        (places,) = np.nonzero(np.isfinite(bounds) & ~np.tile(self._is_held, 2))
        entries = places % controls.size
        sign = np.where(places < controls.size, 1.0, -1.0)
        totals = dict(zip(controls.parts, controls.part_sums(controls.volumes), strict=True))
        weights = (controls.volumes / controls.vector(totals.__getitem__))[entries]
        slack = np.maximum(sign * (step.u[entries] - bounds[places]), margin[entries])
        counted = controls.is_counted[entries]
        self.sides = _Sides(entries, sign, bounds[places], counted, weights, slack, weights / slack)
        self._total_weight = self._sum(weights)
        self.sides.multiplier *= self._first_gap(objective) / self._total_weight

    def _sum(self, values: Array) -> float:
        return self._controls.comm.total(float(values @ self.sides.counted))

    def _spread(self, lower: Array, upper: Array) -> Array:
        """A scale for controls with one bound: how far the given step lies from it."""
        controls = self._controls
        nearest = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
        squares = controls.part_sums(controls.volumes * (self.step.u - nearest) ** 2)
        sizes = np.sqrt(squares / controls.part_sums(controls.volumes))
        spreads = dict(zip(controls.parts, sizes, strict=True))
        is_boxed = np.isfinite(upper - lower)
        return np.where(is_boxed, np.inf, controls.vector(lambda part: spreads[part] or 1.0))

    def _first_gap(self, objective: float) -> float:
        """Solve for the state of the first controls. Its objective bounds what can be gained."""
        program = self._program
        step = self.step
        has_bounds = self._controls.vector(lambda part: part.control.has_inequalities) > 0
        solver = program.solvers(program.linearization, np.where(has_bounds, np.inf, 0))
        step.x[...] = 0
        load = program.residual(step)
        load.u[has_bounds] = 0
        change = step.zeros()
        program.solve(solver, load, change, _CORRECTOR_RTOL)
        step.add(1.0, change)
        slopes = np.abs(program.residual(step).u[self.sides.entries])
        return self._sum(slopes * self.sides.slack) or objective

    @property
    def mu(self) -> float:
        return self._sum(self.sides.slack * self.sides.multiplier) / self._total_weight

    def _scattered(self, values: Array) -> Array:
        return np.bincount(self.sides.entries, values, self._controls.size)

    def solver(self) -> StepSolver:
        shift = self._scattered(self.sides.multiplier / self.sides.slack)
        shift[self._is_held] = np.inf
        return self._program.solvers(self._program.linearization, shift)

    def direction(
        self,
        solver: StepSolver,
        residual: Step,
        targets: Array | float,
        guess: Step,
        is_rough: bool,
    ) -> _Direction:
        """Newton's step for the products s z to reach ``targets``."""
        sides = self.sides
        rtol = _PREDICTOR_RTOL if is_rough else _CORRECTOR_RTOL
        miss = sides.sign * (self.step.u[sides.entries] - sides.values) - sides.slack
        pull = self._scattered(sides.sign * (targets - sides.multiplier * miss) / sides.slack)
        load = Step(residual.x, np.where(self._is_held, 0, residual.u + pull))
        self._program.solve(solver, load, guess, rtol, is_rough=is_rough)
        slack = sides.sign * guess.u[sides.entries] + miss
        multiplier = (targets - sides.multiplier * slack) / sides.slack - sides.multiplier
        return _Direction(guess, slack, multiplier)

    def longest(self, direction: _Direction) -> float:
        """How far slacks and multipliers stay positive."""
        sides = self.sides
        shrinking = np.r_[-direction.slack / sides.slack, -direction.multiplier / sides.multiplier]
        return 1 / max(self._controls.comm.max(shrinking.max(initial=0)), 1e-300)

    def centring(self, predictor: _Direction) -> Array:
        """The targets of the corrector."""
        sides = self.sides
        length = min(self.longest(predictor), 1)
        slack = sides.slack + length * predictor.slack
        multiplier = sides.multiplier + length * predictor.multiplier
        ratio = self._sum(slack * multiplier) / self._total_weight / self.mu
        target = max(ratio**3, _LEAST_CENTRING) * self.mu * sides.weights
        return target - length * predictor.slack * predictor.multiplier

    def move(self, direction: _Direction) -> float:
        length = min(_TO_BOUNDARY * self.longest(direction), 1.0)
        self.step.add(length, direction.step)
        self.sides.slack += length * direction.slack
        self.sides.multiplier += length * direction.multiplier
        return length

    def finish(self, predictor: _Direction) -> float:
        """Take the predictor, put on its bound each control that it takes there, and count them."""
        sides = self.sides
        self.step.add(1.0, predictor.step)
        is_active = predictor.slack / sides.slack < predictor.multiplier / sides.multiplier
        self.step.u[sides.entries[is_active]] = sides.values[is_active]
        return self._sum(1.0 * is_active)


def solve_by_interior_points(
    program: QuadraticProgram, step: Step, objective: float, rtol: float, observe: Observer
) -> float:
    """Replace ``step``, which only gives the start its scale. Returns the estimated error."""
    method = _InteriorPoint(program, step, objective)
    errors: list[float] = []
    while True:
        solver = method.solver()
        residual = program.residual(step)
        predictor = method.direction(solver, residual, 0.0, step.zeros(), is_rough=True)
        if program.size(predictor.step, step) <= rtol:  # only a true solve may end the iteration
            predictor = method.direction(solver, residual, 0.0, predictor.step, is_rough=False)
        errors.append(program.size(predictor.step, step))
        is_stalled = min(errors[-_STALLED:]) > min(errors[:-_STALLED], default=np.inf) < 1e-4
        if errors[-1] <= rtol or is_stalled or not np.isfinite(errors[-1]):
            active = method.finish(predictor) if np.isfinite(errors[-1]) else 0
            observe(step, errors[-1], {"active": active, "barrier": 0.0, "step": 1.0})
            return errors[-1]
        targets = method.centring(predictor)
        corrector = method.direction(solver, residual, targets, predictor.step, is_rough=False)
        length = method.move(corrector)
        if not observe(step, errors[-1], {"barrier": method.mu, "step": length}):
            return errors[-1]
