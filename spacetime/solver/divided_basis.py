"""A growing spatial basis whose rows are divided among the ranks in time."""

import numpy as np
import scipy.linalg

from spacetime.arrays import Array
from spacetime.kernels.lanes import LANES, zeros
from spacetime.kernels.matrices import BatchedMatrix
from spacetime.kkt.state import FLOAT, StateOperator
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import even_split

MOST_MODES = 160
_NEW_MODES = 8  # the most from one chunk
_WORTHWHILE = 2e-3  # of the largest new singular value


class DividedBasis:
    """Modes that are orthonormal in the diagonal of the mass matrix. Methods are collective.

    ``projections`` holds the Galerkin matrices of the mass, ``now`` and ``before``.
    """

    def __init__(self, state: StateOperator, comm: Communicator) -> None:
        self._state = state
        self._comm = comm
        own = even_split(state.size, comm.size)[comm.rank]
        self.rows = slice(own.start, own.stop)
        self._volumes = state.volumes[self.rows, None]
        matrices = [state.mass, state.now(0), state.before(0)]
        forward = [BatchedMatrix(A[self.rows], FLOAT) for A in matrices]
        self._products = {True: forward, False: forward}
        if not state.symmetric:
            turned = [BatchedMatrix(A[:, self.rows].T, FLOAT) for A in matrices[1:]]
            self._products[False] = [forward[0], *turned]
        self._storage = np.empty((MOST_MODES + 2 * _NEW_MODES, len(own)))
        self._modes = self._storage[:0]
        self.projections = np.zeros((3, 0, 0))

    @property
    def count(self) -> int:
        """The number of modes."""
        return len(self._modes)

    def gathered(self, own: Array) -> Array:
        """All rows of some columns."""
        return self._comm.join(own, [len(r) for r in even_split(self._state.size, self._comm.size)])

    def whole(self) -> Array:
        """The modes as ``[dof, mode]``."""
        return self.gathered(self._modes.T)

    def project(self, columns: Array) -> Array:
        """The modes' inner products with columns that have all rows."""
        return self._comm.sum(self._modes @ columns[self.rows])

    def gram(self, own: Array) -> Array:
        """The weighted inner products of some columns."""
        return self._comm.sum(own.T @ (self._volumes * own))

    def images(self, coefficients: Array, forward: bool) -> Array:
        """The own rows of the sum of the three matrices, each times a chunk of combinations."""
        out = zeros((len(self._volumes), LANES), FLOAT)
        if self.count:  # one pass over the modes serves all three
            combined = np.split(self._modes.T @ np.hstack(list(coefficients)), 3, axis=1)
            for matrix, own in zip(self._products[forward], combined, strict=True):
                matrix.apply(self.gathered(own), out, 1.0, out)
        return out

    def _new_modes(self, own: Array) -> Array:
        for least in _WORTHWHILE, 0.5:  # the second pass removes what rounding left of old modes
            own = own - self._modes.T @ self._comm.sum(self._modes @ (self._volumes * own))
            squares, axes = scipy.linalg.eigh(self.gram(own))
            is_kept = squares > max(least**2 * squares[-1], 0)
            is_kept[:-_NEW_MODES] = False
            own = own @ (axes[:, is_kept] / np.sqrt(squares[is_kept]))
            if not is_kept.any():
                break
        return own

    def extend(self, own: Array) -> int:
        """Add the leading directions of what some columns have beyond the basis, and count them."""
        new = self._new_modes(own)
        old = self.count
        count = new.shape[1]
        self._modes = self._storage[: old + count]
        self._modes[old:] = new.T
        chunk = self.gathered(np.pad(new, [(0, 0), (0, LANES - count)]))

        def projected(forward: bool) -> Array:
            images = np.hstack([(A @ chunk)[:, :count] for A in self._products[forward]])
            return np.array(np.split(self._comm.sum(self._modes @ images), 3, axis=1))

        grown = np.pad(self.projections, [(0, 0), (0, count), (0, count)])
        grown[:, :, old:] = columns = projected(True)
        grown[:, old:] = (columns if self._state.symmetric else projected(False)).swapaxes(1, 2)
        self.projections = grown
        return count
