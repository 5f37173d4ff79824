"""Solvers for H = E + C on the slabs of a rank: multigrid cycles, or time stepping with LU."""

from dataclasses import replace
from itertools import cycle, islice

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Matrix
from spacetime.backends.native.direct import DirectCycle
from spacetime.kernels.steps import Cycle, StepMatrices
from spacetime.kkt.state import StateOperator
from spacetime.model.equation import decoupled
from spacetime.stepping.imposed import ImposedCycle
from spacetime.stepping.stokes import PressureSolver, StokesSolver

_SINGULAR = 1e-12  # the response of a steady operator to a constant, over its trace


def is_singular(state: StateOperator) -> bool:
    """Whether a steady operator leaves constants free, as on an insulated body."""
    if not state.grid.is_steady:
        return False
    layout = state.layout
    constant = np.arange(state.size) < state.field_size
    response = layout.sum(np.abs(state.now(0) @ constant * constant)[layout.own].sum())
    return bool(response <= _SINGULAR * layout.sum(np.abs(state.own_diagonal(state.now(0))).sum()))


def suits_factors(state: StateOperator, count: int) -> bool:
    """Whether so many different steps of a rank are to be factorised."""
    return count <= state.backend.most_factors


def pinned(state: StateOperator, matrix: Matrix) -> Matrix:
    """Fix the constant that an enclosed flow leaves free in its pressure."""
    flow = state.equation.flow
    if not (flow and flow.enclosed):
        return matrix
    split = state.field_size
    row = matrix[split, :split]
    size = row.multiply(row) @ (1 / np.abs(matrix.diagonal()[:split]))
    return matrix - sp.csr_matrix((size, ([split], [split])), matrix.shape)


def _multigrid(state: StateOperator, H: StepMatrices, shift: float, dtype: np.dtype) -> Cycle:
    """``shift`` is the mean of C over the mass."""
    inner = H
    is_imposed = np.isin(state.equation.free, state.equation.imposed)
    if is_imposed.any():
        is_symmetric = state.symmetric and len(H.now) == 1
        inner = replace(H.map(lambda A: decoupled(A, is_imposed)), symmetric=is_symmetric)
    if state.equation.flow:
        size = state.field_size
        inner = inner.map(lambda matrix: sp.csr_matrix(matrix[:size, :size]))
    solver: Cycle = state.backend.state_cycle(inner, dtype, state.field_layout)
    if state.equation.flow:
        key = "pressure", shift, dtype
        pressure = state.shared(key, lambda: PressureSolver(state, shift, dtype), lasting=True)
        solver = StokesSolver(solver, pressure, dtype)
    return ImposedCycle(state, H, solver, dtype) if is_imposed.any() else solver


class StateSolvers:
    """One solver serves all slabs unless E or C depends on the step."""

    def __init__(
        self, state: StateOperator, dtype: np.dtype, is_direct: bool, shift: Matrix | None = None
    ) -> None:
        self._state = state
        self._dtype = dtype
        self._is_direct = is_direct
        self._shift = shift

    def _lift(self, is_shifted: bool) -> float:
        """A growing or singular operator has no stable solver; the Krylov method makes up."""
        state = self._state
        lift = 0.0 if self._is_direct else state.s * state.growth
        if not is_shifted and is_singular(state):
            lift += state.s * state.equation.scales.diffusion / state.equation.extent**2
        return lift

    def _operator(self, steps: range) -> StepMatrices:
        state = self._state
        E = state.matrices(steps)
        jacobian = state.jacobian
        if self._is_direct or jacobian is None or jacobian.for_multigrid is None:
            return E
        tame = state.shared("for multigrid", jacobian.for_multigrid)
        own = steps[: len(E.now)]
        return replace(E, now=[state.linear_now(step) + tame[step] for step in own])

    def _make(self, steps: range, shifts: list[Matrix] | None, lift: float) -> Cycle:
        state = self._state
        H = self._operator(steps)
        if shifts is not None:
            now = [A + C for A, C in zip(islice(cycle(H.now), len(shifts)), shifts, strict=True)]
            H = replace(H, now=now, symmetric=False)
        elif self._shift is not None:
            H = replace(H, now=[A + self._shift for A in H.now])
        if lift:
            H = replace(H, now=[A + lift * state.mass for A in H.now])
        if not self._is_direct:
            total = 0.0 if self._shift is None else state.layout.total(self._shift)
            return _multigrid(state, H, total / state.layout.total(state.mass) + lift, self._dtype)
        try:
            return DirectCycle(replace(H, now=[pinned(state, A) for A in H.now]))
        except np.linalg.LinAlgError:
            if lift:
                raise
            return self._make(steps, shifts, state.slowest_decay(state.grid.steps) / 10)

    def on(self, steps: range, shifts: list[Matrix] | None = None) -> Cycle:
        """The solver of a slab. ``shifts`` replaces C by one for each step."""
        if shifts is not None:
            return self._make(steps, shifts, self._lift(is_shifted=False))
        state = self._state
        key = "H", id(self._shift), self._dtype, self._is_direct, steps if state.varies else None
        return state.shared(
            key, lambda: self._make(steps, None, self._lift(self._shift is not None))
        )
