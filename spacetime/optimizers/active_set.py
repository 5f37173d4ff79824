"""Bounds on the control, by a semismooth Newton method on state and adjoint.

The control is the projection that the adjoint calls for, so every iterate is admissible. A Newton
step solves the KKT system with the control held where it sits on a bound. The equations are the
optimality conditions of a convex dual problem, and a line search on that rules out cycling.
"""

import numpy as np

from spacetime.arrays import Array
from spacetime.backends.native import vectors
from spacetime.backends.native.layout import unpack, zeros_like
from spacetime.backends.native.matrices import BatchedMatrix
from spacetime.kkt.solution import Solution
from spacetime.optimizers.projection import Projection
from spacetime.parallel.halo import widened_steps
from spacetime.solver.iterate import Monitor, Outcome
from spacetime.solver.linear import LinearSolver
from spacetime.solver.linear_run import LinearRun, prepare_system
from spacetime.solver.plan import MAX_ITERATIONS

_MOST_STEPS = 100
_FORCING = 1e-3  # the least that a linear solve reduces its error by, until the last


class BoundedRun(LinearRun):
    def __post_init__(self) -> None:
        super().__post_init__()
        system, owned = self.solution.system, self.partition.owned
        self._operator = self._solver.exact
        self._projection = Projection(system, owned)
        self._N = BatchedMatrix(system.coupling, float)
        self._mask = self._projection.is_inactive.copy()
        self.solution = Solution(system, owned, self.solution.x, self._projection.control)

    def _residual(self, x: Array, out: Array, accuracy: float) -> None:
        self._projection.update(x[1], accuracy)
        scale = self.solution.system.scale
        for chunk, u in enumerate(self._projection.control):
            self._N.apply(u, out[1, chunk], scale, self._b[1, chunk])
        out[0] = self._b[0]
        self._operator.residual(out, x, 1.0, out, with_gain=False)

    def _count(self, mask: Array) -> int:
        return int(self.partition.team.total(unpack(mask, len(self.partition.owned)).sum()))

    def _follow_active_set(self) -> int:
        """Set the solver up for the present active set; return how many nodes changed."""
        partition, mask = self.partition, self._projection.is_inactive
        changed = self._count(mask != self._mask)
        if changed:
            self._mask = mask.copy()
            wide, inactive = widened_steps(partition, unpack(mask, len(partition.owned)))
            system = prepare_system(self.problem, partition)
            system.hold(wide, inactive)
            del self._solver
            self._solver = LinearSolver(system, partition, self.options, self._hierarchy)
        return changed

    def _line_search(self, x: Array, step: Array, residual: Array, accuracy: float) -> float:
        """Move x until the dual objective's slope has nearly vanished, or by the whole step."""
        team, taken = self.partition.team, 0.0

        def slope_at(length: float) -> float:
            nonlocal taken
            vectors.combine(1.0, x, length - taken, step, x)
            taken = length
            self._residual(x, residual, accuracy)
            return team.total(vectors.dot(step[1], residual[1]))

        start = team.total(vectors.dot(step[1], residual[1]))
        low, high = (0.0, start), (1.0, slope_at(1.0))
        if start >= 0 or high[1] <= -0.1 * start:
            return taken
        for _ in range(20):
            share = np.clip(low[1] / (low[1] - high[1]), 0.1, 0.9)
            slope = slope_at(low[0] + share * (high[0] - low[0]))
            if 0.5 * start <= slope <= -0.1 * start:
                break
            low, high = ((taken, slope), high) if slope < 0 else (low, (taken, slope))
        return taken

    def solve(self, monitor: Monitor, outcome: Outcome) -> Outcome:
        x, rtol, team = self.solution.x, self.options.rtol, self.partition.team
        limit = outcome.iterations + (self.options.max_iterations or _MOST_STEPS)
        residual, step = zeros_like(x), zeros_like(x)
        accuracy = max(1e-3 * rtol, 1e-15)

        def record(linear: Outcome, length: float, changed: int) -> None:
            control_size = team.total(self._projection.size_squared()) ** 0.5
            outcome.residual = self._solver.error_of(
                residual, x, control_size * self.solution.system.scale, rtol
            )
            outcome.converged = outcome.residual <= rtol
            outcome.block_applications += linear.block_applications
            active = self._count(~self._projection.is_inactive)
            outcome.record(
                active=active, changed=changed, step=length, linear_iterations=linear.iterations
            )
            monitor(outcome)

        if outcome.iterations:
            self._residual(x, residual, accuracy)
        else:
            linear = self._solver.solve(self._b, x, _FORCING, MAX_ITERATIONS)
            self._residual(x, residual, accuracy)
            if not self._count(~self._projection.is_inactive):
                self._solver.solve(self._b, x, rtol / 2, MAX_ITERATIONS, outcome=linear)
                self._residual(x, residual, accuracy)
            record(linear, 1.0, 0)
        while (
            not outcome.converged and outcome.iterations < limit and not outcome.has_stalled(1e-11)
        ):
            changed = self._follow_active_set()
            step.fill(0)
            forcing = np.clip(0.1 * rtol / outcome.residual, _FORCING if changed else 1e-5, 0.1)
            linear = self._solver.solve(residual, step, forcing, MAX_ITERATIONS)
            record(linear, self._line_search(x, step, residual, accuracy), changed)
        return outcome
