"""The inverse of R + D: a control's second derivative, with a diagonal from its bounds.

An infinite entry of D holds that dof: the inverse is zero in its row and column.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from spacetime.arrays import Array, Matrix
from spacetime.backends.native.direct import Factorization
from spacetime.kernels.lanes import LANES, pack, unpack
from spacetime.kernels.sparse import chebyshev_step
from spacetime.kkt.control_space import ControlSpace, Part
from spacetime.krylov.chebyshev import chebyshev_weights
from spacetime.model.equation import decoupled
from spacetime.parallel.halo import difference_matrix, on_all_steps

_WELL_CONDITIONED = 60  # up to this condition number Chebyshev iteration beats a factorisation
_MOST_FACTORISED = 200_000  # values of a control with a rate cost, over all steps
_FEWEST_ITERATED = 10_000


def held_solver(matrix: Matrix, shift: Array) -> Callable[[Array], Array]:
    """The inverse of a matrix plus a diagonal, whose infinite entries hold their dofs."""
    is_held = np.isinf(shift)
    factors = Factorization(decoupled(matrix + sp.diags(np.where(is_held, 0, shift)), is_held))
    return lambda b: factors.solve((b.T * ~is_held).T)


def _without_flux(x: Array, inflows: Array, response: Array) -> Array:
    """Columns of x less the multiple of ``response`` that carries their net flux."""
    size = inflows @ response
    return x - response * (inflows @ x) / np.where(size > 0, size, 1)


class RowInverse:
    """For a control whose rows are independent. It is symmetric, whatever its ``accuracy``."""

    def __init__(self, part: Part, rows: range, shift: Array | None, accuracy: float) -> None:
        """``shift`` is D as ``[row, dof]``."""
        self._part = part
        control = part.control
        self._weights = part.weights[rows.start : rows.stop]
        pinned = np.zeros(control.size) if control.pinned is None else control.pinned
        self._shift = np.where(pinned, np.inf, 0.0)[None]
        if shift is not None:
            self._shift = np.ascontiguousarray(self._shift + shift / self._weights[:, None])
        low, high = part.spectrum
        self._factors: dict[int, Callable[[Array], Array]] = {}
        self._is_factorised = high > _WELL_CONDITIONED * low
        if control.smoothing is not None:  # Lanczos misses the low end if the gradient dominates
            self._is_factorised |= (
                control.hessian.diagonal() > 2 * control.beta * control.mass.diagonal()
            ).any()
        self._is_factorised |= control.kind == "coefficient" and low < high
        centre, weights = chebyshev_weights(low, high, 1 / 2 if self._is_factorised else accuracy)
        self._polynomial = [np.array(three) for three in weights]
        self._inverse_diagonal = 1 / (centre * (control.hessian.diagonal() + self._shift))
        self._finite_shift = np.where(np.isinf(self._shift), 0, self._shift)
        self._packed: dict[int, tuple[Array, Array]] = {}

    @property
    def varies(self) -> bool:
        """Whether the rows differ by more than their weight."""
        return len(self._shift) > 1

    def _chebyshev(self, b: Array, shift: Array, inverse_diagonal: Array) -> Array:
        matrix = self._part.hessian
        arguments = matrix.pattern.indptr, matrix.pattern.columns, matrix.values
        b = np.ascontiguousarray(b, np.float64)
        current = b * inverse_diagonal.reshape(len(b), -1)
        previous = np.zeros_like(current)
        for weights in self._polynomial:
            chebyshev_step(*arguments, shift, inverse_diagonal, weights, b, current, previous)
            current, previous = previous, current
        return current

    def _columns(self, row: int, b: Array) -> Array:
        row = row if self.varies else 0
        if self._is_factorised:
            if row not in self._factors:
                self._factors[row] = held_solver(self._part.control.hessian, self._shift[row])
            return self._factors[row](b)
        diagonals = self._finite_shift[row], self._inverse_diagonal[row]
        if b.shape[1] in (1, LANES) or not self._polynomial:
            return self._chebyshev(b, *diagonals)
        solved = np.array([self._chebyshev(chunk, *diagonals) for chunk in pack(b.T)])
        return unpack(solved, b.shape[1]).T

    def _lanes(self, chunk: int, b: Array) -> Array:
        if not self.varies:
            return self._columns(0, b)
        lanes = b.shape[1]
        rows = np.minimum(chunk * lanes + np.arange(lanes), len(self._shift) - 1)
        if self._is_factorised:
            return np.hstack([self._columns(r, b[:, [lane]]) for lane, r in enumerate(rows)])
        if chunk not in self._packed:
            shift = self._finite_shift[rows].T.copy()
            self._packed[chunk] = shift, self._inverse_diagonal[rows].T.copy()
        return self._chebyshev(b, *self._packed[chunk])

    def _balanced(self, solve: Callable[[Array], Array], b: Array) -> Array:
        if self._part.control.balance is None:
            return solve(b)
        inflows = self._part.control.balance[0]
        response = solve(np.repeat(inflows[:, None], b.shape[1], axis=1))
        return _without_flux(solve(b), inflows, response)

    def columns(self, row: int, b: Array) -> Array:
        """The inverse of one row, counted from the first and without its weight, times columns."""
        return self._balanced(lambda given: self._columns(row, given), b)

    def apply(self, chunk: int, b: Array) -> Array:
        """The inverse times one chunk ``[dof, lane]``."""
        lanes = b.shape[1]
        weights = self._weights[chunk * lanes :][:lanes]
        scales = np.r_[1 / weights, np.zeros(lanes - len(weights))]
        return scales * self._balanced(lambda given: self._lanes(chunk, given), b)

    def __call__(self, b: Array) -> Array:
        """The inverse times ``[chunk, dof, lane]``."""
        if not b.any():
            return np.zeros_like(b)
        return np.array([self.apply(chunk, values) for chunk, values in enumerate(b)])


class RateInverse:
    """For a control with a cost or a limit on its rate. Every rank solves for all its steps."""

    def __init__(
        self,
        part: Part,
        controls: ControlSpace,
        shift: Array | None,
        links: Array | None,
        accuracy: float,
    ) -> None:
        """``shift`` is D, and ``links`` the weights of the changes, both as ``[own row, dof]``."""
        self._part = part
        self._partition = partition = controls.partition
        control = part.control
        steps = len(part.weights)
        self._shift, self._links = (
            np.zeros((steps, control.size)) if own is None else on_all_steps(own, partition)
            for own in (shift, links)
        )
        if control.pinned is not None:
            self._shift[:, control.pinned] = np.inf
        self._difference = D = difference_matrix(steps, controls.is_periodic)
        self._in_time = (D.T @ sp.diags(part.rate_weights) @ D).tocsr()
        # Chebyshev iteration needs a well conditioned matrix in space, and a size that repays it.
        low, high = part.spectrum
        is_direct = not control.support or high > _WELL_CONDITIONED * low
        most = _MOST_FACTORISED if is_direct else _FEWEST_ITERATED
        self._solve = self._factorised() if self._shift.size <= most else self._iterative(accuracy)
        self._response = None
        if control.balance:  # one constraint for each step
            loads = np.eye(steps)[:, :, None] * control.balance[0]
            self._response = np.array([self._solve(load) for load in loads])

    def _matrix(self, hessian: Matrix, mass: Matrix) -> Matrix:
        """Without the diagonal shift."""
        changes = sp.kron(self._difference, sp.identity(mass.shape[0]))
        matrix = sp.kron(sp.diags(self._part.weights), hessian) + sp.kron(self._in_time, mass)
        return matrix + changes.T @ sp.diags(self._links.ravel()) @ changes

    def _factorised(self) -> Callable[[Array], Array]:
        control = self._part.control
        solve = held_solver(self._matrix(control.hessian, control.mass), self._shift.ravel())
        return lambda b: solve(b.ravel()).reshape(b.shape)

    def _by_node(self) -> Callable[[Array], Array]:
        """The inverse without the couplings in space: a tridiagonal system for each node."""
        control = self._part.control
        diagonals = [sp.diags(matrix.diagonal()) for matrix in (control.hessian, control.mass)]
        if len(self._shift) < 2 or self._difference[0, -1]:  # periodic time closes each band
            solve = held_solver(self._matrix(*diagonals), self._shift.ravel())
            return lambda b: solve(b.ravel()).reshape(b.shape)
        is_free = np.isfinite(self._shift)
        links = self._links + np.outer(self._part.rate_weights, control.mass.diagonal())
        pivots = np.outer(self._part.weights, control.hessian.diagonal()) + self._shift
        beside = links[1:] * is_free[:-1] * is_free[1:]
        shares = np.zeros_like(beside)
        # Summing springs in series keeps the pivots positive, however stiff the links are.
        behind = links[0]
        for k, pivot in enumerate(pivots):
            pivot += behind
            if k < len(beside):
                behind = links[k + 1] / (1 + links[k + 1] / pivot)
                pivot += links[k + 1]
                shares[k] = beside[k] / pivot

        def solve_bands(b: Array) -> Array:
            x = b * is_free
            for k, share in enumerate(shares):
                x[k + 1] += share * x[k]
            x /= pivots
            for k in reversed(range(len(shares))):
                x[k] += shares[k] * x[k + 1]
            return x

        return solve_bands

    def _iterative(self, accuracy: float) -> Callable[[Array], Array]:
        """Chebyshev iteration, preconditioned by each node's own system in time."""
        part = self._part
        control = part.control
        shift = np.where(np.isfinite(self._shift), self._shift, 0)
        by_node = self._by_node()
        D = self._difference
        low, high = part.spectrum
        mass_low, mass_high = part.mass_spectrum
        centre, polynomial = chebyshev_weights(min(low, mass_low), max(high, mass_high), accuracy)

        def times(matrix: Matrix, x: Array) -> Array:
            return (matrix @ x.T).T

        def solve(b: Array) -> Array:
            current = previous = by_node(b) / centre
            for kept, older, correction in polynomial:
                image = part.weights[:, None] * times(control.hessian, current) + shift * current
                image += self._in_time @ times(control.mass, current)
                image += D.T @ (self._links * (D @ current))
                step = correction / centre * by_node(b - image)
                current, previous = kept * current + older * previous + step, current
            return current

        return solve

    def __call__(self, b: Array) -> Array:
        """The inverse times ``[chunk, dof, lane]``. Collective."""
        part = self._part
        x = self._solve(on_all_steps(unpack(b, len(part.rows)), self._partition))
        if self._response is not None and part.control.balance:
            inflows = part.control.balance[0]
            multipliers = np.linalg.lstsq(self._response @ inflows, x @ inflows)[0]
            x = x - np.tensordot(multipliers, self._response, 1)
        return part.pack(x[part.rows.start : part.rows.stop])


class SeparableInverse:
    """For a rate cost alone, R is a tridiagonal matrix in time times the mass matrix."""

    def __init__(self, part: Part, controls: ControlSpace, accuracy: float) -> None:
        self._part = part
        self._partition = controls.partition
        D = difference_matrix(len(part.weights), controls.is_periodic)
        matrix = sp.diags(part.control.beta * part.weights) + D.T @ sp.diags(part.rate_weights) @ D
        self._factors = splu(matrix.tocsc(), "NATURAL")
        plain = replace(part, weights=np.full(len(part.weights), 1 / part.control.beta))
        self._in_space = RowInverse(plain, part.rows, None, accuracy)

    def in_time(self, b: Array) -> Array:
        """The inverse of the matrix in time, times ``[chunk, any dof, lane]``. Collective."""
        rows = self._part.rows
        whole = on_all_steps(unpack(b, len(rows)), self._partition)
        return self._part.pack(self._factors.solve(whole)[rows.start : rows.stop])

    def __call__(self, b: Array) -> Array:
        """The inverse times ``[chunk, dof, lane]``. Collective."""
        return self._in_space(self.in_time(b))
