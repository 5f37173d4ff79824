"""Sparse products on PETSc matrices: a chunk at once where the matrix is the same for all."""

import copy
from typing import Any, Self

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.backends.petsc.library import Objects
from spacetime.kernels.steps import StepMatrices
from spacetime.krylov.chebyshev import chebyshev_weights, jacobi_spectrum
from spacetime.parallel.layout import Layout


class DenseArguments(dict[int, tuple[Any, Array]]):
    """For each number of lanes, a dense PETSc matrix and its own rows as ``[dof, lane]``.

    Products on one layout share them. They are made on first use, by all ranks together.
    """

    def __init__(self, objects: Objects, layout: Layout) -> None:
        self._objects = objects
        self._layout = layout

    def __missing__(self, lanes: int) -> tuple[Any, Array]:
        self[lanes] = self._objects.lanes(self._layout, lanes)
        return self[lanes]


class PetscProduct:
    """The product of one PETSc matrix with every step of a chunk."""

    def __init__(self, objects: Objects, mat: Any, arguments: DenseArguments) -> None:
        self._objects = objects
        self._mat = mat
        self._arguments = arguments
        self._images: dict[int, Any] = {}

    def __matmul__(self, x: Array) -> Array:
        """The product, which is valid until the next one."""
        lanes = x.shape[1]
        dense, given = self._arguments[lanes]
        given[...] = x
        if lanes in self._images:
            self._mat.matMult(dense, self._images[lanes])
        else:
            self._images[lanes] = self._objects.keep(self._mat.matMult(dense))
        return self._images[lanes].getDenseArray(readonly=True)

    def apply(
        self, x: Array, out: Array, scale: float | Array = 1.0, base: Array | None = None
    ) -> None:
        """``out = base + scale · (A x)``, with one scale or one for each lane."""
        image = self @ x
        if base is None:
            np.multiply(image, scale, out=out)
        else:
            np.add(base, scale * image, out=out)


class _Series:
    """One matrix for all steps, or one for each."""

    def __init__(
        self, objects: Objects, matrices: list[Matrix], layout: Layout, arguments: DenseArguments
    ) -> None:
        self._mats = [objects.matrix(matrix, layout, layout) for matrix in matrices]
        self._batched = PetscProduct(objects, self._mats[0], arguments)
        self._x, self._image = map(objects.keep, self._mats[0].createVecs())

    def multiply(self, chunk: int, x: Array) -> Array:
        """Each lane of a chunk times the matrix of its step."""
        if len(self._mats) == 1:
            return self._batched @ x
        images = np.zeros_like(x)
        lanes = x.shape[1]
        for lane, mat in enumerate(self._mats[chunk * lanes :][:lanes]):
            self._x.array[:] = x[:, lane]
            mat.mult(self._x, self._image)
            images[:, lane] = self._image.array_r
        return images


class PetscSteps:
    """A step operator. Its chunks must be visited in the direction of its time."""

    def __init__(
        self, objects: Objects, matrices: StepMatrices, layout: Layout, arguments: DenseArguments
    ) -> None:
        self.forward = matrices.forward
        self._count = layout.count
        self._now = _Series(objects, matrices.now, layout, arguments)
        self._before = _Series(objects, matrices.before, layout, arguments)

    def new_carry(self) -> Array:
        """Zeros for what ``apply`` passes from one chunk to the next."""
        return np.zeros(self._count)

    def reversed(self) -> Self:
        """The same matrices, with time running the other way."""
        other = copy.copy(self)
        other.forward = not self.forward
        return other

    def apply(self, chunk: int, carry: Array, x: Array, out: Array) -> None:
        """Set ``out`` to the operator times x on one chunk, and update ``carry``."""
        out[...] = self._now.multiply(chunk, x)
        in_time = slice(None, None, 1 if self.forward else -1)
        passed_on = self._before.multiply(chunk, x)[:, in_time]
        out = out[:, in_time]
        out[:, 0] -= carry
        out[:, 1:] -= passed_on[:, :-1]
        carry[:] = passed_on[:, -1]


class PetscChebyshev:
    """Chebyshev semi-iteration for a mass matrix, within ``accuracy`` of its inverse."""

    def __init__(
        self, product: PetscProduct, matrix: Matrix, accuracy: float, layout: Layout
    ) -> None:
        own = layout.rows(matrix)[:, layout.own]
        low, high = jacobi_spectrum(own) if layout.count else (1.0, 1.0)
        centre, self._weights = chebyshev_weights(-layout.max(-low), layout.max(high), accuracy)
        self._product = product
        self._inverse_diagonal = 1 / (centre * own.diagonal()[:, None])

    def apply(self, b: Array, x: Array) -> None:
        """Set x to the solution for b on one chunk."""
        current = previous = self._inverse_diagonal * b
        for kept, older, correction in self._weights:
            step = correction * self._inverse_diagonal * (b - self._product @ current)
            newest = kept * current + older * previous + step
            previous = current
            current = newest
        x[...] = current
