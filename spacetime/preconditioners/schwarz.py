"""Additive Schwarz over overlapping time slabs."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels.lanes import LANES, chunk_count, clear_padding, zeros
from spacetime.parallel.halo import Halo, Piece
from spacetime.parallel.partition import Partition


class SlabSolver(Protocol):
    """An approximate inverse of the KKT matrix of one slab."""

    def solve(self, r: Array, z: Array) -> int:
        """Set z, which may be r; return the block applications."""


class AdditiveSchwarz:
    """z = Σ Rᵀ W A⁻¹ W R r, where W is the root of a partition of unity if ``weighted``, else 1."""

    def __init__(
        self,
        partition: Partition,
        solver_on: Callable[[range], SlabSolver],
        dofs: int,
        dtype: np.dtype,
        weighted: bool,
    ) -> None:
        self._partition = partition
        self._dofs = dofs
        self._dtype = dtype
        self._weighted = weighted
        self.solvers = [(slab, solver_on(slab)) for slab in partition.local_slabs]
        self._halos = [Halo(partition, 2, dofs, dtype) for _ in ("given", "solved")]
        longest = max(chunk_count(len(slab)) for slab in partition.local_slabs)
        self._storage = zeros((2 * longest * dofs * LANES,), dtype)
        self.busiest: list[int] = []  # block applications on this rank, for each call

    def _weights(self, slab: range) -> Array:
        weights = np.ones(self._partition.steps)
        if self._weighted:
            weights[slab.start : slab.stop] = np.sqrt(self._partition.unity(slab))
        return weights

    def apply(self, r: Array, z: Array) -> None:
        """Set z, which may be r only if there is one slab."""
        partition = self._partition
        given, solved = self._halos
        if partition.slabs == 1 and r.dtype == self._dtype:
            self.busiest.append(self.solvers[0][1].solve(r, z))
            return
        given.fetch(r)
        sources = [Piece(partition.owned, r), *given.borrowed]
        result = Piece(partition.owned, z)
        written = busiest = 0
        lanes = r.shape[-1]
        for slab, solver in self.solvers:
            shape = 2, chunk_count(len(slab), lanes), self._dofs, lanes
            local = Piece(slab, self._storage[: np.prod(shape)].reshape(shape))
            weights = self._weights(slab)
            clear_padding(local.values, len(slab))
            for source in sources:
                source.copy_to(local, False, weights)
            busiest = max(busiest, solver.solve(local.values, local.values))
            local.copy_to(result, True, weights, within=range(written))
            local.copy_to(result, False, weights, within=range(written, slab.stop))
            written = slab.stop
            for piece in solved.borrowed:
                local.copy_to(piece, True, weights)
        solved.add_back(z)
        clear_padding(z, len(partition.owned))
        self.busiest.append(busiest)
