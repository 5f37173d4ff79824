"""The limits on the state, as rows over a rank's steps."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import unpack
from spacetime.kkt.blocks import Sampled
from spacetime.kkt.control_space import ControlSpace, Part
from spacetime.kkt.record import Field, split
from spacetime.kkt.state import StateOperator
from spacetime.model.constraint import Constraint, tightest
from spacetime.model.sizes import nodal_size, sampled
from spacetime.parallel.halo import differences, passed, widened_steps
from spacetime.parallel.partition import Partition


class Limits:
    """Limited values are one flat vector ``[own step, row]``, all in the units of the state.

    The rows are single own dofs, then the changes of own dofs within a step, then means, which the
    first rank of a slab holds. Methods are collective.
    """

    def __init__(self, state: StateOperator, controls: ControlSpace) -> None:
        self._state = state
        self._controls = controls
        self._partition = partition = controls.partition
        model = state.model
        own_free = model.equation.own_free
        on_dofs = [limit for limit in model.limits if limit.dofs is not None]
        self._groups = [[c for c in on_dofs if c.over == over] for over in ("step", "rate")]
        self._means = [limit for limit in model.limits if limit.dofs is None]
        nodes, rates = (
            np.flatnonzero(np.isin(own_free, np.concatenate([[], *(c.dofs for c in group)])))
            for group in self._groups
        )
        self.rows = np.r_[nodes, rates]  # among the own free dofs
        self._dofs = own_free[nodes], own_free[rates]
        self._mean_matrix = sp.vstack(
            [sp.csr_matrix((0, model.equation.size))] + [c.on_state for c in self._means], "csr"
        )
        self._own_means = self._mean_matrix[:, own_free]
        self._holds_means = partition.is_first_copy or state.layout.comm is None
        counts = len(nodes), len(rates), self._mean_matrix.shape[0] * self._holds_means
        self.is_node, self.is_rate, self.is_mean = np.repeat(np.eye(3, dtype=bool), counts, axis=1)
        self.has_rates = bool(self._groups[1])
        self.is_coupled = self.has_rates or bool(self._means)  # whether a row has several dofs
        self._shape = len(partition.owned), sum(counts)
        self._chunks = model.grid.chunks(partition.owned)

    @cached_property
    def matrix(self) -> Matrix:
        """From the own free dofs to the rows, before any difference in time."""
        selection = sp.identity(self._state.layout.count, format="csr")[self.rows]
        return sp.vstack([selection, self._own_means[: self.is_mean.sum()]], "csr")

    def _on_rates(self, whole: Matrix) -> Matrix:
        """From a matrix with a row for each dof to one that is zero but in the rows of rates."""
        rows = np.flatnonzero(self.is_rate)
        entries = np.ones(len(rows)), (rows, self._dofs[1])
        return sp.csr_matrix(entries, (self._shape[1], whole.shape[0])) @ whole

    @cached_property
    def from_initial(self) -> list[tuple[Part, Matrix]]:
        """What each initial control takes from the changes in the first step."""
        parts = [part for part in self._controls.parts if part.control.into_initial is not None]
        return [
            (part, self._on_rates(part.control.into_initial)) for part in parts if self.has_rates
        ]

    def _count(self, chunk: int) -> int:
        return int(np.ptp(self._chunks[chunk])) + 1

    def in_chunk(self, chunk: int) -> tuple[Array, Array]:
        """The lower and the upper sides as ``[row, lane]``. Not collective."""
        model = self._state.model
        equation = model.equation
        steps = self._chunks[chunk]
        times = model.grid.state_times(steps)
        sides = [np.zeros((2, 0, len(steps)))]
        for group, dofs in zip(self._groups, self._dofs, strict=True):
            if group:
                sides.append(
                    np.array([side[dofs] for side in tightest(group, equation.size, times)])
                )
        if self.has_rates:
            sides[-1] *= model.grid.lengths[steps]
        sides += [np.array(limit.at(times)) for limit in self._means * self._holds_means]
        both = sides[1] if len(sides) == 2 else np.concatenate(sides, axis=1)
        lower, upper = both - self.offsets(chunk) if self.is_coupled else both
        return lower, upper

    def offsets(self, chunk: int) -> Array:
        """What the initial and the Dirichlet values add to the rows. Not collective."""
        model = self._state.model
        equation = model.equation
        steps = self._chunks[chunk]
        offsets = np.zeros((self._shape[1], len(steps)))
        if self.has_rates and steps[0] == 0 and not model.grid.is_periodic:
            offsets[self.is_rate, 0] = -model.at(model.initial, 0.0)[self._dofs[1]]
        if self.is_mean.any() and equation.fixed_values:
            values = equation.fixed_values(model.grid.state_times(steps))
            offsets[self.is_mean] = self._mean_matrix[:, equation.fixed] @ values
        return offsets

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper side of every value."""
        if not self._shape[1]:
            return np.zeros(0), np.zeros(0)
        sides = zip(*map(self.in_chunk, range(len(self._chunks))), strict=True)
        lower, upper = (unpack(np.array(side), self._shape[0]).ravel() for side in sides)
        return lower, upper

    @cached_property
    def row_volumes(self) -> Array:
        """The volume that each row stands for."""
        volumes = self._state.volumes
        reached = self._state.layout.sum((self._own_means != 0) @ volumes)
        return np.r_[volumes[self.rows], np.maximum(reached, volumes.max())[: self.is_mean.sum()]]

    @cached_property
    def volumes(self) -> Array:
        """The same for every value."""
        return np.tile(self.row_volumes, self._shape[0])

    def _sampled(self, y: Array) -> Array:
        if not self._means:
            return y[self.rows]
        means = self._state.layout.sum(self._own_means @ y)
        return np.vstack([y[self.rows], means[: self.is_mean.sum()]])

    def by_chunk(self, y: Callable[[int], Array], u: Array) -> Iterator[Array]:
        """The values ``[row, lane]`` in each chunk of a state."""
        chunks = len(self._chunks)
        if self.has_rates:
            last = self._sampled(y(chunks - 1))[:, self._count(chunks - 1) - 1]
            earlier = passed(self._partition.comm, last, True, self._state.grid.is_periodic)
            for part, matrix in self.from_initial * (self._partition.owned.start == 0):
                earlier += matrix @ part.by_row(u)[0]
        for chunk in range(chunks):
            values = self._sampled(y(chunk))
            if self.has_rates:
                shifted = np.c_[earlier, values[:, :-1]]
                earlier = values[:, -1].copy()
                values[self.is_rate] -= shifted[self.is_rate]
            yield values

    def values(self, y: Field, u: Array) -> Array:
        """The limited values of a state, and of the controls that set its start."""
        return unpack(np.array([*self.by_chunk(y.__getitem__, u)]), self._shape[0]).ravel()

    def differenced(self, by_step: Array, rows: Array | slice, transposed: bool = False) -> Array:
        """``[own step, some rows]``, with those of rates differenced in time."""
        if not self.has_rates:
            return by_step
        changes = differences(
            self._partition.comm, by_step, self._state.grid.is_periodic, transposed
        )
        return np.where(self.is_rate[rows], changes, by_step)

    def add(self, values: Array, out: Array, by_control: Array) -> None:
        """The transpose of ``values``, added to a field and to a vector of the controls."""
        by_step = values.reshape(self._shape)
        for part, matrix in self.from_initial:
            first = (self._partition.owned.start == 0) * (by_step[0] @ matrix)
            part.view(by_control)[0, :, 0] -= self._state.layout.sum(
                self._partition.comm.sum(first)
            )
        packed = self._state.pack(self.differenced(by_step, slice(None), transposed=True))
        for is_kept in (self.is_node, self.is_rate):
            out[:, self.rows[is_kept[: len(self.rows)]]] += packed[:, is_kept]
        for chunk, means in enumerate(self._shared_means(packed) if self._means else ()):
            out[chunk] += self._own_means.T @ means

    def _shared_means(self, values: Array) -> Array:
        """The rows of the means, on axis 1, on all ranks of a slab."""
        means = np.zeros((len(values), self._mean_matrix.shape[0], *values.shape[2:]))
        means[:, : self.is_mean.sum()] = values[:, self.is_mean]
        return self._state.layout.sum(means)

    def excesses(self, y: Callable[[int], Array], u: Array) -> Iterator[Array]:
        """How far each chunk lies beyond the limits, as ``[row, step]``; negative within."""
        for chunk, values in enumerate(self.by_chunk(y, u)):
            lower, upper = self.in_chunk(chunk)
            yield np.maximum(lower - values, values - upper)[:, : self._count(chunk)]

    def excess(self, y: Array, u: Array) -> Array:
        """How far each value lies beyond its limits."""
        lower, upper = self.bounds
        values = self.values(y, u)
        return np.maximum(np.maximum(lower - values, values - upper), 0)

    def _worst(self, y: Field, u: Array) -> float:
        return max(own.max(initial=0) for own in self.excesses(y.__getitem__, u))

    def worst(self, y: Field, u: Array) -> float:
        """The largest excess."""
        return self._partition.everyone.max(self._worst(y, u)) if self._state.model.limits else 0.0

    def _extremes(self, y: Field) -> Array:
        parts = (own[: self._state.field_layout.count, : self._count(c)] for c, own in enumerate(y))
        return np.max([(p.max(initial=-np.inf), -p.min(initial=np.inf)) for p in parts], axis=0)

    def range(self, y: Field) -> float:
        """The range of a state, which violations are relative to."""
        largest, negated_least = self._partition.everyone.maxima(self._extremes(y))
        width = float(largest + negated_least)
        # A uniform state has a range of rounding errors.
        return width if width > 1e-9 * abs(largest) else float(abs(largest)) or self._expected_size

    @cached_property
    def _expected_size(self) -> float:
        """What stands in for the range of a state that is still zero."""
        model = self._state.model
        times = model.grid.state_times(sampled(self._partition.owned))
        return self._partition.everyone.max(nodal_size(model, times)) or 1.0

    def violation(self, y: Field, u: Array) -> float:
        """The largest excess over the state's range."""
        worst = self.worst(y, u)
        return worst and worst / self.range(y)

    def barrier(self, weights: Array) -> Sampled:
        """The second derivative with these weights on the rows of single dofs."""
        wide, own = widened_steps(self._partition, weights.reshape(self._shape)[:, self.is_node])
        selection = self._state.shared(("nodes", id(self)), lambda: self.matrix[self.is_node], True)
        return Sampled(self._state, selection, own, wide.start, is_own=True)

    def mean_barrier(self, weights: Array) -> Sampled:
        """The same for the means."""
        wide, own = widened_steps(self._partition, self._shared_means(weights.reshape(self._shape)))
        return Sampled(self._state, self._own_means, own, wide.start)

    def only(self, is_kept: Array, values: Array) -> Array:
        """Values with zeros but in some rows."""
        return (values.reshape(self._shape) * is_kept).ravel()

    def places(self, limit: Constraint) -> tuple[Array, Array]:
        """Which rows of a limit this rank has, and where they stand among its rows."""
        if limit.dofs is None:
            first = len(self.rows) + sum(c.size for c in self._means[: self._means.index(limit)])
            own = np.arange(limit.size * self._holds_means)
            return own, first + own
        is_rate = limit.over == "rate"
        _, own, rows = np.intersect1d(limit.dofs, self._dofs[is_rate], return_indices=True)
        return own, rows + is_rate * len(self._dofs[0])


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

    def _samples(self, *fields: Any) -> Iterator[tuple[Any, ...]]:
        """The limits of each own sample, with its part of some fields or vectors of values."""
        return zip(self._members, *(split(a, len(self._members)) for a in fields), strict=True)

    def values(self, y: Field, u: Array) -> Array:
        """The limited values of all own samples."""
        return np.concatenate([member.values(part, u) for member, part in self._samples(y)])

    def add(self, values: Array, out: Array, by_control: Array) -> None:
        """The transpose of ``values``, added to a field and to a vector of the controls."""
        own = np.zeros_like(by_control)
        for member, part, field in self._samples(values, out):
            member.add(part, field, own)
        if self._members[0].from_initial:
            by_control += self._partition.everyone.sum(own)

    def _worst(self, y: Field, u: Array) -> float:
        return max(member._worst(part, u) for member, part in self._samples(y))

    def _extremes(self, y: Field) -> Array:
        return np.max([member._extremes(part) for member, part in self._samples(y)], axis=0)
