"""SciPy matrices repacked for the batched kernels."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from spacetime.arrays import Array, Matrix
from spacetime.kernels import sparse
from spacetime.kernels.lanes import aligned_copy, zeros_like
from spacetime.kernels.pattern import Pattern, of_chunk
from spacetime.kernels.steps import StepMatrices

StepArguments = tuple[Array, Array, Array, Array, Array, bool]


def _multiply(
    pattern: Pattern, values: Array, x: Array, out: Array, scale: float | Array, base: Array | None
) -> None:
    scales = np.full((1, out.shape[1]), scale, out.dtype)
    base = out[:0] if base is None else base
    sparse.product(pattern.indptr, pattern.columns, values, x, scales, base, out)


def _delayed(chunks: list[Array]) -> list[Array]:
    """``[entry, lane]`` values moved on by one step. The first step keeps its own."""
    moved = []
    entering = chunks[0][:, 0]
    for values in chunks:
        later = zeros_like(values)
        later.reshape(-1)[1:] = values.reshape(-1)[:-1]
        later[:, 0] = entering
        entering = values[:, -1]
        moved.append(later)
    return moved


class BatchedMatrix:
    """A matrix that is the same at every step."""

    def __init__(self, matrix: Matrix, dtype: DTypeLike) -> None:
        matrix = sp.csr_matrix(matrix)
        self.shape = matrix.shape
        self.pattern = Pattern([matrix])
        (self.values,) = self.pattern.values([matrix], dtype)

    def apply(
        self, x: Array, out: Array, scale: float | Array = 1.0, base: Array | None = None
    ) -> None:
        """``out = base + scale · (A x)`` on one chunk, with one scale or one per lane."""
        assert (len(out), len(x)) == self.shape
        _multiply(self.pattern, self.values, x, out, scale, base)

    def __matmul__(self, x: Array) -> Array:
        out = np.empty((self.shape[0], x.shape[1]), self.values.dtype)
        self.apply(np.require(x, out.dtype, ["C", "W"]), out)
        return out


class BatchedSeries:
    """One matrix for each step, all of one shape. A list of one serves all steps."""

    def __init__(self, matrices: Sequence[Matrix], dtype: DTypeLike) -> None:
        matrices = [matrix.tocsr() for matrix in matrices]
        self.shape = matrices[0].shape
        self.pattern = Pattern(matrices)
        self.values = self.pattern.values(matrices, dtype)

    def apply(
        self,
        chunk: int,
        x: Array,
        out: Array,
        scale: float | Array = 1.0,
        base: Array | None = None,
    ) -> None:
        """``out = base + scale · (A x)`` on one chunk, each lane with the matrix of its step."""
        assert (len(out), len(x)) == self.shape
        _multiply(self.pattern, of_chunk(self.values, chunk), x, out, scale, base)


class BatchedSteps:
    """A step operator. Its chunks must be visited in the direction of its time."""

    def __init__(self, matrices: StepMatrices, dtype: DTypeLike) -> None:
        pattern = Pattern([*matrices.now, *matrices.before])
        now = pattern.values(matrices.now, dtype)
        before = pattern.values(matrices.before, dtype)
        self._set(pattern, now, before, matrices.forward)

    @classmethod
    def from_values(
        cls, pattern: Pattern, now: list[Array], before: list[Array], forward: bool
    ) -> Self:
        """The operator with values that are laid out as ``Pattern.values`` gives them."""
        operator = cls.__new__(cls)
        operator._set(pattern, now, before, forward)
        return operator

    def _set(self, pattern: Pattern, now: list[Array], before: list[Array], forward: bool) -> None:
        self.pattern = pattern
        self.now = now
        self.before = before
        self.forward = forward
        self.size = pattern.flags.shape[0]
        self.dtype = now[0].dtype

    def rounded(self, dtype: DTypeLike) -> Self:
        """The same operator in another precision."""
        now = [aligned_copy(values, dtype) for values in self.now]
        before = [aligned_copy(values, dtype) for values in self.before]
        return self.from_values(self.pattern, now, before, self.forward)

    def reversed(self) -> Self:
        """The same matrices, with time running the other way."""
        other = copy.copy(self)
        other.forward = not self.forward
        return other

    def transposed(self, symmetric: bool) -> Self:
        """The transpose of a forward operator with a symmetric pattern.

        If each spatial matrix is ``symmetric``, the two operators share what values they can.
        """
        now = self.now
        before = self.before
        if not symmetric:
            now = [self._mirrored(values) for values in now]
            before = [self._mirrored(values) for values in before]
        if before[0].ndim > 1:
            before = _delayed(before)
        return self.from_values(self.pattern, now, before, forward=False)

    def _mirrored(self, values: Array) -> Array:
        # The mode spares NumPy a buffer; no index is out of range.
        return np.take(values, self.pattern.mirror, 0, zeros_like(values), mode="clip")

    def new_carry(self) -> Array:
        """Zeros for what ``apply`` passes from one chunk to the next."""
        return np.zeros(self.size, self.dtype)

    def arguments(self, chunk: int, is_lower: bool = False) -> StepArguments:
        """What every kernel on a step operator takes first: whole rows, or left of the diagonal."""
        now = of_chunk(self.now, chunk)
        before = of_chunk(self.before, chunk)
        indptr, columns = self.pattern.indices
        stops = self.pattern.diagonal if is_lower else indptr[1:]
        return indptr[:-1], stops, columns, now, before, self.forward

    def apply(
        self,
        chunk: int,
        carry: Array,
        x: Array,
        out: Array,
        sign: float = 1.0,
        base: Array | None = None,
    ) -> None:
        """``out = base + sign · (operator x)`` on one chunk."""
        base = out[:0] if base is None else base
        sparse.step_product(*self.arguments(chunk), carry, x, sign, base, out)
