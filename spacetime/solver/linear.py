"""Flexible symmetric QMR with Schwarz in time, inside iterative refinement.

The iterate and the true residual are float64. Where the conditioning allows, the Krylov vectors
and the preconditioner are float32, and each cycle of QMR gains what that precision can. Only a
true residual can end the solve as converged.
"""

import logging
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Solver
from spacetime.kkt.accuracy import AdjointGauge, floored, relative_error, rounding_level
from spacetime.kkt.operator import KKTOperator
from spacetime.kkt.state import FLOAT
from spacetime.kkt.system import KKTSystem
from spacetime.krylov.base import LinearSystem, Workspace
from spacetime.krylov.qmr import Renewal, symmetric_qmr
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.matching import match
from spacetime.preconditioners.state_solver import StateSolvers
from spacetime.solver.convergence import AT_ROUNDING, OUT_OF_ITERATIONS, Convergence, Monitor
from spacetime.solver.low_rank import LowRank
from spacetime.solver.plan import Plan, can_factorise, choose_plan, widest_window
from spacetime.solver.preconditioner import CoarseSpaces, Preconditioner
from spacetime.solver.separation import separated

log = logging.getLogger(__name__)

_MARGIN = 0.7  # a cycle aims below rtol, so that the true residual is likely to pass
_LOW_RANK_MARGIN = 0.3  # the same for the rough estimates on few modes
_PATIENCE = 50  # iterations in which a cycle must halve its residual
_LAST_PATIENCE = 300  # the same under the safest plan, which has only restarts left to try
_IDLE_CYCLES = 3
_SIZES_KNOWN = 1e-2  # the error below which the sizes of the fields hardly change
_NEAR_ROUNDING = 1e3
_FAST = 0.1  # an iteration that gains this factor has nothing to teach the coarse level
_NEW_MODES = 12
_STARVED_ITERATIONS = 24  # after which a full basis may grow beyond what is affordable
_STALE_ITERATIONS = 8  # after which a basis of earlier systems is renewed


