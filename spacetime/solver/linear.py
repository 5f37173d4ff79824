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
from spacetime.kkt.accuracy import AdjointGauge, floored, relative_error, rounding_level
from spacetime.kkt.linearization import Elimination
from spacetime.kkt.operator import KKTOperator
from spacetime.kkt.state import FLOAT
from spacetime.kkt.system import KKTSystem
from spacetime.krylov.base import LinearSystem, Workspace
from spacetime.krylov.qmr import Renewal, symmetric_qmr
from spacetime.parallel.partition import Partition
from spacetime.solver.convergence import (
    AT_ROUNDING,
    MAX_ITERATIONS,
    OUT_OF_ITERATIONS,
    Convergence,
    Monitor,
)
from spacetime.solver.defaults import DEFAULTS
from spacetime.solver.low_rank import LowRank
from spacetime.solver.memory import machine_bytes
from spacetime.solver.policy import safest
from spacetime.solver.preconditioner import CoarseSpaces, Preconditioner
from spacetime.solver.routes import Collective, FullSpace, SlabMinres
from spacetime.solver.separation import separated
from spacetime.stepping.state_solver import StateSolvers

log = logging.getLogger(__name__)

_MARGIN = 0.7  # a cycle aims below rtol, so that the true residual is likely to pass
_LOW_RANK_MARGIN = 0.3  # the same for the rough estimates on few modes
_PATIENCE = 50  # iterations in which a cycle must halve its residual
_LAST_PATIENCE = 300  # the same on the safest route, which has only restarts left to try
_IDLE_CYCLES = 3
_SIZES_KNOWN = 1e-2  # the error below which the sizes of the fields hardly change
_NEAR_ROUNDING = 1e3
_MOST_DOUBT = 30
_RENEWAL_MARGIN = 300  # a true residual must come long before rounding shows
_LEAST_RENEWAL_GAIN = 0.03


def system_for(elimination: Elimination, route: FullSpace) -> KKTSystem:
    """The system of state and adjoint, with the local one that a route's preconditioner needs."""
    inner = route.schwarz.inner
    return elimination.system(is_sparse=isinstance(inner, Collective) or inner.matched)


