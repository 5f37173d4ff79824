"""How the step before a slab enters a V-cycle over it.

As a load on the first step alone, it comes out with the cycle's error, and the solution jumps
between the slabs. Where the steps are so short that the mass matrix dominates, a jump weighs far
more than the same error spread over time. There the cycle starts from a guess: the step before the
slab, fading as the diagonal of H says.
"""

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import pack, step_view
from spacetime.kkt.state import StateOperator

_SHORT_STEPS = 0.5  # the least share of a dof's value that its next step keeps
_STIFFEST = 0.1  # the quantile of the dofs that sets this share
_FADED = 0.05


def fading(state: StateOperator, shift: Matrix | None) -> float:
    """The factor by which the guess falls in each step, or 0 where no guess pays. Collective."""
    if shift is None or state.varies or state.equation.flow:
        return 0.0
    own = state.layout.own
    kept = state.before(0).diagonal()[own] / (state.now(0) + shift).diagonal()[own]
    factor = -state.layout.max(-np.quantile(kept, _STIFFEST) if len(kept) else -1)
    return factor if _SHORT_STEPS <= factor < 1 else 0.0


class Inflow:
    """The entry to a slab that is not the first. A guess needs the matrix ``now`` of H."""

    def __init__(
        self, state: StateOperator, steps: range, now: Matrix | None, factor: float, dtype: np.dtype
    ) -> None:
        self._layout = state.layout
        self._before = state.before(steps.start - 1)
        self._now = self._before if now is None else now
        guess = factor ** np.arange(1.0, len(steps) + 1)
        guess[guess < _FADED] = 0
        reach = np.count_nonzero(guess) + 1 if guess.any() else 0
        # [chunk, (guess of the step before, of the step), lane]
        self._weights = pack(np.column_stack([np.r_[1, guess[:-1]], guess])[:reach], dtype)

    def _times(self, matrix: Matrix, values: Array) -> Array:
        return self._layout.multiply(matrix, values).astype(values.dtype)

    def load(self, inflow: Array, loads: Array) -> None:
        """Add what the inflow gives to the slab's loads, less H times the guess."""
        pushed = self._times(self._before, inflow)
        if not len(self._weights):
            step_view(loads, 0)[...] += pushed
            return
        images = np.column_stack([pushed, -self._times(self._now, inflow)])
        for b, weights in zip(loads, self._weights, strict=False):
            b += images @ weights

    def add_guess(self, inflow: Array, chunk: int, x: Array) -> None:
        """Add the guess to a chunk of the cycle's solution."""
        if chunk < len(self._weights):
            x += np.outer(inflow, self._weights[chunk, 1])

    def add_guess_transposed(self, b: Array, chunk: int, pull: Array) -> None:
        """Add to the pull the transpose of ``add_guess``, for a chunk of the backward loads."""
        if chunk < len(self._weights):
            pull += b @ self._weights[chunk, 1]

    def load_transposed(self, field: Array, pull: Array) -> None:
        """Add to the pull the transpose of ``load``, for the backward solution."""
        if not len(self._weights):
            pull += self._times(self._before.T, step_view(field, 0).copy())
            return
        pairs = zip(field, self._weights, strict=False)
        earlier, same = np.sum([weights @ x.T for x, weights in pairs], axis=0)
        pull += self._times(self._before.T, earlier) - self._times(self._now.T, same)
