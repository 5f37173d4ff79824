"""An approximate solver for a state operator in which some rows only impose a value."""

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.kernels.steps import ChunkSolver, Cycle, StepMatrices
from spacetime.kkt.state import StateOperator


class ImposedCycle:
    """The imposed dofs are solved exactly, and the others by a cycle that does not see them."""

    def __init__(
        self, state: StateOperator, matrices: StepMatrices, inner: Cycle, dtype: np.dtype
    ) -> None:
        is_imposed = np.isin(state.equation.free, state.equation.imposed)

        def coupling(matrix: Matrix) -> Matrix:
            return (sp.diags(1.0 * ~is_imposed) @ matrix @ sp.diags(1.0 * is_imposed)).tocsr()

        pull = StepMatrices([*map(coupling, matrices.now)], [*map(coupling, matrices.before)])
        self._products = {
            True: state.backend.stepping(pull, dtype, state.layout),
            False: state.backend.stepping(pull.transposed(), dtype, state.layout),
        }
        self.inner = inner
        self._rows = np.flatnonzero(is_imposed[state.layout.own])
        self._diagonal = state.own_diagonal(matrices.now[0])[self._rows, None]

    def begin(self, forward: bool, steps: int) -> ChunkSolver:
        """Start a solve over a slab, with the operator or else its transpose."""
        inner = self.inner.begin(forward, steps)
        product = self._products[forward]
        carry = product.new_carry()
        rows = self._rows

        def solve(chunk: int, b: Array, x: Array) -> None:
            image = np.zeros_like(b)
            if forward:
                x[...] = 0
                x[rows] = values = b[rows] / self._diagonal
                product.apply(chunk, carry, x, image)
                inner(chunk, b - image, x)
                x[rows] = values
            else:
                inner(chunk, b, x)
                product.apply(chunk, carry, x, image)
                x[rows] = (b[rows] - image[rows]) / self._diagonal

        return solve
