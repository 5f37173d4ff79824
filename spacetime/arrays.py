"""Type names for arrays and sparse matrices, and the distinct values of an array."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = scipy.sparse.csr_matrix


def distinct(numbers: Array) -> Array:
    """As ``np.unique``, which hashes since NumPy 2.3 and is then far slower for many integers."""
    ordered = np.sort(numbers, axis=None)
    is_new = np.ones(len(ordered), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_new]
