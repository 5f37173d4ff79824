"""The limits on the state over a rank's steps, and what a solution does at them."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array
from spacetime.kernels.lanes import unpack
from spacetime.kkt.blocks import Sampled
from spacetime.kkt.record import Field, split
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
        (self.rows,) = np.nonzero(np.isin(equation.own_free, limited))  # among the own free dofs
        self._dofs = equation.own_free[self.rows]
        self._shape = len(partition.owned), len(self.rows)
        self._chunks = model.grid.chunks(partition.owned)

    def _count(self, chunk: int) -> int:
        return int(np.ptp(self._chunks[chunk])) + 1

    def in_chunk(self, chunk: int) -> tuple[Array, Array]:
        """The lower and the upper limits as ``[limited dof, lane]``."""
        model = self._state.model
        times = model.grid.state_times(self._chunks[chunk])
        lower, upper = tightest(model.limits, model.equation.size, times)
        return lower[self._dofs], upper[self._dofs]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper limit of every value."""
        if not len(self.rows):
            return np.zeros(0), np.zeros(0)
        sides = zip(*map(self.in_chunk, range(len(self._chunks))), strict=True)
        lower, upper = (unpack(np.array(side), self._shape[0]).ravel() for side in sides)
        return lower, upper

    @cached_property
    def volumes(self) -> Array:
        """The volume that every value stands for."""
        return np.tile(self._state.volumes[self.rows], self._shape[0])

    def values(self, y: Array) -> Array:
        """The limited values of a field."""
        return unpack(y[:, self.rows], self._shape[0]).ravel()

    def add(self, values: Array, out: Array) -> None:
        """The transpose of ``values``, added to a field."""
        out[:, self.rows] += self._state.pack(values.reshape(self._shape))

    def excess_in(self, chunk: int, y: Array) -> Array:
        """How far a chunk lies beyond the limits, as ``[limited dof, step]``; negative within."""
        lower, upper = self.in_chunk(chunk)
        values = y[self.rows]
        return np.maximum(lower - values, values - upper)[:, : self._count(chunk)]

    def excess(self, y: Array) -> Array:
        """How far each value lies beyond its limits."""
        lower, upper = self.bounds
        values = self.values(y)
        return np.maximum(np.maximum(lower - values, values - upper), 0)

    def _worst(self, y: Field) -> float:
        return max(self.excess_in(chunk, own).max(initial=0) for chunk, own in enumerate(y))

    def _extremes(self, y: Field) -> Array:
        parts = (own[: self._state.field_layout.count, : self._count(c)] for c, own in enumerate(y))
        return np.max([(p.max(initial=-np.inf), -p.min(initial=np.inf)) for p in parts], axis=0)

    def range(self, y: Field) -> float:
        """The range of a state, which violations are relative to. Collective."""
        largest, negated_least = self._partition.everyone.maxima(self._extremes(y))
        return float(largest + negated_least) or float(abs(largest)) or 1.0

    def violation(self, y: Field) -> float:
        """The largest excess over the state's range. Collective."""
        if not self._state.model.limits:
            return 0.0
        return self._partition.everyone.max(self._worst(y)) / self.range(y)

    def barrier(self, weights: Array) -> Sampled:
        """A diagonal second derivative with these entries. Collective."""
        wide, weights = widened_steps(self._partition, weights.reshape(self._shape))
        selection = self._state.shared(
            "selection",
            lambda: sp.identity(self._state.layout.count, format="csr")[self.rows],
            True,
        )
        return Sampled(self._state, selection, weights, wide.start, is_own=True)

    def report(self, y: Field, closeness: float) -> list[dict[str, Any]]:
        """For each limit: where and when the state is within ``closeness`` of its range of it,
        and the worst violation. Collective.
        """
        limits = self._state.model.limits
        if not limits:
            return []
        by_rank = self._partition.everyone.collect(self._found(y, closeness * self.range(y)))
        found = [entries for own in by_rank for entries in own]
        return [_joined(limit.key, [f[k] for f in found]) for k, limit in enumerate(limits)]

    def _found(self, y: Field, distance: float) -> list[list[Any]]:
        """For each chunk and each limit: the worst excess, its place, a count and the extent."""
        model = self._state.model
        shared = [
            np.intersect1d(limit.dofs, self._dofs, return_indices=True) for limit in model.limits
        ]
        reports: list[list[Any]] = []
        for chunk, field in enumerate(y):
            times = model.grid.state_times(self._chunks[chunk, : self._count(chunk)])
            reports.append([])
            for limit, (_, own, columns) in zip(model.limits, shared, strict=True):
                values = field[self.rows[columns], : len(times)]
                lower, upper = (side[own] for side in limit.at(times))
                excess = np.maximum(lower - values, values - upper).T
                steps, nodes = np.nonzero(excess >= -distance)
                places = np.c_[times[steps], limit.points[own[nodes]]]
                found = None
                if len(steps):
                    worst = np.argmax(excess[steps, nodes])
                    extent = places.min(axis=0), places.max(axis=0)
                    found = excess[steps, nodes][worst], places[worst], len(steps), *extent
                reports[-1].append(found)
        return reports


class EnsembleLimits(Limits):
    """The limits hold for every sample. Their values stand one sample after another."""

    def __init__(self, state: StateOperator, partition: Partition, members: list[Limits]) -> None:
        self._state = state
        self._partition = partition
        self._members = members

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper limit of every value."""
        lower, upper = np.hstack([member.bounds for member in self._members])
        return lower, upper

    @cached_property
    def volumes(self) -> Array:
        """The volume that every value stands for."""
        return np.concatenate([member.volumes for member in self._members])

    def _each(self, *arrays: Field) -> Iterator[tuple[Any, ...]]:
        return zip(self._members, *(split(a, len(self._members)) for a in arrays), strict=True)

    def values(self, y: Array) -> Array:
        """The limited values of all own samples."""
        return np.concatenate([member.values(part) for member, part in self._each(y)])

    def add(self, values: Array, out: Array) -> None:
        """The transpose of ``values``, added to a field."""
        for member, part, field in self._each(values, out):
            member.add(part, field)

    def _worst(self, y: Field) -> float:
        return max(member._worst(part) for member, part in self._each(y))

    def _extremes(self, y: Field) -> Array:
        return np.max([member._extremes(part) for member, part in self._each(y)], axis=0)

    def _found(self, y: Field, distance: float) -> list[list[Any]]:
        return [found for member, part in self._each(y) for found in member._found(part, distance)]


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
