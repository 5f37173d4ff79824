"""A growing spatial basis whose rows are divided among the ranks in time."""

import numpy as np
import scipy.linalg

from spacetime.arrays import Array
from spacetime.kernels.lanes import LANES
from spacetime.kernels.matrices import BatchedMatrix
from spacetime.kkt.state import FLOAT, StateOperator
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import common, even_split

MOST_MODES = 160
_NEW_MODES = LANES // 2  # the most from one chunk
_WORTHWHILE = 2e-3  # of the largest new singular value
_RESOLVED = 1e-12  # the least share of a Gram matrix that rounding leaves meaningful

Parts = list[tuple[int, Array]]  # a rank, and rows that go to it or come from it


def _leading(gram: Array, least: float, floor: float = 0.0) -> Array:
    """Orthonormal combinations, ascending, of the share ``least`` of the largest size or more."""
    squares, axes = scipy.linalg.eigh(gram)
    is_kept = squares > max(least**2 * squares[-1], floor)
    return axes[:, is_kept] / np.sqrt(squares[is_kept])


class DividedBasis:
    """Modes that are orthonormal in the diagonal of the mass matrix. Methods are collective.

    ``projections`` holds the Galerkin matrices of the mass, ``now`` and ``before``.
    """

    def __init__(self, state: StateOperator, comm: Communicator) -> None:
        self._state = state
        self._comm = comm
        self._owned = even_split(state.size, comm.size)
        own = self._owned[comm.rank]
        self.rows = slice(own.start, own.stop)
        self._volumes = state.volumes[self.rows, None]
        matrices = [state.mass, state.now(0), state.before(0)]
        forward = [BatchedMatrix(A[self.rows], FLOAT) for A in matrices]
        self._products = {True: forward, False: forward}
        if not state.symmetric:
            turned = [BatchedMatrix(A[:, self.rows].T, FLOAT) for A in matrices[1:]]
            self._products[False] = [forward[0], *turned]
        self._chunk = state.scratch("modes", FLOAT)
        self._outgoing, self._incoming = self._halo()
        self._storage = np.empty((MOST_MODES + 2 * _NEW_MODES, len(own)))
        self._modes = self._storage[:0]
        self.projections = np.zeros((3, 0, 0))

    @property
    def count(self) -> int:
        """The number of modes."""
        return len(self._modes)

    def _halo(self) -> tuple[Parts, Parts]:
        """The rows of the chunk that other ranks' products read, and those that ours read."""
        products = self._products[True] + self._products[False]
        columns = [A.pattern.columns for A in products if len(A.pattern.columns)]
        first = min((int(some.min()) for some in columns), default=0)
        last = max((int(some.max()) for some in columns), default=-1)
        read = self._comm.collect(range(first, last + 1))

        def parts(own: range, others: list[range]) -> Parts:
            return [
                (rank, self._chunk[rows.start : rows.stop])
                for rank, other in enumerate(others)
                if rank != self._comm.rank and (rows := common(own, other))
            ]

        rank = self._comm.rank
        return parts(self._owned[rank], read), parts(read[rank], self._owned)

    def _shared(self) -> Array:
        """The chunk, once its own rows are set, with the others that the products need."""
        self._comm.exchange(self._outgoing, self._incoming)
        return self._chunk

    def parts(self, whole: Array) -> Parts:
        """Each rank's rows of some columns."""
        return [(rank, whole[rows.start : rows.stop]) for rank, rows in enumerate(self._owned)]

    def whole(self) -> Array:
        """The modes as ``[dof, mode]``."""
        return self._comm.join(self._modes.T, [len(rows) for rows in self._owned])

    def project(self, columns: Array) -> Array:
        """The modes' inner products with columns that have all rows."""
        return self._comm.sum(self._modes @ columns[self.rows])

    def gram(self, own: Array) -> Array:
        """The weighted inner products of some columns."""
        return self._comm.sum(own.T @ (self._volumes * own))

    def subtract_images(self, coefficients: Array, forward: bool, out: Array) -> None:
        """Take from the own rows of a chunk the three matrices, each times some combinations."""
        if not self.count:
            return
        combined = self._modes.T @ np.hstack(list(coefficients))  # one pass serves all three
        for matrix, own in zip(self._products[forward], np.split(combined, 3, axis=1), strict=True):
            self._chunk[self.rows] = own
            matrix.apply(self._shared(), out, -1.0, out)

    def _beyond(self, own: Array) -> tuple[Array, Array]:
        """Some columns less their projection on the modes, and the Gram matrix of that."""
        own -= self._modes.T @ self._comm.sum(self._modes @ (self._volumes * own))
        return own, self.gram(own)

    def _new_modes(self, chunks: list[Array]) -> Array:
        """The leading directions of each chunk, beyond the modes and those of the chunks before."""
        own, gram = self._beyond(np.hstack(chunks))
        chosen = np.zeros((len(gram), 0))
        for columns in np.split(np.eye(len(gram)), len(chunks), axis=1):
            rest = columns - chosen @ (chosen.T @ gram @ columns)
            floor = _RESOLVED * np.trace(columns.T @ gram @ columns)
            axes = _leading(rest.T @ gram @ rest, _WORTHWHILE, floor)[:, -_NEW_MODES:]
            chosen = np.hstack([chosen, rest @ axes])
        if not chosen.size:
            return own[:, :0]
        own, gram = self._beyond(own @ chosen)  # this removes what rounding left of old modes
        return own @ _leading(gram, 0.5)

    def extend(self, chunks: list[Array]) -> int:
        """Add and count the leading directions that one or two chunks have beyond the basis."""
        new = self._new_modes(chunks)
        old = self.count
        count = new.shape[1]
        self._modes = self._storage[: old + count]
        self._modes[old:] = new.T
        self._chunk[self.rows, :count] = new
        chunk = self._shared()
        products = self._products[True] + (
            [] if self._state.symmetric else self._products[False][1:]
        )
        images = np.hstack([(A @ chunk)[:, :count] for A in products])
        columns = np.array(np.split(self._comm.sum(self._modes @ images), len(products), axis=1))
        grown = np.pad(self.projections, [(0, 0), (0, count), (0, count)])
        grown[:, :, old:] = columns[:3]
        grown[:, old:] = columns[[0, -2, -1]].swapaxes(1, 2)
        self.projections = grown
        return count
