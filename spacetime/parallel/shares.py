"""Dividing the assembly of a matrix that every rank needs whole."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Matrix
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import even_split

_FEWEST_ITEMS = 1000  # cells or facets in a share
_MOST_SHARES = 8  # adding up more would cost what assembling them saves
_ranks: ContextVar[Communicator | None] = ContextVar("ranks", default=None)


@contextmanager
def sharing(comm: Communicator | None) -> Iterator[None]:
    """Within this block all ranks assemble the same matrices in the same order, so they share."""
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


def shared_sum(count: int, assemble: Callable[[slice], Matrix]) -> Matrix:
    """The matrix of ``count`` cells or facets, given that of any slice of them."""
    comm = _ranks.get()
    shares = min(comm.size if comm else 1, count // _FEWEST_ITEMS, _MOST_SHARES)
    if comm is None or shares < 2:
        return assemble(slice(None))
    has_share = comm.rank < shares
    items = even_split(count, shares)[comm.rank] if has_share else range(0)
    with comm.together(), sharing(None):
        own = sp.csr_matrix(assemble(slice(items.start, items.stop)))
    entries = comm.collect(own.nnz)
    ends = np.cumsum(entries)[: shares - 1]
    values = np.split(comm.join(own.data, entries), ends)
    columns = np.split(comm.join(own.indices.astype(np.int32), entries), ends)
    lengths = [len(own.indptr) * (rank < shares) for rank in range(comm.size)]
    starts = comm.join(own.indptr[: lengths[comm.rank]].astype(np.int64), lengths)
    arrays = zip(values, columns, np.split(starts, shares), strict=True)
    return pairwise_sum([sp.csr_matrix(three, own.shape) for three in arrays])
