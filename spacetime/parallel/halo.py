"""The steps that a rank's slabs borrow from other ranks."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from spacetime.arrays import Array, Matrix
from spacetime.kernels.vectors import move_steps
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import Partition, common


@dataclass(frozen=True)
class Piece:
    """Some steps, stored as ``[field, chunk, dof, lane]``."""

    steps: range
    values: Array

    def copy_to(
        self, other: "Piece", add: bool, weights: Array | None = None, within: range | None = None
    ) -> None:
        """Move the steps that both have. ``weights`` has one entry for each step of all time."""
        shared = common(common(self.steps, other.steps), self.steps if within is None else within)
        if shared:
            scale = np.ones(len(shared)) if weights is None else weights[shared.start : shared.stop]
            source = shared.start - self.steps.start
            target = shared.start - other.steps.start
            move_steps(self.values, source, other.values, target, scale, add)


class Halo:
    """Buffers for the overlap of a rank's slabs, and their exchange with the owners.

    Overlap may reach past a neighbour, so any rank may be a partner.
    """

    def __init__(self, partition: Partition, fields: int, dofs: int, dtype: DTypeLike) -> None:
        self._comm = partition.comm
        self._owned = partition.owned
        self._borrowed: dict[int, Piece] = {}
        self._lent: dict[int, Piece] = {}
        for rank in range(self._comm.size):
            theirs = partition.owned_by(rank)
            for pieces, steps in (
                (self._borrowed, common(partition.widened(self._owned), theirs)),
                (self._lent, common(partition.widened(theirs), self._owned)),
            ):
                if steps and rank != self._comm.rank:
                    pieces[rank] = Piece(steps, np.zeros((fields, 1, dofs, len(steps)), dtype))

    @property
    def borrowed(self) -> list[Piece]:
        """The steps of other ranks that this one needs, one piece for each owner."""
        return list(self._borrowed.values())

    def _exchange(self, outgoing: dict[int, Piece], incoming: dict[int, Piece]) -> None:
        sent = [(rank, piece.values) for rank, piece in outgoing.items()]
        received = [(rank, piece.values) for rank, piece in incoming.items()]
        self._comm.exchange(sent, received)

    def fetch(self, vector: Array) -> None:
        """Fill the borrowed steps from their owners' vectors."""
        for piece in self._lent.values():
            Piece(self._owned, vector).copy_to(piece, add=False)
        self._exchange(self._lent, self._borrowed)

    def add_back(self, vector: Array) -> None:
        """Add the borrowed steps to their owners' vectors, and clear them."""
        self._exchange(self._borrowed, self._lent)
        for piece in self._lent.values():
            piece.copy_to(Piece(self._owned, vector), add=True)
        for piece in self._borrowed.values():
            piece.values.fill(0)


def widened_steps(partition: Partition, by_step: Array, extra: int = 0) -> tuple[range, Array]:
    """A rank's ``[step, dof]`` with the overlap, and ``extra`` more steps, on each side."""
    partition = replace(partition, overlap=partition.overlap + extra)
    comm = partition.comm
    owned = partition.owned
    wide = partition.widened(partition.owned)
    whole = np.empty((len(wide), by_step.shape[1]), by_step.dtype)

    def rows(steps: range) -> Array:
        return whole[steps.start - wide.start : steps.stop - wide.start]

    rows(owned)[...] = by_step
    lent = []
    borrowed = []
    for rank in range(comm.size):
        if rank == comm.rank:
            continue
        theirs = partition.owned_by(rank)
        if steps := common(partition.widened(theirs), owned):
            lent.append((rank, rows(steps)))
        if steps := common(wide, theirs):
            borrowed.append((rank, rows(steps)))
    comm.exchange(lent, borrowed)
    return wide, whole


def on_all_steps(own: Array, partition: Partition) -> Array:
    """``[step, column]`` from the own steps of each rank. Collective."""
    whole = np.zeros((partition.steps, own.shape[1]))
    whole[partition.owned.start : partition.owned.stop] = own
    partition.comm.add_up(whole)
    return whole


def passed(comm: Communicator, values: Array, forward: bool, is_ring: bool) -> Array:
    """Give values to the next rank in a direction. Returns those that come in, or zeros."""
    sent = np.array(values, np.float64)
    if comm.size == 1:
        return sent if is_ring else np.zeros_like(sent)
    received = np.zeros_like(sent)
    direction = 1 if forward else -1
    downstream, upstream = (
        [rank % comm.size] * (is_ring or 0 <= rank < comm.size)
        for rank in (comm.rank + direction, comm.rank - direction)
    )
    comm.exchange([(r, sent) for r in downstream], [(r, received) for r in upstream])
    return received


def differences(
    comm: Communicator, by_step: Array, is_ring: bool, transposed: bool = False
) -> Array:
    """Each of a rank's ``[step, column]`` less the one before it; if transposed, the one after."""
    if transposed:
        return by_step - np.vstack([by_step[1:], passed(comm, by_step[0], False, is_ring)])
    return by_step - np.vstack([passed(comm, by_step[-1], True, is_ring), by_step[:-1]])


def difference_matrix(steps: int, is_ring: bool) -> Matrix:
    """That of ``differences``, for all steps."""
    return (sp.identity(steps) - sp.eye(steps, k=-1) - is_ring * sp.eye(steps, k=steps - 1)).tocsr()