class LinearSolver:
    """The solver of one ``KKTSystem``. All methods are collective."""

    def __init__(
        self, system: KKTSystem, partition: Partition, route: FullSpace, spaces: CoarseSpaces
    ) -> None:
        self.system = system
        self.partition = partition
        self._spaces = spaces
        self.is_safest = False
        self.first_modes = 0
        self.exact = KKTOperator(system, partition, FLOAT)
        first = partition.owned.start
        self._weights = system.state.residual_weights(first)
        self._condition = partition.everyone.max(system.state.condition_number(first))
        self._rounding = rounding_level(self._condition)
        self.gauge = AdjointGauge(system, partition)
        is_single = route.single and not partition.everyone.max(
            not system.state.suits_float32(first)
        )
        self.follow(replace(route, single=is_single))

    def follow(self, route: FullSpace) -> None:
        """Set the iteration up for a route."""
        system = self.system
        self.route = route
        self.preconditioner = Preconditioner(system.local, self.partition, route, self._spaces)
        self.operator = KKTOperator(system, self.partition, self.preconditioner.krylov_dtype)
        self.krylov = LinearSystem(
            self.operator.apply, self.preconditioner.apply, self.partition.everyone, self._weights
        )
        # The factor by which the error can fall before rounding calls for a true residual.
        self.cycle_gain = float(np.finfo(self.operator.dtype).eps) * max(self._condition, 100) / 5
        if not self.preconditioner.learns:
            system.state.release_matrices()

    @property
    def choices(self) -> dict[str, Any]:
        """What was found out on the way, for the summary."""
        return self.preconditioner.choices | {"low_rank_modes": self.first_modes}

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
        if self.route.low_rank and not is_inner and not convergence.iterations:
            self._start_on_modes(b, x, rtol, limit, monitor, convergence)
        _Refinement(self, b, x, rtol, convergence).run(limit, monitor, is_inner)
        is_at_rounding = convergence.residual < min(_NEAR_ROUNDING * self._rounding, _SIZES_KNOWN)
        is_stalled = not convergence.converged and convergence.iterations < limit
        if is_stalled and not self.is_safest and not is_at_rounding:
            log.info("the iteration stalled; going on in float64 with stored directions")
            comm = self.partition.everyone
            share = comm.max(2 * x.nbytes * comm.ranks_on_this_machine() / machine_bytes())
            route = safest(self.route, int(min(DEFAULTS.spare_memory / share, MAX_ITERATIONS)))
            if not np.isfinite(self.krylov.norm(x)):
                x.fill(0)
            if replace(route, window=self.route.window) != self.route:
                self.follow(route)
            self.route = route
            self.is_safest = True
            _Refinement(self, b, x, rtol, convergence).run(limit, monitor, is_inner)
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
        is_direct = self.preconditioner.is_direct or state.equation.flow is not None
        dtype = FLOAT if is_direct else self.preconditioner.dtype
        H = StateSolvers(state, dtype, is_direct, self.preconditioner.shift).on(
            self.partition.owned
        )
        low_rank = LowRank(self.system, self.partition, loads, H, dtype)
        for error in low_rank.rounds():
            convergence.residual = error
            convergence.record()
            monitor(convergence)
            if error <= _LOW_RANK_MARGIN * rtol or convergence.iterations >= limit:
                break
        low_rank.expand(x)
        self.first_modes = low_rank.basis.count

    def _reason(self, convergence: Convergence, limit: int) -> str:
        if failed := self.preconditioner.failed_slab_solves:
            return f'{failed} slab solves fell short; try solver.slab_solver = "auto"'
        if convergence.iterations >= limit:
            return OUT_OF_ITERATIONS
        if not math.isfinite(convergence.residual):
            return "the preconditioner overflowed; check that the state equation is stable"
        return f"the iteration stalled; it may be that {AT_ROUNDING}"

    def sizes(self, x: Array, rtol: float) -> Array:
        """What the errors of state and controls are relative to."""
        return floored(self.gauge.norms(x), self.gauge.adjoint_norm(x), self._rounding, rtol)

    def is_control_resolved(self, x: Array, residual: float, rtol: float) -> bool:
        """False if one met ``rtol`` only against the rounding level of the other fields."""
        norms = self.gauge.norms(x)[1:]
        return bool(np.all((norms == 0) | (residual * self.sizes(x, rtol)[1:] <= rtol * norms)))


