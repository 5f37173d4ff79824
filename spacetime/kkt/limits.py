"""The limits on the state over a rank's steps, and what a solution does at them."""

from collections.abc import Iterator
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

    def _extremes(self, y: Array) -> Array:
        field = unpack(y[:, : self._state.field_layout.count], self._shape[0])
        return np.array([field.max(initial=-np.inf), -field.min(initial=np.inf)])

    def range(self, y: Array) -> float:
        """The range of a state, which violations are relative to. Collective."""
        largest, negated_least = self._partition.everyone.maxima(self._extremes(y))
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
        limits = self._state.model.limits
        if not limits:
            return []
        by_rank = self._partition.everyone.collect(self._found(y, closeness * self.range(y)))
        found = [entries for own in by_rank for entries in own]
        return [_joined(limit.key, [f[k] for f in found]) for k, limit in enumerate(limits)]

    def _found(self, y: Array, distance: float) -> list[list[Any]]:
        """For each state and each limit: the worst excess, its place, a count and the extent."""
        values = self.values(y).reshape(self._shape)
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
            reports.append(found)
        return [reports]


class EnsembleLimits(Limits):
    """The limits hold for every sample. Their values stand one sample after another."""

    def __init__(self, state: StateOperator, partition: Partition, members: list[Limits]) -> None:
        self._state = state
        self._partition = partition
        self._members = members
        self.lower = np.concatenate([member.lower for member in members])
        self.upper = np.concatenate([member.upper for member in members])
        self.volumes = np.concatenate([member.volumes for member in members])

    def _each(self, *arrays: Array) -> Iterator[tuple[Any, ...]]:
        return zip(self._members, *(np.split(a, len(self._members)) for a in arrays), strict=True)

    def values(self, y: Array) -> Array:
        """The limited values of all own samples."""
        return np.concatenate([member.values(part) for member, part in self._each(y)])

    def add(self, values: Array, out: Array) -> None:
        """The transpose of ``values``, added to a field."""
        for member, part, field in self._each(values, out):
            member.add(part, field)

    def _extremes(self, y: Array) -> Array:
        return np.max([member._extremes(part) for member, part in self._each(y)], axis=0)

    def _found(self, y: Array, distance: float) -> list[list[Any]]:
        return [member._found(part, distance)[0] for member, part in self._each(y)]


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
