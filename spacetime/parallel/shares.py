"""Dividing work on cells whose result every rank needs whole: a matrix, or the marks of a check."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix

if TYPE_CHECKING:  # importing it starts MPI, which a reader of meshes does not need
    from spacetime.parallel.communicator import Communicator

_FEWEST_ITEMS = 1000  # cells or facets in a share
_MOST_SHARES = 8  # adding up more would cost what assembling them saves
_ranks: ContextVar["Communicator | None"] = ContextVar("ranks", default=None)


@contextmanager
def sharing(comm: "Communicator | None") -> Iterator[None]:
    """Within this block all ranks do the same work on cells in the same order, so they share."""
    token = _ranks.set(comm)
    try:
        yield
    finally:
        _ranks.reset(token)


def pairwise_sum(parts: list[Matrix]) -> Matrix:
    """The sum, in pairs, so that no entry is copied once for each part."""
    while len(parts) > 1:
        parts = [sum(parts[k + 1 : k + 2], parts[k]) for k in range(0, len(parts), 2)]
    return parts[0]


def _share(count: int, shares: int, number: int) -> slice:
    return slice(count * number // shares, count * (number + 1) // shares)


def shared_marks(count: int, mark: Callable[[slice], Array]) -> Array:
    """The flags that any of ``count`` cells sets, given those that a slice of them sets."""
    comm = _ranks.get()
    shares = min(comm.size if comm else 1, count // _FEWEST_ITEMS)
    if comm is None or shares < 2:
        return mark(slice(0, count))
    with comm.together():
        own = mark(_share(count, shares, comm.rank % shares))
    return comm.maxima(own) > 0


def shared_sum(count: int, assemble: Callable[[slice], Matrix]) -> Matrix:
    """The matrix of ``count`` cells or facets, given that of any slice of them."""
    comm = _ranks.get()
    shares = min(comm.size if comm else 1, count // _FEWEST_ITEMS, _MOST_SHARES)
    if comm is None or shares < 2:
        return assemble(slice(None))
    has_share = comm.rank < shares
    share = _share(count, shares, comm.rank) if has_share else slice(0, 0)
    with comm.together(), sharing(None):
        own = sp.csr_matrix(assemble(share))
    entries = comm.collect(own.nnz)
    ends = np.cumsum(entries)[: shares - 1]
    values = np.split(comm.join(own.data, entries), ends)
    columns = np.split(comm.join(own.indices.astype(np.int32), entries), ends)
    lengths = [len(own.indptr) * (rank < shares) for rank in range(comm.size)]
    starts = comm.join(own.indptr[: lengths[comm.rank]].astype(np.int64), lengths)
    arrays = zip(values, columns, np.split(starts, shares), strict=True)
    return pairwise_sum([sp.csr_matrix(three, own.shape) for three in arrays])
