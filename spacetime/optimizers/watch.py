"""The few limited dofs that a small programme watches, and their multipliers."""

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels.lanes import unpack
from spacetime.kkt.problem import Problem
from spacetime.kkt.record import Field, Record
from spacetime.optimizers.quadratic import Rows
from spacetime.stepping.march import ByChunk

_MOST_PEAKS = 64  # that one pass adds


class Watch:
    """A dof joins for all steps once a state peaks beyond its limit there. Methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._limits = problem.limits
        self._chunks = range(len(problem.model.grid.chunks(problem.partition.owned)))
        self._chosen = np.zeros(0, int)  # among the limited dofs
        self.multipliers = np.zeros((len(problem.partition.owned), 0))

    @property
    def dofs(self) -> Array:
        """The watched ones among the free dofs."""
        return self._limits.rows[self._chosen]

    def rows(self, y: Field) -> Rows:
        """How far a step from y may change each watched value."""
        steps = len(self.multipliers)
        sides = np.zeros((2, len(self._chunks), len(self._chosen), y.shape[2]))
        for chunk in self._chunks if len(self._chosen) else ():
            sides[:, chunk] = [side[self._chosen] for side in self._limits.in_chunk(chunk)]
            sides[:, chunk] -= y[chunk][self.dofs]
        lower, upper = (unpack(side, steps).ravel() for side in sides)
        return Rows(lower, upper, np.tile(self._problem.state.volumes[self.dofs], steps))

    def _peaks(self, excess: Array) -> Array:
        """The excess ``[limited dof]`` where it is positive and no neighbour has more, else 0."""
        (beyond,) = np.nonzero(excess > 0)
        whole = np.zeros(self._problem.state.size)
        whole[self._limits.rows] = excess
        near = self._problem.state.mass[self._limits.rows[beyond]]
        highest = np.maximum.reduceat(whole[near.indices], near.indptr[:-1])
        peaks = np.zeros_like(excess)
        peaks[beyond] = excess[beyond] * (excess[beyond] >= highest)
        return peaks

    def extend(self, state: ByChunk, tolerance: float) -> bool:
        """Watch the peaks at which a state exceeds the limits by more than the tolerance."""
        if not self._problem.model.limits:
            return False
        peaks = np.zeros(len(self._limits.rows))
        for chunk in self._chunks:
            excess = self._limits.excess_in(chunk, state(chunk)) - tolerance
            excess[self._chosen] = 0
            for column in excess.T[excess.max(axis=0, initial=0) > 0]:
                np.maximum(peaks, self._peaks(column), out=peaks)
        peaks = self._problem.partition.comm.maxima(peaks)
        new = np.argsort(-peaks, kind="stable")[
            : min(np.count_nonzero(peaks), _MOST_PEAKS + len(self._chosen))
        ]
        self._chosen = np.r_[self._chosen, new]
        self.multipliers = np.pad(self.multipliers, [(0, 0), (0, len(new))])
        return bool(len(new))

    def loads(self, chunk: int) -> Array:
        """The multipliers in one chunk of a field."""
        state = self._problem.state
        loads = state.field(range(1))[0]
        loads[self.dofs] = state.pack(self.multipliers[chunk * loads.shape[1] :][: loads.shape[1]])[
            0
        ]
        return loads

    def field(self) -> Record:
        """The same in all chunks."""
        field = self._problem.state.record(self._problem.partition.owned)
        for chunk in self._chunks if self.multipliers.any() else ():
            field[chunk] = self.loads(chunk)
        return field
