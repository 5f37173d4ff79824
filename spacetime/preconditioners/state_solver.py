"""Approximate solvers for H = E + C on the slabs of a rank."""

import itertools

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Matrix
from spacetime.backends.interface import Cycle
from spacetime.kernels.steps import StepMatrices
from spacetime.kkt.system import KKTSystem
from spacetime.preconditioners.stokes import PressureSolver, StokesSolver

StateSolver = Cycle | StokesSolver


class StateSolvers:
    """One solver serves all slabs unless the coefficients depend on time."""

    def __init__(
        self,
        system: KKTSystem,
        shift: Matrix,
        dtype: np.dtype,
        follows_active_set: bool = False,
    ) -> None:
        self._system, self._dtype, layout = system, dtype, system.layout
        # A growing or singular operator has no stable V-cycle; the Krylov method makes up for it.
        lift = system.scale * system.equation.growth
        if system.grid.is_steady and (follows_active_set or not layout.total(shift)):
            constant = np.arange(system.size) < system.field_size
            response = layout.sum(np.abs(system.now(0) @ constant * constant)[layout.own].sum())
            if response <= 1e-12 * layout.sum(system.own_diagonal(system.now(0)).sum()):
                lift += system.scale * system.equation.diffusion / system.equation.extent**2
        self._held_shift = shift if follows_active_set else None
        self._shift = 0 * shift if follows_active_set else shift
        if lift:
            self._shift = self._shift + lift * system.mass
        self._pressure = None
        if system.equation.flow:
            mean_shift = layout.total(shift) / layout.total(system.mass) + lift
            self._pressure = PressureSolver(system, mean_shift, dtype)
        self._made: dict[range | None, StateSolver] = {}

    def on(self, steps: range) -> StateSolver:
        key = steps if self._system.varies or self._held_shift is not None else None
        if key not in self._made:
            E = self._system.state_operator(steps)
            blocks = [now + self._shift for now in E.now]
            if self._held_shift is not None:
                masks = self._system.inactive_states(steps)
                pairs = zip(itertools.cycle(blocks), masks)
                blocks = [now + self._held_shift @ sp.diags(1.0 * mask) for now, mask in pairs]
            H = StepMatrices(blocks, E.before, symmetric=E.symmetric and self._held_shift is None)
            if self._pressure:
                size = self._system.field_size
                H = H.map(lambda matrix: sp.csr_matrix(matrix[:size, :size]))
            cycle = self._system.backend.state_cycle(H, self._dtype, self._system.field_layout)
            self._made[key] = (
                StokesSolver(cycle, self._pressure, self._dtype) if self._pressure else cycle
            )
        return self._made[key]
