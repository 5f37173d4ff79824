"""What the solver asks of a backend. All arrays are one chunk, ``[own dof, lane]``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.kernels.steps import StepMatrices
from spacetime.parallel.layout import Layout

# Called as (chunk, b, x) for the chunks of one slab, in the direction of time; sets x.
ChunkSolver = Callable[[int, Array, Array], None]


class Product(Protocol):
    def apply(
        self, x: Array, out: Array, scale: float | Array = 1.0, base: Array | None = None
    ) -> None:
        """``out = base + scale · (A x)``, with one scale or one for each lane."""


class Stepping(Protocol):
    forward: bool

    def new_carry(self) -> Array: ...

    def reversed(self) -> Self: ...

    def apply(self, chunk: int, carry: Array, x: Array, out: Array) -> None: ...


class Cycle(Protocol):
    def begin(self, forward: bool, steps: int) -> ChunkSolver:
        """Start an approximate solve over a slab, with the operator or else its transpose."""


class MassSolver(Protocol):
    def apply(self, b: Array, x: Array, mask: Array | None = None) -> None: ...


@dataclass(frozen=True)
class CoarseSpace:
    laplacian: Matrix
    mass: Matrix
    prolongations: list[Matrix]  # finest first; the first has a row for each own dof


class Backend(Protocol):
    name: str
    has_single_precision: bool

    def product(
        self, matrix: Matrix, dtype: np.dtype, rows: Layout, columns: Layout
    ) -> Product: ...

    def transposed_product(
        self, matrix: Matrix, dtype: np.dtype, rows: Layout, columns: Layout
    ) -> Product: ...

    def stepping(self, matrices: StepMatrices, dtype: np.dtype, layout: Layout) -> Stepping: ...

    def state_cycle(self, matrices: StepMatrices, dtype: np.dtype, layout: Layout) -> Cycle:
        """On the free dofs, without a flow's pressure."""

    def pressure_cycle(self, matrices: StepMatrices, dtype: np.dtype, layout: Layout) -> Cycle: ...

    def mass_solver(
        self, matrix: Matrix, dtype: np.dtype, accuracy: float, layout: Layout
    ) -> MassSolver: ...

    def coarse_spaces(self, mass: Matrix, layout: Layout) -> list[CoarseSpace]:
        """Ever finer spaces in which to look for smooth modes."""

    def close(self) -> None: ...
