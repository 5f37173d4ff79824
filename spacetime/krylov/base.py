"""What the Krylov methods have in common."""

from collections.abc import Callable
from dataclasses import dataclass

from spacetime.arrays import Array
from spacetime.kernels import vectors
from spacetime.kernels.lanes import zeros_like
from spacetime.parallel.communicator import Communicator

# Called as (x, out).
Operator = Callable[[Array, Array], None]


@dataclass(frozen=True)
class LinearSystem:
    """A symmetric operator, a symmetric preconditioner, and the ranks that share the vectors."""

    apply: Operator
    precondition: Operator
    comm: Communicator
    norm_weights: Array | None = None  # for each dof, in the norm of a residual

    def dot(self, x: Array, y: Array) -> float:
        """The inner product over all ranks."""
        return self.comm.total(vectors.dot(x, y))

    def norm(self, residual: Array) -> float:
        """The weighted norm of a residual over all ranks."""
        return self.comm.total(vectors.dot(residual, residual, self.norm_weights)) ** 0.5


class Workspace:
    """Vectors kept from one solve to the next: fresh pages cost as much as the arithmetic."""

    def __init__(self) -> None:
        self._vectors: list[Array] = []

    def vector(self, number: int, like: Array) -> Array:
        """The vector with this number, shaped as ``like``, with arbitrary finite content."""
        while len(self._vectors) <= number:
            self._vectors.append(zeros_like(like))
        if self._vectors[number].size < like.size:
            self._vectors[number] = zeros_like(like)
        return self._vectors[number].reshape(-1)[: like.size].reshape(like.shape)
