"""A first iterate on a few spatial modes, for data that are a few shapes times functions of time.

The modes are learned from random combinations of the residual's steps, and the Galerkin system on
them is solved over all time, as in Bünger, Simoncini and Stoll (2020). A round touches one chunk
of the mesh, however many steps there are. The full iteration then checks the result, and goes on
from it if need be.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import LANES, unpack, zeros
from spacetime.kernels.steps import Cycle
from spacetime.kkt.blocks import Weighted, times_weights
from spacetime.kkt.state import FLOAT
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.riccati import RiccatiSolver, Step

_FEWEST_DOFS = 3000  # below these sizes the full iteration is as fast
_FEWEST_STEPS = 64
_MOST_SHAPES = 12  # in each field of the right side
_SAMPLED_ROWS = 1000  # from which the rank is judged first
_ROUNDING = 1e-13  # of the largest singular value
_NEW_MODES = 8  # the most that one cycle adds
_WORTHWHILE = 2e-3  # of the largest new singular value
_MOST_MODES = 160
_LEAST_GAIN = 0.5  # of two rounds


def may_have_low_rank(system: KKTSystem) -> bool:
    """Whether a system with a robust matching is of the kind and the size that this serves."""
    state = system.state
    is_plain = not (state.varies or state.equation.flow or len(state.equation.imposed))
    is_large = state.size >= _FEWEST_DOFS and state.grid.steps >= _FEWEST_STEPS
    is_weighted = all(isinstance(b, Weighted) for b in system.observations + system.gains)
    return is_plain and is_large and is_weighted and state.layout.ranks == 1


def _leading(columns: Array, least: float, most: int) -> Array:
    """Orthonormal leading left singular vectors, for singular values far above rounding."""
    squares, axes = scipy.linalg.eigh(columns.T @ columns)
    is_kept = squares > max(least**2 * squares[-1], 0)
    is_kept[:-most] = False
    return columns @ (axes[:, is_kept] / np.sqrt(squares[is_kept]))


class LowRank:
    """The Galerkin solution on a growing basis. All methods are collective."""

    def __init__(self, system: KKTSystem, partition: Partition, H: Cycle, dtype: np.dtype) -> None:
        self._state = state = system.state
        self._partition = partition
        self._H = H
        self._dtype = dtype
        (Q,), (G,) = system.observations, system.gains
        assert isinstance(Q, Weighted) and isinstance(G, Weighted)
        self._weights = Q.weights[partition.owned], G.weights[partition.owned]
        self._matrices = [state.mass, state.now(0), state.before(0)]
        self._transposes = self._matrices
        if not state.symmetric:
            turned = state.shared("turned", lambda: [A.T.tocsr() for A in self._matrices[1:]], True)
            self._transposes = [state.mass, *turned]
        self._roots = np.sqrt(state.volumes)[:, None]
        self._random = np.random.default_rng(0)
        self._storage = np.empty((_MOST_MODES + 2 * _NEW_MODES, state.size))
        self._modes = self._storage[:0]  # rows, orthonormal in the diagonal of the mass matrix
        self._projections = np.zeros((3, 0, 0))
        self._shapes: list[Array] = []  # of each field of the right side, [dof, shape]
        self._amplitudes: list[Array] = []  # [own step, shape]
        self._solved = np.zeros((2, len(partition.owned), 0))

    def _mixing(self) -> Array:
        """Random weights ``[step, lane]``, with a row of zeros before and after all steps."""
        return np.pad(
            self._random.standard_normal((self._partition.steps, LANES)), [(1, 1), (0, 0)]
        )

    def _own(self, mixing: Array, offset: int = 0) -> Array:
        owned = self._partition.owned
        return mixing[owned.start + 1 + offset : owned.stop + 1 + offset]

    def _sketch(self, field: Array, mixing: Array) -> Array:
        pairs = zip(field, self._state.pack(self._own(mixing)), strict=True)
        return self._partition.comm.sum(sum(chunk @ weights.T for chunk, weights in pairs))

    def compress(self, b: Array) -> bool:
        """Take a right side, and say whether its rank is low."""
        mixing = self._mixing()
        rows = self._random.choice(self._state.size, _SAMPLED_ROWS, replace=False)
        for field in b:
            _, sizes, axes = np.linalg.svd(self._sketch(field[:, rows], mixing), False)
            if sizes[_MOST_SHAPES] > _ROUNDING * sizes[0]:
                return False
        for field in b:
            sketch = self._sketch(field, mixing)
            triangle = scipy.linalg.qr(sketch, mode="r", check_finite=False)[0][:LANES]
            _, sizes, axes = np.linalg.svd(triangle)
            is_kept = sizes > _ROUNDING * sizes[0]
            if is_kept[_MOST_SHAPES]:
                return False
            shapes = np.linalg.qr(sketch @ axes[is_kept].T)[0]
            self._shapes.append(shapes)
            self._amplitudes.append(unpack(shapes.T @ field, len(self._partition.owned)))
        return any(shapes.size for shapes in self._shapes)

    def _times(self, matrix: Matrix, chunk: Array, out: Array, sign: float = 1.0) -> Array:
        """Add ``sign · matrix · chunk`` to out."""
        self._state.product(matrix, FLOAT).apply(np.ascontiguousarray(chunk), out, sign, out)
        return out

    def _mixed_residual(self, forward: bool) -> Array:
        """Combinations of the steps of the state equation's residual, or of the adjoint's.

        Where the matrices are symmetric, one chunk holds the sum of both.
        """
        state = self._state
        loads = np.zeros((state.size, LANES))
        mixed = np.zeros((3, len(self._modes), LANES))
        for field in (0, 1) if state.symmetric else (int(forward),):
            mixing = self._mixing()
            own = self._own(mixing)
            sign = 1 - 2 * field
            mixed[0] += sign * self._solved[field].T @ (self._weights[field][:, None] * own)
            mixed[1] += self._solved[1 - field].T @ own
            mixed[2] -= self._solved[1 - field].T @ self._own(mixing, -sign)
            if self._shapes[field].size:
                loads += self._shapes[field] @ self._partition.comm.sum(
                    self._amplitudes[field].T @ own
                )
        if len(self._modes):
            chunks = self._modes.T @ self._partition.comm.sum(mixed)
            matrices = self._matrices if forward else self._transposes
            for matrix, chunk in zip(matrices, chunks, strict=True):
                self._times(matrix, chunk, loads, -1.0)
        return loads

    def _add_modes(self, columns: Array) -> None:
        modes = self._modes
        for least in _WORTHWHILE, 0.5:  # the second pass removes what rounding left of old modes
            columns = columns - modes.T @ (modes @ (self._roots**2 * columns))
            columns = _leading(self._roots * columns, least, _NEW_MODES) / self._roots
        old = len(modes)
        count = columns.shape[1]
        self._modes = modes = self._storage[: old + count]
        modes[old:] = columns.T
        chunk = zeros((len(columns), LANES), FLOAT)
        chunk[:, :count] = columns

        def projected(matrices: list[Matrix]) -> Array:
            images = [self._times(A, chunk, np.zeros_like(chunk))[:, :count] for A in matrices]
            return np.array(np.hsplit(modes @ np.hstack(images), 3))

        grown = np.pad(self._projections, [(0, 0), (0, count), (0, count)])
        grown[:, :, old:] = new = projected(self._matrices)
        turned = new if self._state.symmetric else projected(self._transposes)
        grown[:, old:] = turned.swapaxes(1, 2)
        self._projections = grown

    def _solve(self) -> None:
        mass, now, before = self._projections
        Q, G = (times_weights(mass, weights) for weights in self._weights)
        steps = [Step(*diagonal, now, before) for diagonal in zip(Q, G, strict=True)]
        pairs = zip(self._shapes, self._amplitudes, strict=True)
        loads = np.array([amplitudes @ (self._modes @ shapes).T for shapes, amplitudes in pairs])
        self._solved = RiccatiSolver(steps, before, self._partition.comm).solve(loads)

    def rounds(self) -> Iterator[float]:
        """Improve the solution as long as that pays, and yield rough estimates of its error."""
        errors = [np.inf, np.inf]
        given, correction = zeros((2, self._state.size, LANES), self._dtype)
        while len(self._modes) <= _MOST_MODES:
            corrections = []
            for forward in (True,) if self._state.symmetric else (True, False):
                residual = self._mixed_residual(forward)
                scale = np.abs(residual).max() or 1.0
                np.divide(residual, scale, out=given, casting="same_kind")
                self._H.begin(forward, LANES)(0, given, correction)
                corrections.append(scale * correction.astype(FLOAT))
            if len(self._modes):
                square = sum(np.sum((self._roots * z) ** 2) for z in corrections) / LANES
                sizes = self._partition.comm.sum(np.sum(self._solved**2, axis=(1, 2)))
                errors.append(float(np.sqrt(square / sizes.min())) if sizes.all() else 1.0)
                yield errors[-1]
                if not errors[-1] < _LEAST_GAIN * errors[-3]:
                    return
            for z in corrections:
                if z.any():
                    self._add_modes(z)
            self._solve()

    def expand(self, x: Array) -> None:
        """Set x to the solution on all dofs."""
        for field, coefficients in zip(x, self._solved, strict=True):
            np.matmul(self._modes.T, self._state.pack(coefficients), out=field)

    @property
    def count(self) -> int:
        """The number of modes."""
        return len(self._modes)
