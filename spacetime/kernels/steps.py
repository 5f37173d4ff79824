"""A block bidiagonal operator in time, as SciPy matrices."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from spacetime.arrays import Matrix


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
        return self.now[0].shape[0]

    def map(self, change: Callable[[Matrix], Matrix]) -> "StepMatrices":
        return replace(self, now=[*map(change, self.now)], before=[*map(change, self.before)])

    @property
    def reads_the_same_backward(self) -> bool:
        return self.symmetric and len(self.before) == 1

    def transposed(self) -> "StepMatrices":
        """The transpose of a forward operator."""
        before = [self.before[0], *self.before[:-1]]  # the first one reaches no step of the run
        turned = replace(self, before=before, forward=False)
        return turned if self.symmetric else turned.map(lambda matrix: matrix.T.tocsr())


def in_time_order(chunks: int, forward: bool) -> range:
    return range(chunks) if forward else range(chunks - 1, -1, -1)
