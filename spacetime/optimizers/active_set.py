"""Bounds on the control, by a semismooth Newton method on state and adjoint.

The control is the projection that the adjoint calls for, so every iterate is admissible. A Newton
step solves the KKT system with the control held where it sits on a bound. The equations are the
optimality conditions of a convex dual problem, and a line search on that rules out cycling. Where
β is so small that the steps would be short, it is approached from above.
"""

import math
from dataclasses import replace

import numpy as np

from spacetime.arrays import Array
from spacetime.discretization.problem import ControlProblem
from spacetime.kernels import vectors
from spacetime.kernels.lanes import unpack, zeros_like
from spacetime.kernels.matrices import BatchedMatrix
from spacetime.kkt.solution import Solution
from spacetime.optimizers.projection import Projection
from spacetime.parallel.halo import widened_steps
from spacetime.solver.convergence import Convergence, Monitor
from spacetime.solver.linear import LinearSolver
from spacetime.solver.linear_run import LinearRun, prepare_system
from spacetime.solver.plan import MAX_ITERATIONS

_MOST_STEPS = 100
_EASY_DECAY = 0.05  # the slowest decay of E above which full steps are the rule
_STAGE_RTOL = 0.3
_FORCING = 1e-3  # the least that a linear solve reduces its error by, until the last


class BoundedRun(LinearRun):
    def _set_up(self, problem: ControlProblem) -> None:
        super()._set_up(problem)
        system, owned = self.solution.system, self.partition.owned
        self._operator = self.solver.exact
        self._projection = Projection(system, owned)
        self._N = BatchedMatrix(system.coupling, float)
        self._mask = self._projection.is_inactive.copy()
        self.solution = Solution(system, owned, self.solution.x, self._projection.control)

    def _residual(self, x: Array, out: Array, keep_active_set: bool = False) -> None:
        self._projection.update(x[1], max(1e-3 * self.options.rtol, 1e-15), keep_active_set)
        scale = self.solution.system.scale
        for chunk, u in enumerate(self._projection.control):
            self._N.apply(u, out[1, chunk], scale, self.rhs[1, chunk])
        out[0] = self.rhs[0]
        self._operator.residual(out, x, 1.0, out, with_gain=False)

    def _count(self, mask: Array) -> int:
        return int(self.partition.comm.total(unpack(mask, len(self.partition.owned)).sum()))

    def _follow_active_set(self) -> int:
        """Set the solver up for the present active set; return how many nodes changed."""
        partition, mask = self.partition, self._projection.is_inactive
        changed = self._count(mask != self._mask)
        if changed:
            self._mask = mask.copy()
            wide, inactive = widened_steps(partition, unpack(mask, len(partition.owned)))
            system = prepare_system(self.solution.problem, partition, self.backend)
            system.hold(wide, inactive)
            del self.solver
            self.solver = LinearSolver(system, partition, self.options)
        return changed

    def _line_search(self, x: Array, step: Array, residual: Array, must_finish: bool) -> float:
        """Move x until the dual objective's slope has nearly vanished, or by the whole step."""
        comm, taken = self.partition.comm, 0.0

        def slope_at(length: float) -> float:
            nonlocal taken
            vectors.combine(1.0, x, length - taken, step, x)
            taken = length
            self._residual(x, residual)
            return comm.total(vectors.dot(step[1], residual[1]))

        start = comm.total(vectors.dot(step[1], residual[1]))
        low, high = (0.0, start), (1.0, slope_at(1.0))
        if must_finish or start >= 0 or high[1] <= -0.1 * start:
            return taken
        for _ in range(20):
            share = np.clip(low[1] / (low[1] - high[1]), 0.1, 0.9)
            slope = slope_at(low[0] + share * (high[0] - low[0]))
            if 0.5 * start <= slope <= -0.1 * start:
                break
            low, high = ((taken, slope), high) if slope < 0 else (low, (taken, slope))
        return taken

    def _move_to(self, beta: float, keep_active_set: bool = False) -> Array:
        """Keep state and adjoint under another β; return the new residual."""
        earlier, projection = self.solution, self._projection
        if beta != earlier.problem.beta:
            del self.solver
            self._set_up(replace(self.problem, beta=beta))
            self.solution.x[...] = earlier.x
            self.solution.x[1] *= earlier.system.scale / self.solution.system.scale
            self._projection.control[...] = projection.control
            self._projection.is_inactive[...] = projection.is_inactive
        residual = zeros_like(earlier.x)
        self._residual(self.solution.x, residual, keep_active_set)
        return residual

    def _record(
        self, convergence: Convergence, residual: Array, linear: Convergence, **figures: float
    ) -> None:
        solution, rtol = self.solution, self.options.rtol
        control_size = self.partition.comm.total(self._projection.size_squared()) ** 0.5
        convergence.residual = self.solver.error_of(
            residual, solution.x, control_size * solution.system.scale, rtol
        )
        convergence.converged = (
            convergence.residual <= rtol and solution.problem.beta == self.problem.beta
        )
        convergence.block_applications += linear.block_applications
        active, beta = self._count(~self._projection.is_inactive), solution.problem.beta
        convergence.record(active=active, **figures, linear_iterations=linear.iterations, beta=beta)

    def _start(self, convergence: Convergence) -> int:
        """From the solution without bounds. Returns the powers of ten that β is raised by."""
        linear = self.solver.solve(self.rhs, self.solution.x, _FORCING, MAX_ITERATIONS)
        residual, stages = self._move_to(self.problem.beta), 0
        if self._count(~self._projection.is_inactive):
            decay = self.solution.system.slowest_decay(self.problem.grid.steps)
            stages = max(0, math.ceil(2 * math.log10(_EASY_DECAY / decay)))
            self._move_to(self.problem.beta * 10**stages)
        if stages or not self._count(~self._projection.is_inactive):
            rtol = _FORCING if stages else self.options.rtol / 2
            self.solver.solve(self.rhs, self.solution.x, rtol, MAX_ITERATIONS, convergence=linear)
            residual = self._move_to(self.solution.problem.beta)
        self._record(convergence, residual, linear, changed=0, step=1)
        return stages

    def solve(self, monitor: Monitor, convergence: Convergence) -> Convergence:
        limit = convergence.iterations + (self.options.max_iterations or _MOST_STEPS)
        stages = 0
        if not convergence.iterations:
            stages = self._start(convergence)
            monitor(convergence)
        residual = self._move_to(self.solution.problem.beta)
        while (
            not convergence.converged
            and convergence.iterations < limit
            and not convergence.has_stalled(1e-11)
        ):
            if is_new_stage := stages > 0 and convergence.residual < _STAGE_RTOL:
                stages, convergence.residual = stages - 1, 1.0
                # The active set changes little with β, unlike what the old adjoint would call for.
                residual = self._move_to(self.problem.beta * 10**stages, keep_active_set=True)
            changed, step = self._follow_active_set(), zeros_like(residual)
            wanted = 0.1 * self.options.rtol / convergence.residual
            forcing = np.clip(wanted, _FORCING if changed else 1e-5, 0.1)
            linear = self.solver.solve(residual, step, forcing, MAX_ITERATIONS)
            length = self._line_search(self.solution.x, step, residual, must_finish=is_new_stage)
            self._record(convergence, residual, linear, changed=changed, step=length)
            monitor(convergence)
        if stages:
            self._move_to(self.problem.beta)
        return convergence
