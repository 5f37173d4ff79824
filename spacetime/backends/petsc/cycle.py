"""Time stepping with one application of a PETSc preconditioner in each step.

With V that preconditioner, a step is x[k] = x[k-1] + V (b[k] + before x[k-1] - now x[k-1]).
Starting from the last step keeps the error of V from piling up when the steps are short.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.backends.petsc.library import Objects
from spacetime.kernels.steps import ChunkSolver, StepMatrices, in_time_order
from spacetime.parallel.layout import Layout


class PetscCycle:
    """An approximate solver for a step operator; ``make_pc`` gives V for a matrix."""

    def __init__(
        self,
        objects: Objects,
        matrices: StepMatrices,
        layout: Layout,
        make_pc: Callable[[Matrix], Any],
    ) -> None:
        self._symmetric = matrices.symmetric
        self._count = layout.count
        self._is_steady = not layout.max(any(before.data.any() for before in matrices.before))
        self._pcs = [make_pc(now) for now in matrices.now]
        befores = [matrices.before[0], *matrices.before]
        self._changes = [
            objects.matrix(befores[min(step, len(befores) - 1)] - now, layout, layout)
            for step, now in enumerate(matrices.now)
        ]
        self._given, self._solved = map(objects.keep, self._changes[0].createVecs())

    def _through(self, action: Callable[[Any, Any], None], values: Array) -> Array:
        self._given.array[:] = values
        action(self._given, self._solved)
        return self._solved.array_r.copy()

    def begin(self, forward: bool, steps: int) -> ChunkSolver:
        """Start a solve over a slab: with the operator if ``forward``, or else its transpose."""
        carry = np.zeros(self._count)

        def solve(chunk: int, b: Array, x: Array) -> None:
            nonlocal carry
            lanes = x.shape[1]
            count = min(lanes, steps - chunk * lanes)
            x[:, count:] = 0
            for lane in in_time_order(count, forward):
                step = min(chunk * lanes + lane, len(self._pcs) - 1)
                pc = self._pcs[step]
                change = self._changes[step]
                apply = pc.apply if forward or self._symmetric else pc.applyTranspose
                if self._is_steady:
                    x[:, lane] = self._through(apply, b[:, lane])
                elif forward:
                    carry += self._through(apply, b[:, lane] + self._through(change.mult, carry))
                    x[:, lane] = carry
                else:
                    carry += b[:, lane]
                    x[:, lane] = self._through(apply, carry)
                    carry += self._through(change.multTranspose, x[:, lane])

        return solve
