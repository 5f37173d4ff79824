"""Newton's method on the optimality conditions, the one loop for every model.

Each iteration linearises, solves the quadratic programme in the full space by Schwarz in time, and
searches along that step as in the Lagrange-Newton-Krylov-Schur
method of Biros and Ghattas. For a linear equation the first iteration is the last; without bounds
it is a single linear solve, which is made in place.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Solver
from spacetime.kkt.ensemble import linearize
from spacetime.kkt.problem import Problem
from spacetime.kkt.solution import Solution
from spacetime.kkt.variation import Fluxes, next_fluxes
from spacetime.model.limit import place
from spacetime.optimizers.active_set import solve_by_active_sets
from spacetime.optimizers.globalization import LineSearch, scaled_objective
from spacetime.optimizers.interior_point import Path, solve_by_interior_points
from spacetime.optimizers.method import Method
from spacetime.optimizers.quadratic import Observer, QuadraticProgram, Work
from spacetime.preconditioners.sweeps import SingularState
from spacetime.solver.convergence import AT_ROUNDING, OUT_OF_ITERATIONS, Convergence, Monitor
from spacetime.solver.plan import MAX_ITERATIONS
from spacetime.solver.preconditioner import CoarseSpaces
from spacetime.solver.simulation import simulate
from spacetime.solver.steps import Step, StepSolvers

log = logging.getLogger(__name__)

MOST_ITERATIONS = 200
_RAISES = 4  # of the price of exceeding a limit
_RAISE = 100
_RESPONDING = 0.9  # a raise is worth another if it leaves less than this of the violation
_MOST_INNER_STEPS = 60  # of the quadratic programme of a nonlinear problem
_LOOSEST = 0.03  # the range of the linear solves' tolerance
_TIGHTEST = 1e-4
_NEAR = 0.5  # the relative step below which the curvature of the equation is used
_ROUNDING_LEVEL = 1e-7  # below it, steps that stay level are put down to rounding
_NO_STATE = (
    "the state equation has no solution that could be found near this control; check that it is "
    "stable, and start nearer to one with problem.initial or control.reference"
)
_NO_DESCENT = (
    "no step lowers the objective; check that the data are smooth, or raise objective.beta"
)


def _follows_from_adjoint(problem: Problem) -> bool:
    model = problem.model
    is_plain = all(control.is_plain and not control.reference for control in model.controls)
    return is_plain and model.is_linear and not (model.has_inequalities or problem.readings)


class Newton(Method):
    """The default method."""

    def __init__(
        self, problem: Problem, options: Solver, spaces: CoarseSpaces | None = None
    ) -> None:
        """``spaces`` may come from a problem on the same dofs."""
        model = problem.model
        self.spaces = spaces or CoarseSpaces()
        self._solvers = StepSolvers(problem, options, self.spaces)
        self._is_one_solve = model.is_linear and not model.has_inequalities
        self._solver = self._solvers(linearize(problem)) if self._is_one_solve else None
        is_implied = self._solver and self._solver.schwarz and _follows_from_adjoint(problem)
        super().__init__(problem, options, np.zeros(0) if is_implied else problem.first_control())
        self._pending: Step | None = None  # the step so far, in the middle of an iteration
        self._work = Work()
        self._path = Path()
        self._is_infeasible = False  # at the present price of exceeding a limit
        if problem.forms:
            self.point.x[0] = problem.first_state(self.point.u)
            problem.require_finite(self.point.x[0], self.point.u)

    @property
    def choices(self) -> dict[str, Any]:
        """What was chosen, for the summary."""
        own = {"optimizer": "lnks", "preconditioner": "schwarz"} if self.problem.forms else {}
        return own | self._solvers.choices

    def solution(self) -> Solution:
        """The iterate in the units of the case."""
        if not self.problem.model.limits:
            return super().solution()
        multipliers = np.zeros_like(self.point.x[0])
        if self._path.multipliers is not None:
            self.problem.limits.add(self._path.multipliers, multipliers)
        return replace(super().solution(), multipliers=multipliers)

    def current(self) -> Step:
        """The iterate, also in the middle of a solve."""
        if self._pending is None:
            return self.point
        point = self.point.copy()
        point.add(1.0, self._pending)
        return point

    def solve(self, monitor: Monitor, convergence: Convergence) -> None:
        """Iterate, and continue ``convergence``. If that has iterations, so has the point."""
        most = MAX_ITERATIONS if self._is_one_solve else MOST_ITERATIONS
        limit = convergence.iterations + (self.options.max_iterations or most)
        if self._is_one_solve:
            self._solve_in_place(limit, monitor, convergence)
        else:
            self._iterate(limit, monitor, convergence)
        self._pending = None
        if convergence.converged:
            convergence.reason = ""

    def _solve_in_place(self, limit: int, monitor: Monitor, convergence: Convergence) -> None:
        problem = self.problem
        point = self.point
        solver = self._solver
        assert solver is not None
        rtol = self.options.rtol
        load = Step(problem.rhs, point.u)
        step = point
        base: Array | float = 0.0
        if len(point.u):
            base = problem.first_control()
            y = problem.state.field(problem.partition.owned)
            by_state, by_control = problem.gradient(y, base)
            load = Step(-np.array([by_state, problem.constraint(y, base)]), -by_control)
            step = Step(point.x, point.u - base)

        def observe(progress: Convergence) -> None:
            point.u[...] = base + step.u
            monitor(progress)

        truncation: dict[str, Any] = {} if solver.schwarz else {"base": base}
        solver.solve(load, step, rtol, convergence, limit, observe, **truncation)
        point.u[...] = base + step.u
        schwarz = solver.schwarz
        if schwarz and convergence.converged:
            is_resolved = schwarz.is_control_resolved(point.x, convergence.residual, rtol)
            if not is_resolved:
                log.warning(
                    "rounding may leave the control far less accurate than solver.rtol: it is next "
                    "to zero, or objective.beta is too small"
                )

    def _record(self, convergence: Convergence, error: float, **figures: float) -> None:
        work = self._work
        convergence.judge(error, self.options.rtol)
        convergence.block_applications += work.block_applications
        convergence.record(**figures, linear_iterations=work.iterations)
        work.iterations = work.block_applications = 0

    def _constrained_step(
        self, program: QuadraticProgram, rtol: float, observe: Observer, change: float = np.inf
    ) -> tuple[Step, float]:
        """The solution of a programme with inequalities, and its estimated error.

        ``change`` is about how much the programme differs from the last one.
        """
        step = self.point.zeros()
        path = self._path
        duals = path.start(change) if self.problem.model.limits else None
        error = None if duals else solve_by_active_sets(program, step, rtol, observe)
        if error is None:
            if duals is None:
                path.points.clear()
            error = solve_by_interior_points(program, step, path, duals, rtol, observe)
        else:
            path.multipliers = None
        step.u[...] = np.clip(step.u, *program.bounds())
        self._is_infeasible = program.is_infeasible
        return step, error

    def _step(self, program: QuadraticProgram, forcing: float, last: float) -> tuple[Step, float]:
        """An inexact step of a nonlinear problem, and the relative error that it may have."""
        rtol = self.options.rtol
        if self.problem.model.has_inequalities:
            inner = iter(range(_MOST_INNER_STEPS, -1, -1))
            goal = max(forcing * min(last, 1) / 10, rtol / 3)
            return self._constrained_step(program, goal, lambda *_: next(inner, 0) > 0, last / 3)
        step = self.point.zeros()
        solver = self._solvers(program.linearization)
        if solver.schwarz:
            linear = program.solve(solver, program.load, step, forcing)
            return step, program.size(step, step) * min(linear.residual, 1)
        truncation = {"reduction": forcing, "base": self.point.u}
        return step, program.solve(solver, program.load, step, rtol / 3, **truncation).residual

    def _iterate(self, limit: int, monitor: Monitor, convergence: Convergence) -> None:
        problem = self.problem
        point = self.point
        rtol = self.options.rtol
        point.u[...] = problem.controls.admissible(point.u)

        def observe(step: Step, error: float, figures: dict[str, float]) -> bool:
            self._pending = step
            self._record(convergence, error, **figures)
            monitor(convergence)
            return convergence.iterations < limit

        violations = [np.inf]
        costs = [0.0]
        while True:
            if problem.forms:
                obstacle = self._nonlinear(limit, monitor, convergence)
            else:
                program = QuadraticProgram(self._solvers, linearize(problem), point, self._work)
                point.add(1.0, self._constrained_step(program, rtol, observe)[0])
                self._pending = None
                obstacle = self._work.failure or AT_ROUNDING
            point.u[...] = problem.controls.admissible(point.u)
            if not self._is_infeasible or convergence.converged or convergence.iterations >= limit:
                break
            violations.append(problem.limits.violation(point.x[0]))
            costs.append(problem.controls.cost(point.u))
            # Controls that still answer a higher price with a higher cost may yet meet the limits.
            is_stuck = violations[-1] > _RESPONDING * violations[-2] and costs[-1] <= 2 * costs[-2]
            if is_stuck or len(costs) > _RAISES + 1:
                obstacle = self._failed_limit()
                break
            self._path = Path(_RAISE * self._path.price, expects_excess=True)
        convergence.reason = OUT_OF_ITERATIONS if convergence.iterations >= limit else obstacle

    def _failed_limit(self) -> str:
        reports = self.problem.limits.report(self.point.x[0], 0.0)
        worst = max(reports, key=lambda report: report["violation"])
        if not worst["violation"]:
            return AT_ROUNDING
        t = None if self.problem.model.grid.is_steady else worst["worst_time"]
        return (
            f"no admissible control meets {worst['limit']}: the best one found exceeds it by "
            f"{worst['violation']:.4g} at {place(worst['worst_point'], t)}; relax the limit or "
            "widen the bounds" + ", and see that the initial state meets it" * (t is not None)
        )

    def _start(self) -> bool:
        """Give the first controls their state, and say whether one was found."""
        point = self.point
        found = simulate(self.problem, self._solvers.gauge, point.x[0], point.u, _TIGHTEST)
        self._work.block_applications += (found.applications + 1) // 2
        if found.error <= _TIGHTEST:
            point.x[0] = found.y
        return found.error <= _TIGHTEST

    def _nonlinear(self, limit: int, monitor: Monitor, convergence: Convergence) -> str:
        """Returns what stopped it, unless it converged or ran out of iterations."""
        problem = self.problem
        point = self.point
        line = LineSearch(problem, self._solvers.gauge, self.options.rtol)
        has_state = self._start()
        fluxes: Fluxes = {}
        last = np.inf
        length = 0.0
        while not convergence.converged and convergence.iterations < limit:
            linearizations = [linearize(problem, point.x[0], point.u).with_fluxes(fluxes)]
            before = point.u.copy()
            if length == 1 and last < _NEAR:
                linearizations.insert(0, linearizations[0].with_curvature(point.x[1]))
            # Newton's error is about the square of the relative step, so more would be wasted.
            forcing = float(np.clip(last**2, _TIGHTEST, _LOOSEST)) if length == 1 else _LOOSEST
            length = 0.0
            fallback = -1
            while linearizations and not length:
                fallback += 1
                program = QuadraticProgram(self._solvers, linearizations.pop(0), point, self._work)
                try:
                    step, uncertainty = self._step(program, forcing, last)
                except SingularState:
                    return _NO_STATE
                if linearizations and not program.is_convex:
                    continue
                size = program.size(step, step)
                if not np.isfinite(size):
                    return self._work.failure or _NO_STATE
                line.multipliers = self._path.multipliers
                # A condensed step has the factors to restore the state with already.
                if has_state and self._solvers.is_condensed:
                    length = line.search(program, step, size, restores=True)
                    has_state = length > 0 or bool(linearizations)
                length = length or line.search(program, step, size, restores=False)
            if not length:
                return self._work.failure or _NO_DESCENT
            fluxes = next_fluxes(problem.controls, before, point.u - before, fluxes)
            # What remains after steps that shrink by a constant factor is a geometric series.
            ratio = float(np.clip(size / last, 0.1, 0.9)) if length == 1 and last < 1 else 0.5
            error = max(
                size * ratio / (1 - ratio), uncertainty, problem.limits.violation(point.x[0])
            )
            last = size
            objective = problem.scaling.objective * scaled_objective(problem, point.x[0], point.u)
            figures = {"objective": objective, "infeasibility": line.infeasibility(point)}
            self._record(convergence, error, **figures, step=length, fallback=fallback)
            monitor(convergence)
            if convergence.has_stalled(_ROUNDING_LEVEL):
                return AT_ROUNDING
            if self._is_infeasible and size < _LOOSEST:
                return ""
            del program  # its factors would add to the peak
        return ""
