"""Solving the linearised state equation alone, over the steps of all ranks."""

from functools import partial

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels import vectors
from spacetime.kkt.state import FLOAT, StateOperator
from spacetime.krylov.gmres import gmres
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.state_solver import StateSolvers, is_singular, suits_factors

_MOST_ITERATIONS = 600
_RESTART = 30


class Sweeps:
    """Substitution in time, which passes from rank to rank. It counts its work and its failures."""

    def __init__(
        self, state: StateOperator, partition: Partition, may_factorise: bool = True
    ) -> None:
        self._state = state
        self._partition = partition
        count = -(-partition.steps // partition.comm.size) if state.varies else 1
        is_direct = may_factorise and suits_factors(state, count)
        self._cycle = StateSolvers(state, FLOAT, is_direct).on(partition.owned)
        self._pipeline = state.pipeline(partition)
        self._weights = state.residual_weights(partition.owned.start, 0.0)
        self._is_exact = is_direct and not partition.everyone.max(is_singular(state))
        self.applications = 0
        self.failures = 0

    def approximate(self, b: Array, forward: bool = True) -> Array:
        """One sweep for E, or for its transpose. It is exact if the steps are factorised."""
        self.applications += 1
        self._partition.pulse.beat()
        return self._pipeline.sweep(self._cycle, np.array(b), forward)

    def _dot(self, first: Array, second: Array) -> float:
        return self._partition.everyone.total(vectors.dot(first, second, self._weights))

    def solve(self, b: Array, rtol: float, forward: bool = True) -> Array:
        """E⁻¹ b or E⁻ᵀ b, with a residual below ``rtol`` of b."""
        if self._is_exact:
            return self.approximate(b, forward)
        x, _, converged = gmres(
            partial(self._state.apply, self._partition, forward=forward),
            partial(self.approximate, forward=forward),
            self._dot,
            b,
            rtol * self._dot(b, b) ** 0.5,
            _MOST_ITERATIONS,
            _RESTART,
        )
        self.failures += not converged
        return x
