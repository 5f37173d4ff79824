"""Orders of elimination that keep sparse factors small: METIS's nested dissection."""

import zlib

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix

_KEPT = 4  # patterns whose order is remembered, since Newton's method meets them again
_known: dict[tuple[int, ...], Array] = {}


def _dissection(matrix: Matrix) -> Array | None:
    try:
        import pymetis  # it has no wheel for some platforms
    except ImportError:
        return None
    flags = sp.csr_matrix((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    upper = sp.triu(flags + flags.T, 1)
    graph = (upper + upper.T).tocsr()
    if not graph.nnz:
        return np.arange(matrix.shape[0])
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], np.int64)


def fill_order(matrix: Matrix) -> Array | None:
    """The rows of a square matrix in the order to eliminate them, or None without pymetis."""
    key = matrix.shape[0], zlib.crc32(matrix.indptr), zlib.crc32(matrix.indices)
    order = _known.pop(key) if key in _known else _dissection(matrix)
    if order is not None:
        _known[key] = order
        for old in list(_known)[:-_KEPT]:
            del _known[old]
    return order
