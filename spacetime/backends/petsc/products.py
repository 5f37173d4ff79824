"""Sparse products on PETSc matrices: a chunk at once where the matrix is the same for all."""

import copy
from typing import Any, Self

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.backends.petsc.library import Objects
from spacetime.kernels.lanes import LANES
from spacetime.kernels.steps import StepMatrices
from spacetime.krylov.chebyshev import chebyshev_weights, jacobi_spectrum
from spacetime.parallel.layout import Layout


class PetscProduct:
    def __init__(self, objects: Objects, mat: Any, lanes: tuple[Any, Array]) -> None:
        """``lanes`` is a dense matrix for the argument, which products may layout."""
        self._objects, self._mat = objects, mat
        self._dense, self._given = lanes
        self._image: Any = None

    def __matmul__(self, x: Array) -> Array:
        """Valid until the next product."""
        self._given[...] = x
        if self._image is None:
            self._image = self._objects.keep(self._mat.matMult(self._dense))
        else:
            self._mat.matMult(self._dense, self._image)
        return self._image.getDenseArray(readonly=True)

    def apply(
        self, x: Array, out: Array, scale: float | Array = 1.0, base: Array | None = None
    ) -> None:
        image = self @ x
        if base is None:
            np.multiply(image, scale, out=out)
        else:
            np.add(base, scale * image, out=out)


class _Series:
    """One matrix for all steps, or one for each."""

    def __init__(
        self, objects: Objects, matrices: list[Matrix], layout: Layout, lanes: tuple[Any, Array]
    ) -> None:
        self._mats = [objects.matrix(matrix, layout, layout) for matrix in matrices]
        self._batched = PetscProduct(objects, self._mats[0], lanes)
        self._x, self._image = map(objects.keep, self._mats[0].createVecs())

    def multiply(self, chunk: int, x: Array) -> Array:
        if len(self._mats) == 1:
            return self._batched @ x
        images = np.zeros_like(x)
        for lane, mat in enumerate(self._mats[chunk * LANES :][:LANES]):
            self._x.array[:] = x[:, lane]
            mat.mult(self._x, self._image)
            images[:, lane] = self._image.array_r
        return images


class PetscSteps:
    def __init__(
        self, objects: Objects, matrices: StepMatrices, layout: Layout, lanes: tuple[Any, Array]
    ) -> None:
        self.forward, self._count = matrices.forward, layout.count
        self._now, self._before = (
            _Series(objects, s, layout, lanes) for s in (matrices.now, matrices.before)
        )

    def new_carry(self) -> Array:
        return np.zeros(self._count)

    def reversed(self) -> Self:
        other = copy.copy(self)
        other.forward = not self.forward
        return other

    def apply(self, chunk: int, carry: Array, x: Array, out: Array) -> None:
        out[...] = self._now.multiply(chunk, x)
        in_time = slice(None, None, 1 if self.forward else -1)
        passed_on, out = self._before.multiply(chunk, x)[:, in_time], out[:, in_time]
        out[:, 0] -= carry
        out[:, 1:] -= passed_on[:, :-1]
        carry[:] = passed_on[:, -1]


class PetscChebyshev:
    def __init__(
        self, product: PetscProduct, matrix: Matrix, accuracy: float, layout: Layout
    ) -> None:
        own = layout.rows(matrix)[:, layout.own]
        low, high = jacobi_spectrum(own) if layout.count else (1.0, 1.0)
        centre, self._weights = chebyshev_weights(-layout.max(-low), layout.max(high), accuracy)
        self._product, self._inverse_diagonal = product, 1 / (centre * own.diagonal()[:, None])

    def apply(self, b: Array, x: Array, mask: Array | None = None) -> None:
        inverse_diagonal = self._inverse_diagonal if mask is None else self._inverse_diagonal * mask
        current = previous = inverse_diagonal * b
        for kept, older, correction in self._weights:
            step = correction * inverse_diagonal * (b - self._product @ current)
            current, previous = kept * current + older * previous + step, current
        x[...] = current
