"""An approximate solver for the time-dependent Stokes operator on a slab."""

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array
from spacetime.backends.interface import ChunkSolver, Cycle
from spacetime.kernels import vectors
from spacetime.kernels.lanes import LANES, zeros
from spacetime.kernels.matrices import BatchedSteps
from spacetime.kernels.steps import StepMatrices
from spacetime.kkt.system import KKTSystem

# The viscous Schur complement lies below the mass matrix; this centres it.
_VISCOUS_WEIGHT = 1.4


class PressureSolver:
    """The inverse pressure Schur complement after Cahouet and Chabard (1988), in space-time.

    It is (time derivative + shift) · Laplacian⁻¹ + viscosity · mass⁻¹, over s².
    """

    def __init__(self, system: KKTSystem, shift: float, dtype: np.dtype) -> None:
        flow, grid, s = system.equation.flow, system.grid, system.scale
        assert flow is not None and system.constraint is not None
        backend, velocities = system.backend, system.field_layout
        self._layout = layout = system.pressure_layout
        self.sizes = velocities.count, (size := layout.count)
        self._volumes = (
            (flow.volumes / flow.volumes.sum())[layout.own].astype(dtype) if flow.enclosed else None
        )
        laplacian = flow.laplacian
        if flow.enclosed:  # the constant is projected out, so any small shift will do
            laplacian = (laplacian + sp.diags(flow.volumes / system.equation.extent**2)).tocsr()
        steady = StepMatrices([laplacian], [0 * laplacian], symmetric=True)
        self._multigrid = backend.pressure_cycle(steady, dtype, layout)
        self._mass = backend.mass_solver(flow.mass_over_viscosity, dtype, 0.1, layout)
        self.laplacian = backend.product(laplacian, dtype, layout, layout)
        divergence = s * system.constraint[system.field_size :, : system.field_size]
        self.divergence = backend.product(divergence, dtype, layout, velocities)
        self.gradient = backend.transposed_product(divergence, dtype, layout, velocities)

        def in_time(now: float, before: float) -> BatchedSteps:
            identity = sp.identity(size, format="csr")
            return BatchedSteps(StepMatrices([now * identity], [before * identity]), dtype)

        inertia, theta = grid.rate / s, grid.theta
        self._inertial = in_time(inertia + shift / s**2 + flow.reaction / s, inertia)
        self._viscous = in_time(_VISCOUS_WEIGHT * theta / s, _VISCOUS_WEIGHT * (theta - 1) / s)
        self._given, self._work = zeros((2, size, LANES), dtype)

    def _balanced(self, b: Array) -> Array:
        if self._volumes is None:
            return b
        return np.subtract(
            b,
            np.outer(self._volumes, self._layout.sum(np.einsum("il->l", b)).astype(b.dtype)),
            out=self._given,
        )

    def _centre(self, x: Array) -> None:
        if self._volumes is not None:
            x -= self._layout.sum(self._volumes @ x)

    def solve_laplacian(self, b: Array, x: Array) -> None:
        self._multigrid.begin(True, LANES)(0, self._balanced(b), x)
        self._centre(x)

    def begin(self, forward: bool, steps: int) -> ChunkSolver:
        inertial, viscous = (
            term if forward else term.reversed() for term in (self._inertial, self._viscous)
        )
        carries = inertial.new_carry(), viscous.new_carry()

        def solve(chunk: int, b: Array, x: Array) -> None:
            b = self._balanced(b)
            self._multigrid.begin(True, min(steps - chunk * LANES, LANES))(0, b, self._work)
            inertial.apply(0, carries[0], self._work, x)
            self._mass.apply(b, self._work)
            viscous.apply(0, carries[1], self._work, x, base=x)
            self._centre(x)

        return solve


class StokesSolver:
    """Block LDU factors, with V-cycles for the velocity."""

    def __init__(self, velocity: Cycle, pressure: PressureSolver, dtype: np.dtype) -> None:
        self.velocity, self.pressure = velocity, pressure
        self._split, pressure_size = pressure.sizes
        self._force = zeros((self._split, LANES), dtype)
        self._excess = zeros((pressure_size, LANES), dtype)

    def begin(self, forward: bool, steps: int) -> ChunkSolver:
        predict, correct = self.velocity.begin(forward, steps), self.velocity.begin(forward, steps)
        project, split = self.pressure.begin(forward, steps), self._split

        def solve(chunk: int, b: Array, x: Array) -> None:
            predict(chunk, b[:split], x[:split])
            self.pressure.divergence.apply(x[:split], self._excess)
            vectors.combine(1.0, self._excess, -1.0, b[split:], self._excess)
            project(chunk, self._excess, x[split:])
            self.pressure.gradient.apply(x[split:], self._force, -1.0, b[:split])
            correct(chunk, self._force, x[:split])

        return solve
