"""The limits on the state over a rank's steps, and what a solution does at them."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array
from spacetime.kernels.lanes import unpack
from spacetime.kkt.blocks import Sampled
from spacetime.kkt.state import StateOperator
from spacetime.model.limit import tightest
from spacetime.parallel.halo import widened_steps
from spacetime.parallel.partition import Partition


class Limits:
    """Limited values are one flat vector: ``[own step, limited own free dof]``, row by row."""

    def __init__(self, state: StateOperator, partition: Partition) -> None:
        self._state = state
        self._partition = partition
        model = state.model
        equation = model.equation
        limited = np.concatenate([np.zeros(0, int), *(limit.dofs for limit in model.limits)])
        (self._rows,) = np.nonzero(np.isin(equation.own_free, limited))
        self._dofs = equation.own_free[self._rows]
        self._times = model.grid.state_times(np.array(partition.owned))
        self._shape = len(self._times), len(self._rows)
        self.lower = self.upper = self.volumes = np.zeros(0)
        if model.limits:
            both = tightest(model.limits, equation.size, self._times)
            self.lower, self.upper = (side[self._dofs].T.ravel() for side in both)
            self.volumes = np.tile(state.volumes[self._rows], len(self._times))

    def values(self, y: Array) -> Array:
        """The limited values of a field."""
        return unpack(y[:, self._rows], self._shape[0]).ravel()

    def add(self, values: Array, out: Array) -> None:
        """The transpose of ``values``, added to a field."""
        out[:, self._rows] += self._state.pack(values.reshape(self._shape))

    def excess(self, y: Array) -> Array:
        """How far each value lies beyond its limits."""
        values = self.values(y)
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0)

    def range(self, y: Array) -> float:
        """The range of a state, which violations are relative to. Collective."""
        state = self._state
        field = unpack(y[:, : state.field_layout.count], self._shape[0])
        extremes = field.max(initial=-np.inf), -field.min(initial=np.inf)
        largest, negated_least = self._partition.everyone.maxima(extremes)
        return float(largest + negated_least) or float(abs(largest)) or 1.0

    def violation(self, y: Array) -> float:
        """The largest excess over the state's range. Collective."""
        if not self._state.model.limits:
            return 0.0
        return self._partition.everyone.max(self.excess(y).max(initial=0)) / self.range(y)

    def barrier(self, weights: Array) -> Sampled:
        """A diagonal second derivative with these entries. Collective."""
        wide, weights = widened_steps(self._partition, weights.reshape(self._shape))
        selection = sp.identity(self._state.layout.count, format="csr")[self._rows]
        return Sampled(self._state, selection, weights, wide.start, is_own=True)

    def report(self, y: Array, closeness: float) -> list[dict[str, Any]]:
        """For each limit: where and when the state is within ``closeness`` of its range of it,
        and the worst violation. Collective.
        """
        values = self.values(y).reshape(self._shape)
        distance = closeness * self.range(y)
        reports = []
        for limit in self._state.model.limits:
            _, own, columns = np.intersect1d(limit.dofs, self._dofs, return_indices=True)
            lower, upper = (side[own].T for side in limit.at(self._times))
            excess = np.maximum(lower - values[:, columns], values[:, columns] - upper)
            steps, nodes = np.nonzero(excess >= -distance)
            places = np.c_[self._times[steps], limit.points[own[nodes]]]
            found = None
            if len(steps):
                worst = np.argmax(excess[steps, nodes])
                extent = places.min(axis=0), places.max(axis=0)
                found = excess[steps, nodes][worst], places[worst], len(steps), *extent
            reports.append(_joined(limit.key, self._partition.everyone.collect(found)))
        return reports


def _joined(key: str, by_rank: list[Any]) -> dict[str, Any]:
    found = [entry for entry in by_rank if entry is not None]
    if not found:
        return {"limit": key, "active": 0, "violation": 0.0}
    excess, worst, *_ = max(found, key=lambda entry: entry[0])
    least = np.min([entry[3] for entry in found], axis=0)
    most = np.max([entry[4] for entry in found], axis=0)
    return {
        "limit": key,
        "active": sum(entry[2] for entry in found),
        "times": [float(least[0]), float(most[0])],
        "lower": least[1:].tolist(),
        "upper": most[1:].tolist(),
        "violation": max(float(excess), 0.0),
        "worst_time": float(worst[0]),
        "worst_point": worst[1:].tolist(),
    }
