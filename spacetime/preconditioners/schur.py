"""The slab solver of Barker and Stoll: MINRES with a block diagonal preconditioner.

The state block is a Chebyshev mass solve, and the Schur complement is approximated by
H M⁻¹ Hᵀ with a V-cycle for each factor. For a flow the pressures get the commutator blocks of
Pearson (2015).
"""

from collections.abc import Callable

import numpy as np

from spacetime.arrays import Array
from spacetime.backends.interface import ChunkSolver, MassSolver, Product
from spacetime.kernels import vectors
from spacetime.kernels.lanes import clear_padding
from spacetime.kernels.steps import in_time_order
from spacetime.kkt.gain import lane_weights
from spacetime.kkt.operator import Blocks, SlabOperator
from spacetime.krylov.base import LinearSystem, Workspace
from spacetime.krylov.minres import minres
from spacetime.parallel.communicator import Communicator
from spacetime.preconditioners.state_solver import StateSolver
from spacetime.preconditioners.stokes import StokesSolver

MASS_ACCURACY = 0.2
INNER_RTOL = 1e-3  # at 1e-2, QMR stalls on many slabs of diffusive DG problems
INNER_ITERATIONS = 300


class SchurPreconditioner:
    """Symmetric and positive definite."""

    def __init__(self, blocks: Blocks, steps: range, H: StateSolver) -> None:
        system, dtype, layout = blocks.system, blocks.dtype, blocks.system.field_layout
        self._steps, self._H, self._size, self._scale = steps, H, layout.count, system.scale

        def mass_operators() -> tuple[Product, MassSolver]:
            backend, mass = system.backend, system.mass[: layout.size, : layout.size]
            solver = backend.mass_solver(mass, dtype, MASS_ACCURACY, layout)
            return backend.product(mass, dtype, layout, layout), solver

        self._mass, self._mass_solver = blocks.shared("mass solver", mass_operators)
        # Steps that the objective does not see still need a positive weight.
        weights = np.maximum(system.state_weights, 0.0 if system.problem.weight else 1.0)
        # Weighting by the least size of H balances the errors of state and adjoint at large β.
        weights = weights * (1 + system.slowest_decay(len(steps)))
        self._weights = lane_weights(weights, steps, dtype)
        self._inverse_weights = lane_weights(1 / weights, steps, dtype)
        self._work = blocks.scratch("given")

    def _sandwich(
        self, begin: Callable[[bool, int], ChunkSolver], middle: Product, scales: Array, r: Array,
        z: Array,
    ) -> None:  # fmt: skip
        """z = Sᵀ · scales · middle · S r, for the solver S."""
        work, solve = self._work[: r.shape[1]], begin(True, len(self._steps))
        for chunk in range(len(r)):
            solve(chunk, r[chunk], work)
            middle.apply(work, z[chunk], scales[chunk])
        solve = begin(False, len(self._steps))
        for chunk in in_time_order(len(r), forward=False):
            work[...] = z[chunk]
            solve(chunk, work, z[chunk])

    def apply(self, r: Array, z: Array) -> None:
        size, H = self._size, self._H
        for given, out, weights in zip(
            r[0, :, :size], z[0, :, :size], self._inverse_weights, strict=True
        ):
            self._mass_solver.apply(given, out)
            vectors.combine(weights, out, 0.0, out, out)
        cycles = H.velocity if isinstance(H, StokesSolver) else H
        self._sandwich(cycles.begin, self._mass, self._weights, r[1, :, :size], z[1, :, :size])
        if isinstance(H, StokesSolver):
            pressure, scales = H.pressure, self._scale**2 * self._inverse_weights
            self._sandwich(
                pressure.begin, pressure.laplacian, scales, r[0, :, size:], z[0, :, size:]
            )
            for given, out, weights in zip(
                r[1, :, size:], z[1, :, size:], self._weights, strict=True
            ):
                pressure.solve_laplacian(given, out)
                vectors.combine(weights / self._scale**2, out, 0.0, out, out)
        clear_padding(z, len(self._steps))


class SlabMinres:
    def __init__(self, blocks: Blocks, steps: range, H: StateSolver) -> None:
        operator, preconditioner = (
            SlabOperator(blocks, steps),
            SchurPreconditioner(blocks, steps, H),
        )
        self._system = LinearSystem(
            operator.apply, preconditioner.apply, blocks.system.layout.comm or Communicator.alone()
        )
        self._work = blocks.shared("minres", Workspace)

    def solve(self, r: Array, z: Array) -> int:
        """z may be r. Returns the block applications."""
        return minres(self._system, r, z, INNER_RTOL, INNER_ITERATIONS, self._work)
