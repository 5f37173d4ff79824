"""Type names for arrays and sparse matrices."""

from typing import Any, TypeAlias

import scipy.sparse
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = scipy.sparse.csr_matrix