class _Refinement:
    """One solve: cycles of QMR, each from a true residual, which is kept near norm one."""

    def __init__(
        self, solver: LinearSolver, b: Array, x: Array, rtol: float, convergence: Convergence
    ) -> None:
        self._solver = solver
        self._preconditioner = solver.preconditioner
        self._is_nested = isinstance(solver.route.schwarz.inner, SlabMinres)
        self._has_doubt = isinstance(solver.route.schwarz.inner, Collective)
        self._b = b
        self._x = x
        self._rtol = rtol
        self._convergence = convergence
        self._scale = solver.krylov.norm(b)
        self._aim = _MARGIN * rtol
        self._sizes = np.zeros(1)
        self._error_per_norm = 1.0
        self._errors = [math.inf]
        self._work = Workspace()

    def _error_of(self, z: Array) -> float:
        if not self._sizes.all():
            return 1.0
        error = relative_error(self._solver.gauge.norms(z), self._sizes / self._scale)
        if not (self._has_doubt and 0 < error < _SIZES_KNOWN):
            return error
        # A slow iteration shows small eigenvalues, by which the preconditioner underrates errors.
        per_digit = (self._convergence.iterations - self._convergence.first) / -math.log10(error)
        return error * float(np.clip((per_digit / 2) ** 2, 1, _MOST_DOUBT))

    def _calibrate(self, z: Array, norm: float) -> None:
        if self._convergence.residual > _SIZES_KNOWN or not self._sizes.all():
            self._sizes = self._solver.sizes(self._x, self._rtol)
        self._errors.append(self._error_of(z))
        self._error_per_norm = self._errors[-1] / norm if norm else 0.0
        self._preconditioner.hear(self._errors)

    def _judge(self, r: Array, z: Array) -> None:
        """Set r to the true residual and z to its correction, and estimate the error by that."""
        convergence = self._convergence
        self._sizes = self._solver.sizes(self._x, self._rtol)
        if self._sizes.any():
            self._solver.exact.residual(self._b, self._x, 1 / self._scale, r)
        else:
            self._x.fill(0)
            np.multiply(self._b, 1 / self._scale, out=r, casting="same_kind")
        self._preconditioner.hear([])
        if self._sizes.all() or not self._is_nested:
            self._preconditioner.fixed(r, z)
        convergence.judge(self._error_of(z), self._rtol)
        if convergence.history:
            convergence.history[-1] = convergence.residual

    def _goal(self) -> tuple[float, Renewal | None]:
        """The error at which the next cycle ends, and where it takes a true residual on the way."""
        solver = self._solver
        error = self._convergence.residual
        reach = solver.cycle_gain * min(error, 1)
        level = _RENEWAL_MARGIN * solver.cycle_gain
        renewal = None
        if reach > self._aim and solver.operator.dtype != FLOAT and level < _LEAST_RENEWAL_GAIN:
            renewal = Renewal(
                level, partial(solver.exact.residual, self._b, self._x, 1 / self._scale)
            )
            reach *= level
        goal = max(self._aim, reach)
        if goal > self._rtol:  # another cycle will follow, so stop well short of the rounding level
            goal = max(goal, min(100 * goal, 1e-4 * error))
        return goal, renewal

    def _cycle(self, r: Array, z: Array, limit: int, monitor: Monitor) -> bool:
        """Returns whether it got stuck."""
        solver = self._solver
        convergence = self._convergence
        goal, renewal = self._goal()
        if self._is_nested:
            self._preconditioner.apply(r, z)
        patience = _LAST_PATIENCE if solver.is_safest else _PATIENCE
        recent: list[float] = []
        is_stuck = False
        self._errors.append(math.inf)
        arguments = self._x, self._scale, solver.route.window, self._work, self._calibrate, renewal
        for estimate in symmetric_qmr(solver.krylov, r, z, *arguments):
            convergence.residual = estimate * self._error_per_norm
            convergence.record()
            convergence.block_applications += self._preconditioner.take_block_applications()
            monitor(convergence)
            solver.partition.pulse.beat()
            recent.append(estimate)
            is_stuck = len(recent) > patience and estimate > recent[-patience] / 2
            if convergence.residual <= goal or convergence.iterations >= limit or is_stuck:
                break
        self._scale *= recent[-1] if recent and recent[-1] > 0 else 1
        return is_stuck

    def run(self, limit: int, monitor: Monitor, is_inner: bool) -> None:
        solver = self._solver
        convergence = self._convergence
        if self._scale == 0:
            self._x.fill(0)
            convergence.judge(0.0, self._rtol)
            return
        r = solver.operator.zeros()
        # A start on few modes that has met rtol is only checked, and one vector does for that.
        is_check = solver.first_modes and convergence.residual <= self._rtol
        z = r if is_check and self._preconditioner.works_in_place else solver.operator.zeros()
        best = math.inf
        idle_cycles = 0
        is_stuck = False
        while True:
            solver.partition.pulse.beat()
            self._judge(r, z)
            if self._sizes.all():
                idle_cycles = 0 if convergence.residual < best / 2 else idle_cycles + 1
                best = min(best, convergence.residual)
            else:
                idle_cycles += len(self._errors) > 1
            has_given_up = idle_cycles >= _IDLE_CYCLES or (is_stuck and not solver.is_safest)
            if convergence.converged or convergence.iterations >= limit or has_given_up:
                break
            if z is r:
                r = solver.operator.zeros()
                solver.exact.residual(self._b, self._x, 1 / self._scale, r)
            is_stuck = self._cycle(r, z, limit, monitor)
            if convergence.residual <= self._rtol and is_inner:
                convergence.judge(convergence.residual, self._rtol)
                break
            if convergence.residual <= self._rtol:  # if the true residual disagrees, it will again
                self._aim /= 10
        convergence.block_applications += self._preconditioner.take_block_applications()
