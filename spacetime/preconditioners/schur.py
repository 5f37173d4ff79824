"""The slab solver of Barker and Stoll: MINRES with a block diagonal preconditioner.

The state block is an approximate mass solve, and the Schur complement is approximated by
H M⁻¹ Hᵀ with a V-cycle for each factor. For a flow the pressures get the commutator blocks of
Pearson (2015).
"""

import numpy as np

from spacetime.arrays import Array
from spacetime.backends.interface import MassSolver, Product
from spacetime.kernels import vectors
from spacetime.kernels.lanes import clear_padding
from spacetime.kernels.steps import Cycle, in_time_order
from spacetime.kkt.blocks import Weighted
from spacetime.kkt.operator import SlabOperator
from spacetime.kkt.system import KKTSystem
from spacetime.krylov.base import LinearSystem, Workspace
from spacetime.krylov.minres import minres
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.pulse import Pulse
from spacetime.stepping.imposed import ImposedCycle
from spacetime.stepping.stokes import StokesSolver

MASS_ACCURACY = 0.2
INNER_ITERATIONS = 300


def _step_weights(system: KKTSystem) -> Array:
    """Those of the first term. Steps that it does not see still need a positive one."""
    first = next((block for block in system.observations if isinstance(block, Weighted)), None)
    weights = first.weights if first else np.zeros(system.state.grid.steps)
    return weights / np.median(weights) if weights.all() else np.maximum(weights, 1.0)


class SchurPreconditioner:
    """Symmetric and positive definite. H must be a multigrid cycle for a flow."""

    def __init__(self, system: KKTSystem, steps: range, dtype: np.dtype, H: Cycle) -> None:
        state = system.state
        layout = state.field_layout
        self._steps = steps
        self._H = H.inner if isinstance(H, ImposedCycle) and state.equation.flow else H
        self._size = layout.count
        self._s = state.s

        def mass_operators() -> tuple[Product, MassSolver]:
            mass = state.mass[: layout.size, : layout.size]
            solver = state.backend.mass_solver(mass, dtype, MASS_ACCURACY, layout)
            return state.backend.product(mass, dtype, layout, layout), solver

        self._mass, self._mass_solver = state.shared(("mass", dtype), mass_operators, lasting=True)
        # Weighting by the least size of H balances the errors of state and adjoint at large β.
        weights = _step_weights(system) * (1 + state.slowest_decay(len(steps)))
        self._weights = state.in_lanes(weights, steps, dtype)
        self._inverse_weights = state.in_lanes(1 / weights, steps, dtype)
        self._work = state.scratch("given", dtype)

    def _sandwich(self, S: Cycle, middle: Product, scales: Array, r: Array, z: Array) -> None:
        """z = Sᵀ · scales · middle · S r."""
        work = self._work[: r.shape[1]]
        solve = S.begin(True, len(self._steps))
        for chunk in range(len(r)):
            solve(chunk, r[chunk], work)
            middle.apply(work, z[chunk], scales[chunk])
        solve = S.begin(False, len(self._steps))
        for chunk in in_time_order(len(r), forward=False):
            work[...] = z[chunk]
            solve(chunk, work, z[chunk])

    def apply(self, r: Array, z: Array) -> None:
        """Set z to the preconditioned r."""
        size = self._size
        H = self._H
        for chunk, weights in enumerate(self._inverse_weights):
            out = z[0, chunk, :size]
            self._mass_solver.apply(r[0, chunk, :size], out)
            vectors.combine(weights, out, 0.0, out, out)
        velocity = H.velocity if isinstance(H, StokesSolver) else H
        self._sandwich(velocity, self._mass, self._weights, r[1, :, :size], z[1, :, :size])
        if isinstance(H, StokesSolver):
            pressure = H.pressure
            scales = self._s**2 * self._inverse_weights
            self._sandwich(pressure, pressure.laplacian, scales, r[0, :, size:], z[0, :, size:])
            for chunk, weights in enumerate(self._weights):
                out = z[1, chunk, size:]
                pressure.solve_laplacian(r[1, chunk, size:], out)
                vectors.combine(weights / self._s**2, out, 0.0, out, out)
        clear_padding(z, len(self._steps))


class SlabIteration:
    """A slab's system, solved by MINRES. ``failures`` counts the solves that fell short."""

    def __init__(
        self, system: KKTSystem, steps: range, dtype: np.dtype, H: Cycle, pulse: Pulse, rtol: float
    ) -> None:
        self._rtol = rtol
        operator = SlabOperator(system, steps, dtype)
        preconditioner = SchurPreconditioner(system, steps, dtype, H)
        comm = system.state.layout.comm or Communicator.alone()

        def precondition(r: Array, z: Array) -> None:
            if comm.max(pulse.is_stopping()):
                z.fill(0)  # which ends MINRES, so that the outer iteration can stop
            else:
                preconditioner.apply(r, z)

        self._system = LinearSystem(operator.apply, precondition, comm)
        self._work = system.state.shared(("minres", dtype), Workspace)
        self.failures = 0

    def solve(self, r: Array, z: Array) -> int:
        """z may be r. Returns the block applications."""
        count, converged = minres(self._system, r, z, self._rtol, INNER_ITERATIONS, self._work)
        self.failures += not converged
        return count
