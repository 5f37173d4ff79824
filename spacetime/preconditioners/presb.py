"""The factored block preconditioner of a slab, for ``slab_solver = "once"``.

Substituting q = h - feedback · y leaves a saddle point matrix with H off the diagonal and a
remainder on it. Without the remainder it is solved by one V-cycle for Hᵀ and one for H. For full
observation and distributed control this is the PRESB preconditioner (Axelsson, Farouq and
Neytcheva, 2016), with spectrum in [1/2, 1]. It is symmetric, indefinite and free of mass solves.
"""

from spacetime.arrays import Array
from spacetime.kernels import vectors
from spacetime.kernels.lanes import clear_padding, pack
from spacetime.kernels.steps import in_time_order
from spacetime.kkt.gain import lane_weights
from spacetime.kkt.operator import Blocks
from spacetime.preconditioners.matching import Matching
from spacetime.preconditioners.state_solver import StateSolver


class FactoredPreconditioner:
    def __init__(self, blocks: Blocks, steps: range, matching: Matching, H: StateSolver) -> None:
        system, dtype = blocks.system, blocks.dtype
        self._steps, self._H, self._by_control = steps, H, matching.by_control
        sign = -1 if matching.by_control else 1
        self._feedback = sign * lane_weights(matching.feedback, steps, dtype)
        self._G, self._Q = blocks.gain(steps), blocks.batched(system.observed)
        self._state_weights = lane_weights(system.state_weights, steps, dtype)
        self._given, self._h = blocks.scratch("given"), blocks.scratch("solved")
        self._masks = (
            pack(system.inactive_states(steps), bool) if matching.follows_active_set else None
        )

    def _fed_back(self, chunk: int, values: Array) -> Array:
        return values if self._masks is None else values * self._masks[chunk]

    def solve(self, r: Array, z: Array) -> int:
        """z may be r. Returns the block applications: one."""
        first, second = (0, 1) if self._by_control else (1, 0)
        forward, given = not self._by_control, self._given

        cycle = self._H.begin(forward, len(self._steps))
        for chunk in in_time_order(r.shape[1], forward):
            vectors.combine(
                1.0,
                r[first, chunk],
                self._feedback[chunk],
                self._fed_back(chunk, r[second, chunk]),
                given,
            )
            cycle(chunk, given, z[first, chunk])

        cycle = self._H.begin(not forward, len(self._steps))
        for chunk in in_time_order(r.shape[1], not forward):
            h, out = z[first, chunk], z[second, chunk]
            if self._by_control:
                self._G.apply(chunk, h, given, 1.0, r[second, chunk])
            else:
                self._Q.apply(h, given, -self._state_weights[chunk], r[second, chunk])
            cycle(chunk, given, self._h)
            vectors.combine(1.0, h, self._feedback[chunk], self._fed_back(chunk, self._h), out)
            h[...] = self._h
        clear_padding(z, len(self._steps))
        return 1
