"""Rough features that outlive the tail of a slab, carried on long steps of the full mesh.

A long step stands for about a chunk of steps. It takes their mean load, or the last step of a tail,
which is known more exactly. One V-cycle over the last 16 long steps gives what a slab's own tail
misses. A slab thus hears from at most 16 before it, however many there are.
"""

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import LANES, pack
from spacetime.kernels.steps import StepMatrices
from spacetime.kkt.state import StateOperator
from spacetime.parallel.partition import common, even_split
from spacetime.preconditioners.modal_carry import ModalCarry
from spacetime.preconditioners.relay import Slabs, tail_of

_THETA = 0.7  # nearer to the exponential than backward Euler, and damps the stiff modes still


def _long_step(state: StateOperator, step: int, shift: Matrix, length: float) -> StepMatrices:
    """The θ-scheme for ``length`` steps in one, with the coefficients of one step."""
    before = state.before(step)
    stiffness = state.now(step) - before
    inertia = (before + (1 - state.grid.theta) * stiffness) / length
    stiffness += shift
    now = inertia + _THETA * stiffness
    return StepMatrices([now], [now - stiffness], symmetric=state.symmetric)


class LongStepCarry:
    """What the tails miss of each slab's last step. ``smooth`` modes have their own carry."""

    def __init__(
        self,
        state: StateOperator,
        slabs: Slabs,
        shift: Matrix,
        smooth: ModalCarry | None,
        dtype: np.dtype,
    ) -> None:
        self._slabs = slabs
        self._smooth = smooth
        self._layout = state.layout
        mean = state.grid.steps / slabs.count
        self._in_slab = int(np.clip(round(mean / LANES), 1, LANES))  # long steps
        self._length = mean / self._in_slab
        starts = [steps.start * state.varies for steps in slabs.steps]
        matrices = {step: _long_step(state, step, shift, self._length) for step in set(starts)}
        cycles = {
            step: state.backend.state_cycle(H, dtype, state.layout) for step, H in matrices.items()
        }
        self._cycles = [cycles[step] for step in starts]
        self._entering = [matrices[step].before[0] for step in starts]
        self._shares = [self._shares_of(steps, dtype) for steps in slabs.steps]
        self._given = state.scratch("given", dtype)
        self._solved = state.scratch("solved", dtype)
        self._heard = LANES - self._in_slab  # the long steps before a slab
        # A row for each long step that is heard here, and then for each of this rank's own.
        own = self._in_slab * len(slabs.numbers)
        self._loads = np.zeros((self._heard + own, state.layout.count), dtype)
        self._later, self._earlier = self._links()

    def _shares_of(self, steps: range, dtype: np.dtype) -> Array:
        """``[chunk, long step of the slab, lane]``, for the chunks before the tail."""
        long = np.arange(len(steps)) * self._in_slab // len(steps)
        by_step = (long[:, None] == np.arange(self._in_slab)) / self._length
        return pack(by_step, dtype)[: tail_of(steps).start]

    def _links(self) -> tuple[list[tuple[int, Array]], list[tuple[int, Array]]]:
        """The rows of the loads that later ranks need, and those that earlier ranks have."""
        comm = self._slabs.comm
        owned = [
            range(numbers.start * self._in_slab, numbers.stop * self._in_slab)
            for numbers in even_split(self._slabs.count, comm.size)
        ]
        heard = [range(steps.start - self._heard, steps.start) for steps in owned]
        first = heard[comm.rank].start

        def rows(own: range, others: list[range]) -> list[tuple[int, Array]]:
            return [
                (rank, self._loads[shared.start - first : shared.stop - first])
                for rank, other in enumerate(others)
                if (shared := common(own, other))
            ]

        return rows(owned[comm.rank], heard), rows(heard[comm.rank], owned)

    def _window(self, slab: int) -> Array:
        """The loads of the 16 long steps that end with an own slab."""
        return self._loads[slab * self._in_slab :][:LANES]

    def missed(self, loads: list[Array], tails: list[Array]) -> list[Array]:
        """What the last steps lack, from the slabs' loads and the last steps of their tails."""
        self._loads.fill(0)
        for slab, tail in enumerate(self._slabs.passed(tails, forward=True)):
            own = self._window(slab)[self._heard :]
            own[0] = self._layout.multiply(self._entering[slab], tail)
            for b, shares in zip(loads[slab], self._shares[slab], strict=False):
                own += shares @ b.T
        self._slabs.comm.exchange(self._later, self._earlier)
        lasts = []
        for slab, cycle in enumerate(self._cycles):
            self._given[...] = self._window(slab).T
            cycle.begin(True, LANES)(0, self._given, self._solved)
            lasts.append(self._solved[:, -1].copy())
        if self._smooth is None:
            return lasts
        pairs = zip(lasts, self._smooth.missed(loads, tails), strict=True)
        return [self._smooth.outside(last) + smooth for last, smooth in pairs]

    def add_transposed(self, pulls: list[Array], fields: list[Array]) -> list[Array]:
        """Add the transpose of ``missed`` to the fields. Returns the pulls on the tails."""
        if self._smooth:
            self._smooth.add_transposed(pulls, fields)
        self._loads.fill(0)
        for slab, (cycle, pull) in enumerate(zip(self._cycles, pulls, strict=True)):
            self._given.fill(0)
            self._given[:, -1] = self._smooth.outside(pull, True) if self._smooth else pull
            cycle.begin(False, LANES)(0, self._given, self._solved)
            self._window(slab)[...] += self._solved.T
        returned = [(rank, np.empty_like(rows)) for rank, rows in self._later]
        self._slabs.comm.exchange(self._earlier, returned)
        for (_, rows), (_, more) in zip(self._later, returned, strict=True):
            rows += more
        entering = []
        for slab, field in enumerate(fields):
            own = self._window(slab)[self._heard :]
            entering.append(self._layout.multiply(self._entering[slab].T, own[0]).astype(own.dtype))
            for x, shares in zip(field, self._shares[slab], strict=False):
                x += own.T @ shares
        passed = self._slabs.passed(entering, forward=False)
        return [pull + more for pull, more in zip(pulls, passed, strict=True)]
