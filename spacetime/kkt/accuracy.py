"""The one stopping rule: the relative L2 errors of the state and of each control are below rtol.

The error is estimated by a correction that is not made: a preconditioned true residual within a
linear solve, and a Newton step between them. A field that all but vanishes is held to the
rounding level of the others instead.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels import vectors
from spacetime.kkt.blocks import Block, Weighted
from spacetime.kkt.problem import Problem
from spacetime.kkt.record import Field
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.partition import Partition

_EPSILON = float(np.finfo(np.float64).eps)
_LEAST_CONDITION = 100
_LARGEST_NEGLIGIBLE = 1e-3
_SHARE_OF_RANGE = 0.3


def rounding_level(condition: float) -> float:
    """The relative error that rounding leaves in the largest field."""
    return 10 * _EPSILON * max(condition, _LEAST_CONDITION)


def floored(sizes: Array, adjoint: float, rounding: float, rtol: float) -> Array:
    """What errors are relative to: each field's size, but at least a share of the largest."""
    negligible = min(rounding / rtol, _LARGEST_NEGLIGIBLE)
    return np.maximum(sizes, negligible * max(sizes.max(), adjoint))


def relative_error(errors: Array, sizes: Array) -> float:
    """The worst of the fields' errors over their sizes. It is 1 if there is no size yet."""
    if sizes.all():
        return float(np.max(errors / sizes))
    return float(errors.any())


class AdjointGauge:
    """The sizes of the state and of each control in a vector of state and adjoint."""

    def __init__(self, system: KKTSystem, partition: Partition) -> None:
        self._system = system
        self._partition = partition
        self._volumes = system.state.volumes
        self._controls = [self._square(block) for block in system.local.gains]
        if barrier := system.local.barrier:  # errors at an active limit count by their multiplier
            self._controls.append(self._square(barrier, field=0))

    def _square(self, block: Block, field: int = 1) -> Callable[[Array], float]:
        """About qᵀ G q, the cost of the control that an adjoint stands for."""
        state = self._system.state
        if isinstance(block, Weighted):
            diagonal = block.weights.min() * state.own_diagonal(block.matrix)
            return lambda x: vectors.dot(x[field], x[field], diagonal)

        def square(x: Array) -> float:
            product = self._system.local.product(block, self._partition.owned, x.dtype)
            q = x[field]
            image = np.zeros_like(q)
            for chunk, out in enumerate(image):
                product(chunk, q[chunk], out, 1.0, out)
            return vectors.dot(q, image)

        return square

    def norms(self, x: Array) -> Array:
        """Those of the state and of each control."""
        squares = [vectors.dot(x[0], x[0], self._volumes)]
        squares += [square(x) for square in self._controls]
        return np.sqrt(np.abs(self._partition.everyone.sum(squares)))

    def adjoint_norm(self, x: Array) -> float:
        """That of the adjoint where the controls act."""
        square = vectors.dot(x[1], x[1], self._system.gain_diagonal)
        return self._partition.everyone.total(square) ** 0.5


class StepGauge:
    """The same for a state and controls that are given themselves."""

    def __init__(self, problem: Problem, rtol: float) -> None:
        self._problem = problem
        self._rtol = rtol
        partition = problem.partition
        condition = problem.state.condition_number(partition.owned.start)
        self.rounding = rounding_level(partition.everyone.max(condition))

    @cached_property
    def _units(self) -> Array:
        """Made on first use: a linear problem never needs vectors of the controls' size."""
        return self.control_norms(self._problem.controls.vector(lambda part: part.control.unit))

    @cached_property
    def _ranges(self) -> Array:
        """The most that each control's size is raised to: bounds keep it from the adjoint's."""
        lower, upper = self._problem.controls.bounds
        ranges = _SHARE_OF_RANGE * self.control_norms(upper - lower)
        return np.where(ranges > 0, ranges, np.inf)

    def _norm(self, field: Field, weights: Array) -> float:
        square = sum(vectors.dot(chunk, chunk, weights) for chunk in field)
        return self._problem.partition.everyone.total(square) ** 0.5

    def state_norm(self, y: Field) -> float:
        """The L2 norm of a field."""
        return self._norm(y, self._problem.state.volumes)

    def adjoint_norm(self, q: Field) -> float:
        """That of an adjoint where the controls act."""
        return self._norm(q, self._problem.gain_diagonal)

    def control_norms(self, u: Array) -> Array:
        """That of each control, times the root of its price."""
        controls = self._problem.controls
        return np.sqrt(controls.part_sums(controls.volumes * u * u))

    def norms(self, y: Array, u: Array) -> Array:
        """Those of the state and of each control."""
        return np.r_[self.state_norm(y), self.control_norms(u)]

    def sizes(self, x: Array | tuple[Field, Field], u: Array, rtol: float | None = None) -> Array:
        """What errors are relative to at the state and adjoint x and the controls u."""
        return self.sizes_of(self.state_norm(x[0]), self.adjoint_norm(x[1]), u, rtol)

    def sizes_of(self, state: float, adjoint: float, u: Array, rtol: float | None = None) -> Array:
        """The same, given the norms of state and adjoint."""
        norms = np.r_[state, self.control_norms(u)]
        sizes = floored(norms, adjoint, self.rounding, rtol or self._rtol)
        if self._problem.model.has_inequalities:
            sizes[1:] = np.maximum(norms[1:], np.minimum(sizes[1:], self._ranges))
        # A logarithm's error is a relative one already.
        sizes[1:] = np.where(self._units > 0, self._units, sizes[1:])
        return sizes

    def error(self, dy: Array, du: Array, x: Array, u: Array) -> float:
        """The relative size of a correction."""
        return relative_error(self.norms(dy, du), self.sizes(x, u))
