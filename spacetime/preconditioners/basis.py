"""The spatial basis of the coarse level, and how it learns from the iteration.

The corrections of the slabs, taken as ``[dof, step]`` arrays, have low rank where few controls or
sensors and a small β make the slabs' own preconditioner poor. Their leading singular vectors join
the basis, as in the low-rank method of Bünger, Simoncini and Stoll (2020).
"""

import weakref
from collections.abc import Callable

import numpy as np
import scipy.linalg

from spacetime.arrays import Array, Matrix
from spacetime.kkt.state import StateOperator
from spacetime.parallel.layout import Layout
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.solenoidal import Solenoidal

_DEPENDENT = 1e-7  # a correction's share below which it is rounding
_WORTHWHILE = 1e-4  # of the largest new singular value
_MEMORY = 0.7  # what remains of the record of usage after each coarse solution
_KEPT = 0.5  # of a basis that is renewed


class Vectors:
    """Columns ``[own free dof, mode]`` that only ever grow in number."""

    def __init__(self, layout: Layout, vectors: Array) -> None:
        self._layout = layout
        self.vectors = vectors
        self._known: dict[tuple[int, int], Array] = {}

    def project(self, matrix: Matrix, tests: "Vectors | None" = None) -> Array:
        """testsᵀ · matrix · vectors. It is kept, and extended, as long as the matrix lives."""
        left = (tests or self).vectors
        key = id(matrix), id(tests or self)
        if key not in self._known:
            self._known[key] = np.zeros((0, 0))
            weakref.finalize(matrix, self._known.pop, key)
        old = len(self._known[key])
        layout = self._layout
        if old < left.shape[1]:
            grown = np.zeros((left.shape[1],) * 2)
            grown[:, old:] = left.T @ layout.multiply(matrix, self.vectors[:, old:])
            if old:
                grown[old:, :old] = (
                    layout.multiply(matrix.T, left[:, old:]).T @ self.vectors[:, :old]
                )
            grown = layout.sum(grown)
            grown[:old, :old] = self._known[key]
            self._known[key] = grown
        return self._known[key]


class CoarseBasis:
    """The modes of states and of adjoints, which differ only for a flow with controlled walls."""

    def __init__(self, state: StateOperator, modes: Array) -> None:
        self.states = self.adjoints = Vectors(state.layout, modes)
        self.suffices = False  # whether the slabs added little to it, the last time

    @property
    def count(self) -> int:
        """The number of modes."""
        return self.states.vectors.shape[1]


class LearnedBasis(CoarseBasis):
    """It starts empty, and the adjoints stay orthonormal in the diagonal of the mass matrix."""

    def __init__(self, state: StateOperator, partition: Partition) -> None:
        super().__init__(state, np.zeros((state.layout.count, 0)))
        self._layout = state.layout
        self._partition = partition
        self.most = 0
        self._weights = state.volumes[:, None]
        self._flow = Solenoidal(state) if state.equation.flow else None
        if self._flow and self._flow.has_walls:
            self.states = Vectors(state.layout, self.adjoints.vectors)
        self._rounds = 0
        self._usage = np.zeros((0, 0))

    def note_usage(self, solved: Array) -> None:
        """Add a coarse solution ``[field, own step, mode]`` to the record of what is needed."""
        self._usage = _MEMORY * np.pad(self._usage, (0, self.count - len(self._usage)))
        for gram in self._partition.comm.sum(solved.swapaxes(1, 2) @ solved):
            self._usage += gram / (gram.trace() or 1.0)

    def forget(self) -> None:
        """Keep only the part that the last coarse solutions used most."""
        usage = np.pad(self._usage, (0, self.count - len(self._usage)))
        sizes, axes = scipy.linalg.eigh(usage)
        kept = slice(int((1 - _KEPT) * self.count), None)
        self._usage = np.diag(sizes[kept])
        is_shared = self.states is self.adjoints
        self.states = Vectors(self._layout, self.states.vectors @ axes[:, kept])
        if is_shared:
            self.adjoints = self.states
        else:
            self.adjoints = Vectors(self._layout, self.adjoints.vectors @ axes[:, kept])

    def replace(self, modes: Array) -> None:
        """Start again from these modes, which must be orthonormal."""
        self.states = self.adjoints = Vectors(self._layout, modes)
        self._usage = np.zeros((0, 0))

    def _outside(self, columns: Array) -> Array:
        V = self.adjoints.vectors
        return columns - V @ self._layout.sum(V.T @ (self._weights * columns))

    def _orthonormal(self, columns: Array, keep: Callable[[Array], Array]) -> Array:
        gram = self._layout.sum(columns.T @ (self._weights * columns))
        squares, axes = scipy.linalg.eigh(gram)
        sizes = np.sqrt(np.maximum(squares[::-1], 0))
        is_kept = keep(sizes)
        return columns @ (axes[:, ::-1][:, is_kept] / sizes[is_kept])

    def _leading(self, snapshots: Array, count: int) -> Array:
        """About the leading singular vectors of what the basis lacks, by one power iteration."""
        partition = self._partition
        comm = partition.comm
        size = partition.everyone.total(float(np.vdot(snapshots, self._weights * snapshots))) ** 0.5
        if not 0 < size < np.inf or count < 1:
            return snapshots[:, :0]
        count = min(count, partition.steps)
        self._rounds += 1
        mixing = np.random.default_rng(self._rounds).standard_normal((partition.steps, count))
        sketch = self._outside(comm.sum(snapshots @ mixing[partition.owned])) / size
        sketch = self._orthonormal(sketch, lambda s: s > max(_DEPENDENT, _DEPENDENT * s[0]))
        if not sketch.shape[1]:
            return sketch
        sketch = self._outside(sketch)
        shares = self._layout.sum(snapshots.T @ (self._weights * sketch))
        values, axes = scipy.linalg.eigh(comm.sum(shares.T @ shares))
        is_kept = values > _WORTHWHILE**2 * values[-1]
        sharper = comm.sum(snapshots @ (shares @ (axes[:, is_kept] / values[is_kept])))
        for _ in range(2):  # the second pass removes what rounding left of the old modes
            sharper = self._orthonormal(self._outside(sharper), lambda s: s > _WORTHWHILE * s[0])
        return sharper

    def learn(self, states: Array | None, adjoints: Array, count: int) -> int:
        """Add up to ``count`` modes from each ``[own free dof, own step]``; return how many.

        Without states, the adjoints get their share too.
        """
        before = self.count
        count *= 1 + (states is None)
        for snapshots in (adjoints,) if states is None else (states, adjoints):
            if self._flow:
                snapshots = self._flow.modes_of(snapshots, are_states=snapshots is states)
            modes = self._leading(snapshots, min(count, self.most - self.count))
            self.adjoints.vectors = np.hstack([self.adjoints.vectors, modes])
            if self._flow and self._flow.has_walls and modes.shape[1]:
                self.states.vectors = np.hstack([self.states.vectors, self._flow.states_of(modes)])
        return self.count - before
