"""A coarse level for transport: the full mesh on a few long time steps.

A wind carries rough features across a slab, which smooth modes cannot represent. Every rank
holds this level whole, so its number of steps is bounded.
"""

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Time
from spacetime.kernels import vectors
from spacetime.kernels.lanes import LANES, chunk_count
from spacetime.kkt.blocks import Weighted
from spacetime.kkt.operator import KKTOperator
from spacetime.kkt.state import StateOperator
from spacetime.kkt.system import KKTSystem
from spacetime.krylov.base import Operator, Workspace
from spacetime.model.model import Model
from spacetime.model.time_grid import TimeGrid
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.matching import Matching
from spacetime.preconditioners.presb import FactoredPreconditioner
from spacetime.stepping.state_solver import StateSolvers


def _interpolation(steps: int, long_steps: int, owned: range) -> Array:
    """``[long chunk, chunk, long lane, lane]``: linear between the middles of the long steps."""
    places = np.clip((np.array(owned) + 0.5) * long_steps / steps - 0.5, 0, long_steps - 1)
    shares = np.maximum(1 - np.abs(places - np.arange(long_steps)[:, None]), 0)
    padded = np.zeros((chunk_count(long_steps) * LANES, chunk_count(len(owned)) * LANES))
    padded[:long_steps, : len(owned)] = shares
    return padded.reshape(-1, LANES, padded.shape[1] // LANES, LANES).swapaxes(1, 2)


class LongStepLevel:
    """For full observation and distributed control, whose blocks are mass matrices."""

    def __init__(
        self, operator: KKTOperator, partition: Partition, count: int, dtype: np.dtype
    ) -> None:
        fine = operator.system.state
        grid = TimeGrid(Time(end=fine.grid.end, steps=count))
        state = StateOperator(Model(fine.equation, grid), fine.backend, fine.s)
        mass = Weighted(state, state.mass, np.ones(count))
        matching = Matching(True, np.ones(count), state.mass)
        H = StateSolvers(state, dtype, False, state.mass).on(range(count))
        system = KKTSystem(state, [mass], [mass])
        self._solver = FactoredPreconditioner(system, range(count), dtype, matching, H)
        self._values = state.fields(range(count), dtype)
        self._operator = operator
        self._comm = partition.comm
        self._work = Workspace()
        shares = _interpolation(partition.steps, count, partition.owned)
        shares *= np.sqrt(count / partition.steps)
        self._transfers = [
            (long, short, np.ascontiguousarray(shares[long, short], operator.dtype))
            for long, short in np.argwhere(shares.any(axis=(2, 3)))
        ]

    def _add_correction(self, r: Array, z: Array) -> None:
        values = self._values
        values.fill(0)
        for long, short, shares in self._transfers:
            values[:, long] += r[:, short] @ shares.T
        self._comm.add_up(values)
        self._solver.solve(values, values)
        for long, short, shares in self._transfers:
            z[:, short] += values[:, long] @ shares

    def around(self, slabs: Operator) -> Operator:
        """Before and after the slabs, which keeps the preconditioner symmetric."""

        def apply(r: Array, z: Array) -> None:
            rest = self._work.vector(0, r)
            step = self._work.vector(1, r)
            z.fill(0)
            self._add_correction(r, z)
            self._operator.residual(r, z, 1.0, rest)
            slabs(rest, step)
            vectors.combine(1.0, z, 1.0, step, z)
            self._operator.residual(r, z, 1.0, rest)
            self._add_correction(rest, z)

        return apply
