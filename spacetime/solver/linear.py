"""Flexible symmetric QMR on the KKT system, inside iterative refinement.

The iterate and the true residual are float64. Where the conditioning allows, the Krylov vectors
and the preconditioner are float32, and each cycle of QMR gains what that precision can. Only a
true residual can end the solve as converged.
"""

import logging
import math

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Solver
from spacetime.kkt.accuracy import ErrorGauge
from spacetime.kkt.operator import Blocks, KKTOperator
from spacetime.kkt.system import KKTSystem
from spacetime.krylov.base import LinearSystem, Workspace
from spacetime.krylov.qmr import symmetric_qmr
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.matching import match
from spacetime.solver.convergence import Convergence, Monitor
from spacetime.solver.plan import Plan, choose_plan, widest_window
from spacetime.solver.preconditioner import Preconditioner

log = logging.getLogger(__name__)
_MARGIN = 0.7  # a cycle aims below rtol, so that the true residual is likely to pass
_PATIENCE = 50  # iterations in which a cycle must halve its residual
_LAST_PATIENCE = 300  # the same under the safest plan, which has only restarts left to try


class LinearSolver:
    def __init__(self, system: KKTSystem, partition: Partition, options: Solver) -> None:
        self.system, self.partition = system, partition
        self._matching = match(system)
        self.exact = KKTOperator(Blocks(system, np.float64), partition)
        self._weights = system.residual_weights(partition.owned.start, system.mass)
        self._follow(choose_plan(system, partition, options, self._matching.is_robust))

    def _follow(self, plan: Plan) -> None:
        self.plan, partition = plan, self.partition
        self._operator = self.exact
        if plan.krylov_dtype != np.float64:
            self._operator = KKTOperator(Blocks(self.system, plan.krylov_dtype), partition)
        self.preconditioner = Preconditioner(self._operator, partition, plan, self._matching)
        self._krylov = LinearSystem(
            self._operator.apply, self.preconditioner.apply, partition.everyone, self._weights
        )
        self._gauge = ErrorGauge([self.exact.blocks, self._operator.blocks], partition)
        self.system.release_matrices()

    def zeros(self) -> Array:
        return self.exact.blocks.zeros(self.partition.owned)

    def solve(
        self, b: Array, x: Array, rtol: float, max_iterations: int,
        monitor: Monitor = lambda convergence: None, convergence: Convergence | None = None,
    ) -> Convergence:  # fmt: skip
        """Improve x in place. ``convergence`` continues the counts of an interrupted solve."""
        convergence = convergence or Convergence()
        limit = convergence.iterations + max_iterations
        self._refine(b, x, rtol, limit, monitor, convergence)
        is_stalled = not convergence.converged and convergence.iterations < limit
        if is_stalled and not self.plan.is_safest and convergence.residual > 1e3 * self._rounding:
            log.info("the iteration stalled; going on in float64 with stored directions")
            self._follow(self.plan.safest(widest_window(x.nbytes, self.partition.everyone)))
            self._refine(b, x, rtol, limit, monitor, convergence)
        return convergence

    def error_of(self, residual: Array, x: Array, control_size: float, rtol: float) -> float:
        """What ``rtol`` applies to for bounded controls, whose active set the adjoint decides."""
        scale = self._krylov.norm(residual)
        if scale == 0:
            return 0.0
        r, z = (self._operator.blocks.zeros(self.partition.owned) for _ in "rz")
        np.multiply(residual, 1 / scale, out=r, casting="same_kind")
        self.preconditioner.fixed(r, z)
        sizes, errors = self._gauge.norms(x), scale * self._gauge.norms(z)
        sizes[1] = control_size or np.inf
        floor = self._negligible(rtol) * max(*sizes[::2], control_size)
        return float(np.max(errors / np.maximum(sizes, floor))) if floor else 1.0

    def is_control_resolved(self, x: Array, residual: float, rtol: float) -> bool:
        """False if it met ``rtol`` only against the rounding level of the other fields."""
        sizes = self._gauge.norms(x)
        return not sizes[1] or residual * self._negligible(rtol) * sizes.max() <= rtol * sizes[1]

    def _negligible(self, rtol: float) -> float:
        return min(self._rounding / rtol, 1e-3)

    @property
    def _rounding(self) -> float:
        return 10 * float(np.finfo(np.float64).eps) * max(self.plan.condition, 100)

    def _refine(
        self,
        b: Array,
        x: Array,
        rtol: float,
        limit: int,
        monitor: Monitor,
        convergence: Convergence,
    ) -> None:
        plan, gauge, preconditioner = self.plan, self._gauge, self.preconditioner
        # Residuals are kept near norm one, where float32 has range to spare.
        scale = self._krylov.norm(b)
        if scale == 0:
            x.fill(0)
            convergence.converged, convergence.residual = True, 0.0
            return
        r, z = (self._operator.blocks.zeros(self.partition.owned) for _ in "rz")
        work = Workspace()
        negligible = self._negligible(rtol)
        best, idle_cycles, is_stuck = math.inf, 0, False
        aim, patience = _MARGIN * rtol, _LAST_PATIENCE if plan.is_safest else _PATIENCE
        sizes, error_per_norm = np.zeros(2), 1.0

        def calibrate(z: Array, norm: float) -> None:
            nonlocal sizes, error_per_norm
            if convergence.residual > 1e-2 or not sizes.all():  # later the sizes hardly change
                sizes = gauge.sizes(x, negligible)
            error_per_norm = gauge.relative_error(z, sizes / scale) / norm if norm else 0.0

        while True:
            sizes = gauge.sizes(x, negligible)
            if sizes.any():
                self.exact.residual(b, x, 1 / scale, r)
            else:
                x.fill(0)
                np.multiply(b, 1 / scale, out=r, casting="same_kind")
            if sizes.all() or not plan.nested:
                preconditioner.fixed(r, z)
            convergence.residual = gauge.relative_error(z, sizes / scale)
            convergence.converged = convergence.residual <= rtol
            if convergence.history:
                convergence.history[-1] = convergence.residual
            if sizes.all():
                idle_cycles = 0 if convergence.residual < best / 2 else idle_cycles + 1
                best = min(best, convergence.residual)
            else:
                idle_cycles += bool(convergence.history)
            has_given_up = idle_cycles >= 3 or (is_stuck and not plan.is_safest)
            if convergence.converged or convergence.iterations >= limit or has_given_up:
                break

            goal = max(aim, plan.cycle_gain * min(convergence.residual, 1))
            if goal > rtol:  # another cycle will follow, so stop well short of the rounding level
                goal = max(goal, min(100 * goal, 1e-4 * convergence.residual))
            if plan.nested:
                preconditioner.apply(r, z)
            recent: list[float] = []
            for estimate in symmetric_qmr(
                self._krylov, r, z, x, scale, plan.window, work, calibrate
            ):
                convergence.residual = estimate * error_per_norm
                convergence.record()
                convergence.block_applications += preconditioner.take_block_applications()
                monitor(convergence)
                recent.append(estimate)
                is_stuck = len(recent) > patience and estimate > recent[-patience] / 2
                if convergence.residual <= goal or convergence.iterations >= limit or is_stuck:
                    break
            if convergence.residual <= rtol:  # if the true residual disagrees, it will do so again
                aim /= 10
            scale *= recent[-1] if recent and recent[-1] > 0 else 1
        convergence.block_applications += preconditioner.take_block_applications()
