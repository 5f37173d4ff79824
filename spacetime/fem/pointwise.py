"""Assembling matrices whose coefficients are given at quadrature points, for many steps at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix, distinct
from spacetime.fem.sampling import Basis

_BLOCK_ENTRIES = 1 << 20  # products of basis functions in memory at once


@dataclass(frozen=True)
class Pair:
    """The integrand coefficient · test · trial, whose dofs begin at the two offsets."""

    test: Basis
    test_offset: int
    trial: Basis
    trial_offset: int


class PointwiseAssembler:
    """``rows`` and ``columns`` give each dof's place in the matrix, or -1 to leave it out."""

    def __init__(self, weights: Array, pairs: Sequence[Pair], rows: Array, columns: Array) -> None:
        self._weights = weights
        self._pairs = pairs
        self._shape = int(rows.max()) + 1, int(columns.max()) + 1
        blocks: dict[tuple[int, ...], list[int]] = {}
        for number, pair in enumerate(pairs):
            places = pair.test_offset, pair.trial_offset, id(pair.test.dofs), id(pair.trial.dofs)
            blocks.setdefault(places, []).append(number)
        self._blocks = list(blocks.values())
        keys = [self._keys(pairs[block[0]], rows, columns) for block in self._blocks]
        entries = distinct(np.concatenate(keys))
        entries = entries[entries >= 0]
        self._indices = (entries % self._shape[1]).astype(np.int32)
        starts = self._shape[1] * np.arange(self._shape[0] + 1)
        self._indptr = np.searchsorted(entries, starts).astype(np.int32)
        self._sums = []
        for block_keys in keys:
            (kept,) = np.nonzero(block_keys >= 0)
            where = np.searchsorted(entries, block_keys[kept]), kept
            shape = len(entries), len(block_keys)
            self._sums.append(sp.csr_matrix((np.ones(len(kept)), where), shape))

    def _keys(self, pair: Pair, rows: Array, columns: Array) -> Array:
        i = rows[pair.test.dofs + pair.test_offset].astype(np.int64)[:, :, None]
        j = columns[pair.trial.dofs + pair.trial_offset][:, None]
        return np.where((i < 0) | (j < 0), -1, i * self._shape[1] + j).ravel()

    def _local(self, pair: Pair, coefficient: Array) -> Array:
        """``[piece, row · column, lane]``."""
        test = pair.test.values
        trial = pair.trial.values
        pieces, points = self._weights.shape
        weighted = coefficient.reshape(pieces, points, -1) * self._weights[..., None]
        if weighted.shape[2] == 1:
            return ((test * weighted).swapaxes(1, 2) @ trial).reshape(pieces, -1, 1)
        local = np.empty((pieces, test.shape[2] * trial.shape[2], weighted.shape[2]))
        count = max(_BLOCK_ENTRIES // (points * local.shape[1]), 1)
        for some in (slice(start, start + count) for start in range(0, pieces, count)):
            products = test[some, :, :, None] * trial[some, :, None]
            products = products.reshape(len(products), points, -1).swapaxes(1, 2)
            np.matmul(products, weighted[some], out=local[some])
        return local

    def matrices(self, coefficients: Sequence[Array]) -> list[Matrix]:
        """One matrix for each lane of the pairs' coefficients, which are ``[point, lane]``."""
        values = np.zeros((len(self._indices), max(c.shape[1] for c in coefficients)))
        for block, sums in zip(self._blocks, self._sums, strict=True):
            local = sum(self._local(self._pairs[k], coefficients[k]) for k in block)
            values += sums @ np.reshape(local, (sums.shape[1], -1))
        return [
            sp.csr_matrix((data, self._indices, self._indptr), self._shape)
            for data in values.T.copy()
        ]
