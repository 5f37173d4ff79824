"""A block bidiagonal operator in time, as SciPy matrices, and what its solvers look like."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

from spacetime.arrays import Array, Matrix

# Called as (chunk, b, x) for the chunks of one slab, in the direction of time; sets x.
ChunkSolver = Callable[[int, Array, Array], None]


class Cycle(Protocol):
    """A linear solver, exact or approximate, for a step operator and for its transpose."""

    def begin(self, forward: bool, steps: int) -> ChunkSolver:
        """Start a solve over a slab: with the operator if ``forward``, or else its transpose."""


@runtime_checkable
class RoughCycle(Cycle, Protocol):
    """A cycle that has a cheaper, less accurate form."""

    def begin_rough(self, forward: bool, steps: int) -> ChunkSolver:
        """Like ``begin``. The backward solve is still the transpose of the forward one."""


@dataclass(frozen=True)
class StepMatrices:
    """The operator ``x -> now[k] x[k] - before[k - 1] x[k - 1]`` on a run of steps.

    A list of one matrix serves all steps. When time runs backward, ``k + 1`` replaces ``k - 1``.
    """

    now: list[Matrix]
    before: list[Matrix]
    forward: bool = True
    symmetric: bool = False  # each spatial matrix is

    @property
    def size(self) -> int:
        """The number of dofs of one step."""
        return self.now[0].shape[0]

    def map(self, change: Callable[[Matrix], Matrix]) -> "StepMatrices":
        """The operator with ``change`` applied to each of its matrices."""
        return replace(self, now=[*map(change, self.now)], before=[*map(change, self.before)])

    @property
    def reads_the_same_backward(self) -> bool:
        """Whether the transpose is the same matrices with time reversed."""
        return self.symmetric and len(self.before) == 1

    def transposed(self) -> "StepMatrices":
        """The transpose of a forward operator."""
        before = [self.before[0], *self.before[:-1]]  # the first one reaches no step of the run
        turned = replace(self, before=before, forward=False)
        return turned if self.symmetric else turned.map(lambda matrix: matrix.T.tocsr())


def in_time_order(chunks: int, forward: bool) -> range:
    """The numbers of so many chunks or steps, in the direction of time."""
    return range(chunks) if forward else range(chunks - 1, -1, -1)
