"""The factored block preconditioner of a slab, for ``slab_solver = "once"``.

Substituting q = h - feedback · y leaves a saddle point matrix with H off the diagonal and a
remainder on it. Without the remainder it is solved by one cycle for Hᵀ and one for H. For full
observation and distributed control this is the PRESB preconditioner (Axelsson, Farouq and
Neytcheva, 2016), with spectrum in [1/2, 1]. It is symmetric and indefinite.
"""

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels import vectors
from spacetime.kernels.lanes import clear_padding
from spacetime.kernels.steps import Cycle, in_time_order
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.halo import Piece
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.matching import Matching
from spacetime.preconditioners.relay import RelayedSweeps


class FactoredPreconditioner:
    """The preconditioner on a run of steps, given a solver for H there."""

    def __init__(
        self, system: KKTSystem, steps: range, dtype: np.dtype, matching: Matching, H: Cycle
    ) -> None:
        state = system.state
        self._steps = steps
        self._H = H
        self._by_control = matching.by_control
        self._sign = 1.0 if matching.by_control else -1.0
        self._feedback = -self._sign * state.in_lanes(matching.feedback, steps, dtype)
        self._diagonal = (system.G if matching.by_control else system.Q)(steps, dtype)
        self._given = state.scratch("given", dtype)
        self._solved = state.scratch("solved", dtype)
        shares = matching.shares(steps)
        self._shares = None if shares is None else state.pack(shares[:, state.layout.own], dtype)

    def _fed_back(self, chunk: int, values: Array) -> Array:
        return values if self._shares is None else values * self._shares[chunk]

    def solve(self, r: Array, z: Array) -> int:
        """z may be r. Returns the block applications: one."""
        first, second = (0, 1) if self._by_control else (1, 0)
        forward = not self._by_control
        given = self._given
        cycle = self._H.begin(forward, len(self._steps))
        for chunk in in_time_order(r.shape[1], forward):
            other = self._fed_back(chunk, r[second, chunk])
            vectors.combine(1.0, r[first, chunk], self._feedback[chunk], other, given)
            cycle(chunk, given, z[first, chunk])
        cycle = self._H.begin(not forward, len(self._steps))
        for chunk in in_time_order(r.shape[1], not forward):
            h = z[first, chunk]
            self._diagonal(chunk, h, given, self._sign, r[second, chunk])
            cycle(chunk, given, self._solved)
            other = self._fed_back(chunk, self._solved)
            vectors.combine(1.0, h, self._feedback[chunk], other, z[second, chunk])
            h[...] = self._solved
        clear_padding(z, len(self._steps))
        return 1


class RelayedPreconditioner:
    """The same over all slabs at once, for a matching by the control and without nodal shares."""

    def __init__(
        self,
        system: KKTSystem,
        partition: Partition,
        dtype: np.dtype,
        matching: Matching,
        sweeps: RelayedSweeps,
    ) -> None:
        state = system.state
        slabs = partition.local_cores
        self._partition = partition
        self._sweeps = sweeps
        self._feedback = [-state.in_lanes(matching.feedback, steps, dtype) for steps in slabs]
        self._gains = [system.G(steps, dtype) for steps in slabs]
        self._given = state.scratch("given", dtype)
        # A rank's only slab works in place. Several do not start on a chunk each.
        self._pieces = [Piece(s, state.fields(s, dtype)) for s in slabs if len(slabs) > 1]
        self.busiest: list[int] = []  # block applications, for each call

    def _solve(self, r: list[Array], z: list[Array]) -> None:
        def load(slab: int, chunk: int) -> Array:
            first, second = r[slab][:, chunk]
            vectors.combine(1.0, first, self._feedback[slab][chunk], second, self._given)
            return self._given

        def take(slab: int, chunk: int, state: Array) -> None:
            h, adjoint = z[slab][:, chunk]
            vectors.combine(1.0, h, self._feedback[slab][chunk], state, adjoint)
            h[...] = state

        self._sweeps.backward(load, [part[0] for part in z])
        for gain, given, part in zip(self._gains, r, z, strict=True):
            for chunk, h in enumerate(part[0]):
                gain(chunk, h, part[1, chunk], 1.0, given[1, chunk])
        self._sweeps.forward([part[1] for part in z], take)

    def apply(self, r: Array, z: Array) -> None:
        """Set z, which may be r, to the preconditioned r. Collective."""
        self.busiest.append(1)
        owned = self._partition.owned
        for piece in self._pieces:
            clear_padding(piece.values, len(piece.steps))
            Piece(owned, r).copy_to(piece, add=False)
        parts = [piece.values for piece in self._pieces]
        self._solve(parts or [r], parts or [z])
        for piece in self._pieces:
            piece.copy_to(Piece(owned, z), add=False)
        clear_padding(z, len(owned))
