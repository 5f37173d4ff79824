"""The division of spatial dofs among the ranks of one slab."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import LANES, chunk_count

if TYPE_CHECKING:  # importing it would start MPI
    from spacetime.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Layout:
    """Which rank of ``comm`` owns each of ``size`` dofs. Without a comm, one has them all.

    Vectors hold a rank's own dofs. SciPy matrices keep their whole shape, but only the rows and
    columns of its own dofs are complete. Indexing gives the layout of some of the dofs.
    """

    size: int
    comm: "Communicator | None" = None
    owners: Array | None = None

    def __getitem__(self, dofs: Array | slice) -> "Layout":
        if self.owners is None:
            return Layout(len(range(self.size)[dofs]) if isinstance(dofs, slice) else len(dofs))
        owners = self.owners[dofs]
        return Layout(len(owners), self.comm, owners)

    @cached_property
    def own(self) -> Array | slice:
        """The dofs of this rank, ascending."""
        return np.flatnonzero(self.owners == self.comm.rank) if self.comm else slice(None)

    @property
    def count(self) -> int:
        """The number of dofs of this rank."""
        return self.size if isinstance(self.own, slice) else len(self.own)

    @property
    def ranks(self) -> int:
        """The number of ranks that share the dofs."""
        return self.comm.size if self.comm else 1

    @cached_property
    def numbers(self) -> Array:
        """Each dof's place when the ranks' own dofs are laid end to end."""
        if self.owners is None:
            return np.arange(self.size)
        return np.argsort(np.argsort(self.owners, kind="stable"))

    def rows(self, matrix: Matrix) -> Matrix:
        """The rows of this rank's dofs."""
        return matrix[self.own] if self.comm else matrix

    def sum(self, part: Array | float) -> Array:
        """The sum over the ranks."""
        return self.comm.sum(np.asarray(part)) if self.comm else np.asarray(part)

    def max(self, value: float | np.bool_) -> float:
        """The maximum over the ranks."""
        return self.comm.max(float(value)) if self.comm else float(value)

    def gather(self, values: Array) -> Array:
        """``[own dof, ...]`` to ``[dof, ...]``. For set-up and output, a chunk at a time."""
        if self.comm is None:
            return values
        whole = np.zeros((self.size, *values.shape[1:]), values.dtype)
        whole[self.own] = values
        self.comm.add_up(whole)
        return whole

    def multiply(self, matrix: Matrix, values: Array) -> Array:
        """The own rows of ``matrix @ values``. For set-up; iterations use the backend."""
        if self.comm is None or values.ndim == 1 or values.shape[1] <= LANES:
            return (matrix @ self.gather(values))[self.own]
        blocks = np.array_split(values, chunk_count(values.shape[1]), axis=1)
        return np.hstack([self.multiply(matrix, block) for block in blocks])

    def galerkin(self, matrix: Matrix, basis: Array) -> Array:
        """``basisᵀ matrix basis``, for a basis stored as ``[own dof, vector]``."""
        return self.sum(basis.T @ self.multiply(matrix, basis))

    def total(self, matrix: Matrix) -> float:
        """The sum of all entries."""
        return float(self.sum(self.rows(matrix).sum()))
