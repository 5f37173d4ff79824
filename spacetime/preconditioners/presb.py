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
from spacetime.preconditioners.matching import Matching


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
