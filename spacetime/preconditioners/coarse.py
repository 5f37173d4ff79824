"""The second Schwarz level: the KKT system on a few spatial modes and the full time grid.

It is solved directly. Each rank factorises its own steps, and a small system for the values at
the ranks' interfaces, which every rank holds, couples them.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from spacetime.arrays import Array, Matrix
from spacetime.kernels import vectors
from spacetime.kernels.lanes import pack, unpack
from spacetime.kkt.gain import projected_gains
from spacetime.kkt.operator import KKTOperator
from spacetime.kkt.system import KKTSystem
from spacetime.krylov.base import Operator, Workspace
from spacetime.parallel.partition import Partition


def _thinned(block: Array) -> Matrix:
    """Eigenvectors decouple the modes, and the factorisation should see that."""
    return sp.csr_matrix(np.where(np.abs(block) > 1e-9 * np.abs(block).max(), block, 0))


class CoarseSolver:
    """Unknowns are ordered by step, and within a step adjoint before state."""

    def __init__(self, system: KKTSystem, partition: Partition, Z: Array) -> None:
        self._comm, steps = partition.comm, partition.owned
        self._count = m = Z.shape[1]
        E = system.state_operator(steps).map(
            lambda matrix: _thinned(system.layout.galerkin(matrix, Z))
        )
        Q = _thinned(system.layout.galerkin(system.observed, Z))
        gains = [_thinned(G) for G in projected_gains(system, steps, Z)]

        def series(blocks: list[Matrix], weights: Array) -> Matrix:
            if len(blocks) == 1:
                return sp.kron(sp.diags(weights), blocks[0], "csr")
            return sp.block_diag([w * b for w, b in zip(weights, blocks, strict=True)], "csr")

        own, ones = slice(steps.start, steps.stop), np.ones(len(steps))
        stepping = series(E.now, ones) - sp.eye(m * len(steps), k=-m) @ series(E.before, ones)
        matrix = sp.bmat(
            [
                [-series(gains, system.control_weights[own]), stepping],
                [stepping.T, series([Q], system.state_weights[own])],
            ],
            "csr",
        )
        order = np.arange(matrix.shape[0]).reshape(2, -1, m).swapaxes(0, 1).ravel()
        self._local = splu(matrix[order][:, order].tocsc(), permc_spec="NATURAL")
        if self._comm.size > 1:
            self._couple(system, steps, Z)

    def _couple(self, system: KKTSystem, steps: range, Z: Array) -> None:
        """A rank's first adjoint and last state depend on its neighbours' last and first."""
        m, size = self._count, self._local.shape[0]
        inflow = np.zeros((2 * m, 2 * m))
        if steps.start > 0:
            inflow[:m, :m] = _thinned(
                system.layout.galerkin(system.before(steps.start - 1), Z)
            ).toarray()
        if steps.stop < system.grid.steps:
            inflow[m:, m:] = (
                _thinned(system.layout.galerkin(system.before(steps.stop - 1), Z)).toarray().T
            )
        self._edges, self._inflow = np.r_[:m, size - m : size], inflow
        loads = np.zeros((size, 2 * m))
        loads[self._edges] = inflow
        responses = self._comm.collect(sp.coo_matrix(self._local.solve(loads)[self._edges]))
        rows, columns = (
            np.concatenate(parts)
            for parts in zip(
                *(
                    (2 * m * rank + r.row, self._neighbours(rank)[r.col])
                    for rank, r in enumerate(responses)
                ),
                strict=True,
            )
        )
        shape = (2 * m * self._comm.size,) * 2
        coupling = sp.csc_matrix(
            (np.concatenate([r.data for r in responses]), (rows, columns)), shape
        )
        self._interface = splu(sp.identity(shape[0], format="csc") - coupling, permc_spec="NATURAL")

    def _neighbours(self, rank: int) -> Array:
        m = self._count
        places = np.r_[2 * m * rank - m : 2 * m * rank, 2 * m * (rank + 1) : 2 * m * (rank + 1) + m]
        return places % (2 * m * self._comm.size)

    def solve(self, b: Array) -> Array:
        """On ``[field, step, mode]``, with the state's rows first as everywhere else."""
        load = b[::-1].swapaxes(0, 1).astype(np.float64).ravel()
        x = self._local.solve(load)
        if self._comm.size > 1:
            edges = self._interface.solve(self._comm.concatenate(x[self._edges]).ravel())
            load[self._edges] += self._inflow @ edges[self._neighbours(self._comm.rank)]
            x = self._local.solve(load)
        return x.reshape(-1, 2, self._count).swapaxes(0, 1)[::-1]


class CoarseLevel:
    """Corrects before and after the slabs, which keeps the preconditioner symmetric."""

    def __init__(self, operator: KKTOperator, partition: Partition, Z: Array) -> None:
        self._operator, self._steps = operator, len(partition.owned)
        self._solver = CoarseSolver(operator.blocks.system, partition, Z)
        self._Z = np.ascontiguousarray(Z, operator.blocks.dtype)
        self._work = Workspace()
        self.modes = Z.shape[1]

    def _coefficients(self, r: Array) -> Array:
        restricted = np.array([unpack(field, self._steps) for field in self._Z.T @ r])
        restricted = self._operator.blocks.system.layout.sum(restricted)
        return np.array([pack(field, r.dtype) for field in self._solver.solve(restricted)])

    def around(self, slabs: Operator) -> Operator:
        def apply(r: Array, z: Array) -> None:
            operator, rest = self._operator, self._work.vector(0, r)
            first = self._coefficients(r)
            np.matmul(self._Z, first, out=z)
            operator.residual(r, z, 1.0, rest)
            slabs(rest, z)
            # The coarse part of z + Z · first needs no separate correction: Zᵀ A Z first = Zᵀ r.
            operator.residual(r, z, 1.0, rest)
            np.matmul(self._Z, self._coefficients(rest), out=rest)
            vectors.combine(1.0, z, 1.0, rest, z)

        return apply
