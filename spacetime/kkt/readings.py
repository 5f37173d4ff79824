"""A sensor term on a rank's steps. A reading between two steps couples them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import unpack
from spacetime.kkt.blocks import Sampled
from spacetime.kkt.record import Field
from spacetime.kkt.state import StateOperator
from spacetime.model.term import SensorTerm
from spacetime.parallel.partition import Partition


class Readings:
    """The term is ``weight / 2`` times the squared norm of ``sample(y) + offset``."""

    def __init__(
        self, term: SensorTerm, state: StateOperator, partition: Partition, scale: float
    ) -> None:
        """The objective is divided by ``scale``."""
        self.term = term
        self.weight = term.weight / len(term.values) / scale
        self._state = state
        self._partition = partition
        self.sensors = term.sensors[:, state.equation.own_free]
        self.in_time = self._interpolation(partition.owned)
        self.from_initial = self._interpolation(range(-1, 0)) @ term.sensors

    def _interpolation(self, steps: range) -> Matrix:
        """From the values of each sensor in some steps, step by step, to the readings."""
        term = self.term
        below = np.floor(term.steps).astype(int)
        neighbours = np.r_[below, below + 1]
        shares = np.r_[below + 1 - term.steps, term.steps - below]
        readings = np.tile(np.arange(len(below)), 2)
        if self._state.grid.is_periodic:
            neighbours %= self._state.grid.steps
        is_kept = (neighbours >= steps.start) & (neighbours < steps.stop) & (shares > 0)
        columns = (neighbours - steps.start) * len(term.points) + term.sensor[readings]
        entries = shares[is_kept], (readings[is_kept], columns[is_kept])
        return sp.csr_matrix(entries, (len(below), len(steps) * len(term.points)))

    def sample(self, y: Field) -> Array:
        """What the free dofs of a field add to each reading. Collective."""
        at_sensors = np.array([self.sensors @ chunk for chunk in y])
        by_step = unpack(at_sensors, len(self._partition.owned))
        return self._partition.everyone.sum(self.in_time @ by_step.ravel())

    def misses(self, y: Field, change: Array) -> Array:
        """The state less each reading, if controls ``change`` the initial state. Collective."""
        return self.sample(y) + self.offset + self.from_initial @ change

    def matrix(self) -> Matrix:
        """That of ``sample``, for a state that is ordered by step."""
        return self.in_time @ sp.kron(sp.identity(len(self._partition.owned)), self.sensors)

    def spreader(self, misses: Array) -> Callable[[int], Array]:
        """The transpose of ``sample``, as a function of the chunk."""
        by_step = (self.in_time.T @ misses).reshape(len(self._partition.owned), -1)
        packed = self._state.pack(by_step)
        return lambda chunk: self.sensors.T @ packed[chunk]

    def spread(self, misses: Array) -> Array:
        """The same as a field."""
        chunks = range(len(self._state.grid.chunks(self._partition.owned)))
        return np.array([*map(self.spreader(misses), chunks)])

    @cached_property
    def offset(self) -> Array:
        """The misses of a state that is zero but for its initial and Dirichlet values."""
        model = self._state.model
        equation = model.equation
        misses = np.zeros(len(self.term.values))
        if equation.fixed_values:
            sensors = self.term.sensors[:, equation.fixed]
            times = model.grid.state_times(np.array(self._partition.owned))
            misses += self.in_time @ (sensors @ equation.fixed_values(times)).T.ravel()
        misses = self._partition.comm.sum(misses)
        return misses + self.from_initial @ model.at(model.initial, 0.0) - self.term.values

    @cached_property
    def lumped(self) -> Sampled:
        """The second derivative with each reading split between its two steps, an upper bound."""
        wide = self._partition.widened(self._partition.owned)
        weights = np.ravel(self._interpolation(wide).sum(axis=0)).reshape(len(wide), -1)
        return Sampled(self._state, self.sensors, self.weight * weights, wide.start)
