"""An approximate solver for the time-dependent Stokes operator on a slab."""

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array
from spacetime.kernels import vectors
from spacetime.kernels.lanes import WorkArrays
from spacetime.kernels.matrices import BatchedSteps
from spacetime.kernels.steps import ChunkSolver, Cycle, StepMatrices
from spacetime.kkt.state import StateOperator

# The viscous Schur complement lies below the mass matrix; this centres it.
_VISCOUS_WEIGHT = 1.4
_MASS_ACCURACY = 0.1


class PressureSolver:
    """The inverse pressure Schur complement after Cahouet and Chabard (1988), in space-time.

    It is (time derivative + shift) · Laplacian⁻¹ + viscosity · mass⁻¹, over s².
    """

    def __init__(self, state: StateOperator, shift: float, dtype: np.dtype) -> None:
        equation = state.equation
        flow = equation.flow
        assert flow is not None and state.constraint is not None
        backend = state.backend
        velocities = state.field_layout
        self._layout = layout = state.pressure_layout
        self.sizes = velocities.count, layout.count
        self._volumes = None
        laplacian = flow.laplacian
        if flow.enclosed:  # the constant is projected out, so any small shift will do
            self._volumes = (flow.volumes / flow.volumes.sum())[layout.own].astype(dtype)
            laplacian = (laplacian + sp.diags(flow.volumes / equation.extent**2)).tocsr()
        steady = StepMatrices([laplacian], [0 * laplacian], symmetric=True)
        self._multigrid = backend.pressure_cycle(steady, dtype, layout)
        self._mass = backend.mass_solver(flow.mass_over_viscosity, dtype, _MASS_ACCURACY, layout)
        self.laplacian = backend.product(laplacian, dtype, layout, layout)
        s = state.s
        divergence = s * state.constraint[state.field_size :, : state.field_size]
        if len(equation.imposed):
            is_coupled = ~np.isin(equation.free[: state.field_size], equation.imposed)
            divergence = (divergence @ sp.diags(1.0 * is_coupled)).tocsr()
        self.divergence = backend.product(divergence, dtype, layout, velocities)
        self.gradient = backend.transposed_product(divergence, dtype, layout, velocities)

        def in_time(now: float, before: float) -> BatchedSteps:
            identity = sp.identity(layout.count, format="csr")
            return BatchedSteps(StepMatrices([now * identity], [before * identity]), dtype)

        inertia = equation.scales.capacity * state.grid.mean_rate / s
        theta = state.grid.theta
        self._inertial = in_time(inertia + shift / s**2 + flow.reaction / s, inertia)
        self._viscous = in_time(_VISCOUS_WEIGHT * theta / s, _VISCOUS_WEIGHT * (theta - 1) / s)
        self._work = WorkArrays((2, layout.count), dtype)

    def _balanced(self, b: Array) -> Array:
        if self._volumes is None:
            return b
        totals = self._layout.sum(np.einsum("il->l", b)).astype(b.dtype)
        return np.subtract(b, np.outer(self._volumes, totals), out=self._work[b.shape[1]][0])

    def _centre(self, x: Array) -> None:
        if self._volumes is not None:
            x -= self._layout.sum(self._volumes @ x)

    def solve_laplacian(self, b: Array, x: Array) -> None:
        """One cycle for the pressure Laplacian on a chunk."""
        self._multigrid.begin(True, b.shape[1])(0, self._balanced(b), x)
        self._centre(x)

    def begin(self, forward: bool, steps: int) -> ChunkSolver:
        """Start a solve over a slab, with the operator or else its transpose."""
        inertial = self._inertial if forward else self._inertial.reversed()
        viscous = self._viscous if forward else self._viscous.reversed()
        carries = inertial.new_carry(), viscous.new_carry()

        def solve(chunk: int, b: Array, x: Array) -> None:
            lanes = b.shape[1]
            work = self._work[lanes][1]
            b = self._balanced(b)
            self._multigrid.begin(True, min(steps - chunk * lanes, lanes))(0, b, work)
            inertial.apply(0, carries[0], work, x)
            self._mass.apply(b, work)
            viscous.apply(0, carries[1], work, x, base=x)
            self._centre(x)

        return solve


class StokesSolver:
    """Block LDU factors, with V-cycles for the velocity."""

    def __init__(self, velocity: Cycle, pressure: PressureSolver, dtype: np.dtype) -> None:
        self.velocity = velocity
        self.pressure = pressure
        self._split, pressure_size = pressure.sizes
        self._force = WorkArrays((self._split,), dtype)
        self._excess = WorkArrays((pressure_size,), dtype)

    def begin(self, forward: bool, steps: int) -> ChunkSolver:
        """Start a solve over a slab, with the operator or else its transpose."""
        predict = self.velocity.begin(forward, steps)
        correct = self.velocity.begin(forward, steps)
        project = self.pressure.begin(forward, steps)
        split = self._split

        def solve(chunk: int, b: Array, x: Array) -> None:
            force = self._force[b.shape[1]]
            excess = self._excess[b.shape[1]]
            predict(chunk, b[:split], x[:split])
            self.pressure.divergence.apply(x[:split], excess)
            vectors.combine(1.0, excess, -1.0, b[split:], excess)
            project(chunk, excess, x[split:])
            self.pressure.gradient.apply(x[split:], force, -1.0, b[:split])
            correct(chunk, force, x[:split])

        return solve
