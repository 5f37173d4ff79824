"""A first iterate on a few spatial modes, for data that are a few shapes times functions of time.

The modes are learned from random combinations of the residual's steps, and the Galerkin system on
them is solved over all time, as in Bünger, Simoncini and Stoll (2020). A round touches one chunk
of the mesh, however many steps there are. The full iteration then checks the result, and goes on
from it if need be. The modes of a flow come from sparse factors, and so are free of divergence.
"""

from collections.abc import Iterator

import numpy as np

from spacetime.arrays import Array
from spacetime.backends.native.direct import DirectCycle
from spacetime.kernels.lanes import LANES, zeros
from spacetime.kernels.modal import prolong
from spacetime.kernels.steps import Cycle
from spacetime.kkt.blocks import Weighted, times_weights
from spacetime.kkt.operator import KKTOperator
from spacetime.kkt.state import FLOAT
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.pivots import Step
from spacetime.preconditioners.riccati import RiccatiSolver
from spacetime.preconditioners.state_solver import suits_factors
from spacetime.preconditioners.unit_steps import unit_steps
from spacetime.solver.divided_basis import MOST_MODES, DividedBasis
from spacetime.solver.separation import Separated

_FEWEST_DOFS = 3000  # below these sizes the full iteration is as fast
_FEWEST_STEPS = 64
_LEAST_GAIN = 0.5  # of two rounds


def may_have_low_rank(system: KKTSystem) -> bool:
    """Whether a system with a robust matching is of the kind and the size that this serves."""
    state = system.state
    is_plain = not (state.varies or len(state.equation.imposed) or state.layout.ranks > 1)
    is_large = state.size >= _FEWEST_DOFS and state.grid.steps >= _FEWEST_STEPS
    is_weighted = all(isinstance(b, Weighted) for b in system.observations + system.gains)
    is_suited = is_plain and is_large and is_weighted
    return is_suited and (state.equation.flow is None or suits_factors(state, 1))