class LinearSolver:
    """The solver of one ``KKTSystem``. All methods are collective."""

    def __init__(
        self, system: KKTSystem, partition: Partition, options: Solver, spaces: CoarseSpaces
    ) -> None:
        self.system = system
        self.partition = partition
        self._spaces = spaces
        self._is_inner = False
        self._first_modes = 0
        self._matching = match(system.local, partition)
        self.exact = KKTOperator(system, partition, FLOAT)
        self._weights = system.state.residual_weights(partition.owned.start)
        self._gauge = AdjointGauge(system, partition)
        self._follow(choose_plan(system, partition, options, self._matching))

    def _follow(self, plan: Plan) -> None:
        system = self.system
        partition = self.partition
        self.plan = plan
        self._operator = KKTOperator(system, partition, plan.krylov_dtype)
        self.preconditioner = Preconditioner(
            system.local, partition, plan, self._matching, self._spaces
        )
        self._krylov = LinearSystem(
            self._operator.apply, self.preconditioner.apply, partition.everyone, self._weights
        )
        if not plan.learns:
            system.state.release_matrices()

    @property
    def choices(self) -> dict[str, Any]:
        """What was chosen, for the summary."""
        return {
            "slab_solver": self.plan.slab_solver,
            "relays": self.plan.relays,
            "state_solver": "factors" if self.plan.direct else "multigrid",
            "coarse_modes": self.preconditioner.coarse_modes,
            "low_rank_modes": self._first_modes,
            "coarse_steps": self.preconditioner.long_steps,
            "precision": self.plan.slab_dtype.name,
        }

    def solve(
        self,
        b: Array,
        x: Array,
        rtol: float,
        limit: int,
        monitor: Monitor,
        convergence: Convergence,
        is_inner: bool = False,
    ) -> None:
        """Improve x in place, until ``convergence`` has ``limit`` iterations at the most.

        An inner solve ends on QMR's own estimate, since the next Newton step will check it.
        """
        self._is_inner = is_inner
        if self.plan.low_rank and not is_inner and not convergence.iterations:
            self._start_on_modes(b, x, rtol, limit, monitor, convergence)
        self._refine(b, x, rtol, limit, monitor, convergence)
        is_at_rounding = convergence.residual < min(_NEAR_ROUNDING * self._rounding, _SIZES_KNOWN)
        is_stalled = not convergence.converged and convergence.iterations < limit
        if is_stalled and not self.plan.is_safest and not is_at_rounding:
            log.info("the iteration stalled; going on in float64 with stored directions")
            safest = self.plan.safest(widest_window(x.nbytes, self.partition.everyone))
            if not self.plan.direct and can_factorise(self.system, self.partition, self.plan):
                safest = replace(safest, direct=True)
                if not np.isfinite(self._krylov.norm(x)):
                    x.fill(0)
            if replace(safest, window=self.plan.window, is_safest=False) != self.plan:
                self._follow(safest)
            self.plan = safest
            self._refine(b, x, rtol, limit, monitor, convergence)
        if not convergence.converged:
            convergence.reason = self._reason(convergence, limit)

    def _start_on_modes(
        self,
        b: Array,
        x: Array,
        rtol: float,
        limit: int,
        monitor: Monitor,
        convergence: Convergence,
    ) -> None:
        """Each round counts as an iteration."""
        state = self.system.state
        loads = []
        for field in b:
            load = separated(field, self.partition)
            if load is None:
                return
            loads.append(load)
        if not any(part.shapes.size for part in loads):
            return
        is_direct = self.plan.direct or state.equation.flow is not None
        dtype = FLOAT if is_direct else self.plan.slab_dtype
        H = StateSolvers(state, dtype, is_direct, self._matching.shift).on(self.partition.owned)
        low_rank = LowRank(self.system, self.partition, loads, H, dtype)
        for error in low_rank.rounds():
            convergence.residual = error
            convergence.record()
            monitor(convergence)
            if error <= _LOW_RANK_MARGIN * rtol or convergence.iterations >= limit:
                break
        low_rank.expand(x)
        self._first_modes = low_rank.basis.count

    def _reason(self, convergence: Convergence, limit: int) -> str:
        if failed := self.preconditioner.failed_slab_solves:
            return f'{failed} slab solves fell short; try solver.slab_solver = "auto"'
        if convergence.iterations >= limit:
            return OUT_OF_ITERATIONS
        if not math.isfinite(convergence.residual):
            return "the preconditioner overflowed; check that the state equation is stable"
        return f"the iteration stalled; it may be that {AT_ROUNDING}"

    @property
    def _rounding(self) -> float:
        return rounding_level(self.plan.condition)

    def _sizes(self, x: Array, rtol: float) -> Array:
        return floored(self._gauge.norms(x), self._gauge.adjoint_norm(x), self._rounding, rtol)

    def is_control_resolved(self, x: Array, residual: float, rtol: float) -> bool:
        """False if one met ``rtol`` only against the rounding level of the other fields."""
        norms = self._gauge.norms(x)[1:]
        return bool(np.all((norms == 0) | (residual * self._sizes(x, rtol)[1:] <= rtol * norms)))

    def _is_slow(self, errors: list[float]) -> bool:
        patience = self.plan.patience
        if patience == 1:
            return errors[-1] > _FAST * errors[-2]
        return min(errors[-patience:]) > _FAST * min(errors[:-patience], default=math.inf)

    def estimate(self, b: Array, x: Array) -> int:
        """Set x to the preconditioned b or its coarse part; return the block applications."""
        coarse = self.preconditioner.coarse
        if coarse and coarse.basis.suffices:
            coarse.correction(b, x)
            return 0
        self.teach(is_slow=False)
        self.preconditioner.apply(b, x)
        return self.preconditioner.take_block_applications()

    def teach(self, is_slow: bool) -> None:
        """Let the coarse level learn from the next applications, or stop it."""
        if self.plan.learns and self.preconditioner.coarse:
            self.preconditioner.coarse.new_modes = _NEW_MODES * is_slow

    def _refine(
        self,
        b: Array,
        x: Array,
        rtol: float,
        limit: int,
        monitor: Monitor,
        convergence: Convergence,
    ) -> None:
        plan = self.plan
        preconditioner = self.preconditioner
        # Residuals are kept near norm one, where float32 has range to spare.
        scale = self._krylov.norm(b)
        if scale == 0:
            x.fill(0)
            convergence.judge(0.0, rtol)
            return
        r = self._operator.zeros()
        # A start on few modes that has met rtol is only checked, and one vector does for that.
        is_check = self._first_modes and convergence.residual <= rtol
        z = r if is_check and preconditioner.works_in_place else self._operator.zeros()
        work = Workspace()
        best = math.inf
        idle_cycles = 0
        is_stuck = False
        aim = _MARGIN * rtol
        patience = _LAST_PATIENCE if plan.is_safest else _PATIENCE
        sizes = np.zeros(1)
        error_per_norm = 1.0
        errors = [math.inf]

        def error_of(z: Array) -> float:
            return relative_error(self._gauge.norms(z), sizes / scale) if sizes.all() else 1.0

        def calibrate(z: Array, norm: float) -> None:
            nonlocal sizes, error_per_norm
            if convergence.residual > _SIZES_KNOWN or not sizes.all():
                sizes = self._sizes(x, rtol)
            errors.append(error_of(z))
            error_per_norm = errors[-1] / norm if norm else 0.0
            is_slow = self._is_slow(errors)
            self.teach(is_slow)
            self._spaces.was_slow |= len(errors) > _STALE_ITERATIONS + 2
            if is_slow and preconditioner.coarse and len(errors) > _STALE_ITERATIONS:
                preconditioner.coarse.renew()
            if is_slow and plan.learns and len(errors) == _STARVED_ITERATIONS:
                self._spaces.enlarge(self.system, self.partition)

        while True:
            self.partition.pulse.beat()
            sizes = self._sizes(x, rtol)
            if sizes.any():
                self.exact.residual(b, x, 1 / scale, r)
            else:
                x.fill(0)
                np.multiply(b, 1 / scale, out=r, casting="same_kind")
            self.teach(is_slow=not preconditioner.coarse_modes and plan.patience == 1)
            if sizes.all() or not plan.nested:
                preconditioner.fixed(r, z)
            convergence.judge(error_of(z), rtol)
            if convergence.history:
                convergence.history[-1] = convergence.residual
            if sizes.all():
                idle_cycles = 0 if convergence.residual < best / 2 else idle_cycles + 1
                best = min(best, convergence.residual)
            else:
                idle_cycles += len(errors) > 1
            has_given_up = idle_cycles >= _IDLE_CYCLES or (is_stuck and not plan.is_safest)
            if convergence.converged or convergence.iterations >= limit or has_given_up:
                break
            if z is r:
                r = self._operator.zeros()
                self.exact.residual(b, x, 1 / scale, r)
            reach = plan.cycle_gain * min(convergence.residual, 1)
            renewal = None
            if reach > aim and plan.renews_at:
                renewal = Renewal(plan.renews_at, partial(self.exact.residual, b, x, 1 / scale))
                reach *= plan.renews_at
            goal = max(aim, reach)
            if goal > rtol:  # another cycle will follow, so stop well short of the rounding level
                goal = max(goal, min(100 * goal, 1e-4 * convergence.residual))
            if plan.nested:
                preconditioner.apply(r, z)
            recent: list[float] = []
            errors.append(math.inf)
            for estimate in symmetric_qmr(
                self._krylov, r, z, x, scale, plan.window, work, calibrate, renewal
            ):
                convergence.residual = estimate * error_per_norm
                convergence.record()
                convergence.block_applications += preconditioner.take_block_applications()
                monitor(convergence)
                self.partition.pulse.beat()
                recent.append(estimate)
                is_stuck = len(recent) > patience and estimate > recent[-patience] / 2
                if convergence.residual <= goal or convergence.iterations >= limit or is_stuck:
                    break
            if convergence.residual <= rtol and self._is_inner:
                convergence.judge(convergence.residual, rtol)
                break
            if convergence.residual <= rtol:  # if the true residual disagrees, it will do so again
                aim /= 10
            scale *= recent[-1] if recent and recent[-1] > 0 else 1
        convergence.block_applications += preconditioner.take_block_applications()
