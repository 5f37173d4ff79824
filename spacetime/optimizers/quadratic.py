"""The quadratic programme of a Newton iteration: the step that the linearisation calls for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.kkt.linearization import Linearization
from spacetime.solver.convergence import Convergence
from spacetime.solver.plan import MAX_ITERATIONS
from spacetime.solver.steps import Step, StepSolver, StepSolvers

_MOST_WITH_LIMITS = 60


@dataclass
class Work:
    """The linear solves since it was last reported."""

    iterations: int = 0
    block_applications: int = 0
    failure: str = ""


# Called after each linear step with the step so far, its estimated error, and figures for the
# table. Returns whether to go on.
Observer = Callable[[Step, float, dict[str, float]], bool]


class QuadraticProgram:
    """Minimise the second-order model of the objective at ``point``, subject to the linearised
    state equation and to the inequalities. ``point`` holds the state, the adjoint and the controls.
    """

    def __init__(
        self, solvers: StepSolvers, linearization: Linearization, point: Step, work: Work
    ) -> None:
        self.solvers = solvers
        self.linearization = linearization
        self.point = point
        self.work = work
        self.is_convex = True  # as far as its solves have shown
        self.is_infeasible = False  # at the present price of exceeding a limit
        self.problem = problem = linearization.problem
        self.controls = problem.controls
        # An interior-point step need not be exact, and the next one checks it.
        self._most_iterations = _MOST_WITH_LIMITS if problem.model.limits else MAX_ITERATIONS
        y, q = point.x
        by_state, by_control = problem.gradient(y, point.u)
        through_state, through_control = linearization.adjoint(q)
        residuals = np.array([by_state + through_state, problem.constraint(y, point.u)])
        self.load = Step(-residuals, -(by_control + through_control))

    def residual(self, step: Step) -> Step:
        """What a step leaves of the optimality conditions, without the bounds' multipliers."""
        linearization = self.linearization
        by_state, by_control = linearization.hessian(step.x[0], step.u)
        through_state, through_control = linearization.adjoint(step.x[1])
        image = np.array([by_state + through_state, linearization.jacobian(step.x[0], step.u)])
        return Step(self.load.x - image, self.load.u - by_control - through_control)

    def size(self, change: Step, step: Step) -> float:
        """The size of a change, relative to the point after a step."""
        point = self.point
        return self.solvers.gauge.error(change.x[0], change.u, point.x + step.x, point.u + step.u)

    def violation(self, step: Step) -> float:
        """By how much of the state's range the point after a step violates a limit."""
        return self.problem.limits.violation(self.point.x[0] + step.x[0])

    @property
    def has_inequalities(self) -> Array:
        """Which entries of the controls have bounds or sparsity."""
        return self.controls.vector(lambda part: part.control.has_inequalities) > 0

    def solve(
        self, solver: StepSolver, load: Step, change: Step, rtol: float, **options: Any
    ) -> Convergence:
        """Improve ``change`` by a linear solve, and count its work."""
        linear = solver.solve(load, change, rtol, limit=self._most_iterations, **options)
        self.is_convex = self.is_convex and not solver.is_indefinite
        self.work.iterations += linear.iterations
        self.work.block_applications += linear.block_applications
        self.work.failure = "" if linear.converged or "reduction" in options else linear.reason
        return linear

    def bounds(self) -> tuple[Array, Array]:
        """The bounds of the controls' step."""
        lower, upper = self.controls.bounds
        return lower - self.point.u, upper - self.point.u