class LowRank:
    """The Galerkin solution on a growing basis. All methods are collective."""

    def __init__(
        self, system: KKTSystem, partition: Partition, b: list[Separated], H: Cycle, dtype: np.dtype
    ) -> None:
        """``b`` has the two fields of the right side, and H works in the precision ``dtype``."""
        self._state = state = system.state
        self._partition = partition
        self._H = H
        self._dtype = dtype
        (Q,), (G,) = system.observations, system.gains
        assert isinstance(Q, Weighted) and isinstance(G, Weighted)
        self._weights = Q.weights[partition.owned], G.weights[partition.owned]
        self._b = b
        self._lift = self._lifted(Q.weights) if state.equation.flow else None
        self.basis = DividedBasis(state, partition.comm)
        self._random = np.random.default_rng(0)
        self._solved = np.zeros((2, len(partition.owned), 0))

    def _factors_solve(self, chunk: Array) -> Array:
        assert isinstance(self._H, DirectCycle)
        return self._H.factors[0].solve(chunk)

    def _lifted(self, observed: Array) -> Separated:
        """A state with the divergence that b asks for, which is taken out of b."""
        state = self._state
        first, second = self._b
        divergences = second.shapes.copy()
        divergences[: state.field_size] = 0
        shapes = self._factors_solve(divergences)
        shapes[state.field_size :] = 0
        now = second.amplitudes
        earlier = np.pad(now[:-1], [(1, 0), (0, 0)])
        self._b = [
            first.plus(-state.mass @ shapes, observed[:, None] * now),
            second.plus(-state.now(0) @ shapes, now).plus(state.before(0) @ shapes, earlier),
        ]
        return Separated(shapes, now)

    def _mixed_residual(self, forward: bool) -> Array:
        """Combinations of the steps of the state equation's residual, or of the adjoint's.

        Where the matrices are symmetric, one chunk holds the sum of both.
        """
        owned = self._partition.owned
        rows = self.basis.rows
        loads = np.zeros((rows.stop - rows.start, LANES))
        mixed = np.zeros((3, self.basis.count, LANES))
        for field in (0, 1) if self._state.symmetric else (int(forward),):
            mixing = self._random.standard_normal((self._partition.steps, LANES))
            sign = 1 - 2 * field
            own = mixing[owned]
            shifted = np.pad(mixing, [(1, 1), (0, 0)])[owned.start + 1 - sign :][: len(owned)]
            mixed[0] += sign * self._solved[field].T @ (self._weights[field][:, None] * own)
            mixed[1] += self._solved[1 - field].T @ own
            mixed[2] -= self._solved[1 - field].T @ shifted
            loads += self._b[field].shapes[rows] @ (self._b[field].amplitudes.T @ mixing)
        loads -= self.basis.images(self._partition.comm.sum(mixed), forward)
        return self.basis.gathered(loads)

    def _corrections(self) -> list[Array]:
        """The preconditioned residuals on this rank's rows."""
        comm = self._partition.comm
        directions = (True,) if self._state.symmetric else (True, False)
        residuals = [self._mixed_residual(forward) for forward in directions]
        is_shared = len(directions) > 1 and comm.size > 1  # one direction for each of two ranks
        for number, (forward, residual) in enumerate(zip(directions, residuals, strict=True)):
            scale = max(residual.max(), -residual.min()) or 1.0
            given, solved = zeros((2, *residual.shape), self._dtype)
            if not is_shared or comm.rank == number:
                np.divide(residual, scale, out=given, casting="same_kind")
                self._H.begin(forward, LANES)(0, given, solved)
            np.multiply(solved, scale, out=residual)
            residual[self._state.field_size :] = 0
        for residual in residuals if is_shared else ():
            comm.add_up(residual)
        return [residual[self.basis.rows] for residual in residuals]

    def _solve(self) -> None:
        mass, now, before = self.basis.projections
        owned = self._partition.owned
        loads = np.array([b.amplitudes[owned] @ self.basis.project(b.shapes).T for b in self._b])
        masses = [mass, mass]
        if unit := unit_steps(now, before, self._state.symmetric):
            masses = [axes.T @ mass @ axes for axes in (unit.states, unit.adjoints)]
            before = unit.entering
        Q, G = map(times_weights, masses, self._weights)
        steps = [Step(q, g, None if unit else now, before) for q, g in zip(Q, G, strict=True)]
        solve = RiccatiSolver(steps, before, self._partition.comm).solve
        self._solved = unit.expanded(solve(unit.tested(loads))) if unit else solve(loads)

    def rounds(self) -> Iterator[float]:
        """Improve the solution as long as that pays, and yield rough estimates of its error."""
        errors = [np.inf, np.inf]
        while self.basis.count <= MOST_MODES:
            corrections = self._corrections()
            if self.basis.count:
                square = sum(np.trace(self.basis.gram(z)) for z in corrections) / LANES
                sizes = self._partition.comm.sum(np.sum(self._solved**2, axis=(1, 2)))
                errors.append(float(np.sqrt(square / sizes.min())) if sizes.all() else 1.0)
                yield errors[-1]
                if not errors[-1] < _LEAST_GAIN * errors[-3]:
                    return
            if not sum(map(self.basis.extend, corrections)):
                return
            self._solve()

    def expand(self, operator: KKTOperator, b: Array, x: Array) -> None:
        """Set x to the solution on all dofs, for the whole right side b."""
        state = self._state
        modes = self.basis.whole()
        for field, coefficients in zip(x, self._solved, strict=True):
            prolong(modes, state.pack(coefficients), field)
        if self._lift is None:
            return
        for chunk, amplitudes in zip(
            x[0], state.pack(self._lift.amplitudes[self._partition.owned]), strict=True
        ):
            chunk += self._lift.shapes @ amplitudes
        gradients = zeros(x.shape, FLOAT)  # all that is left of the residual
        operator.residual(b, x, 1.0, gradients)
        for field, loads in zip(x, gradients[::-1], strict=True):
            for chunk, load in zip(field, loads, strict=True):
                chunk[state.field_size :] = self._factors_solve(load)[state.field_size :]
