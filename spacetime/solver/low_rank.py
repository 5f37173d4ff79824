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
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.halo import on_all_steps
from spacetime.parallel.partition import Partition, even_split
from spacetime.preconditioners.pivots import Step
from spacetime.preconditioners.riccati import RiccatiSolver
from spacetime.preconditioners.unit_steps import unit_steps
from spacetime.solver.divided_basis import MOST_MODES, DividedBasis
from spacetime.solver.separation import Separated

_LEAST_GAIN = 0.5  # of two rounds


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

        Where the matrices are symmetric, one chunk holds the sum of both. It has the own rows.
        """
        owned = self._partition.owned
        rows = self.basis.rows
        loads = zeros((rows.stop - rows.start, LANES), np.float64)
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
        self.basis.subtract_images(self._partition.comm.sum(mixed), forward, loads)
        return loads

    def _precondition(self, solves: list[tuple[Array, bool, range]]) -> None:
        """Solve with H on a rank each, in place, taking some lanes for consecutive steps."""
        comm = self._partition.comm
        scales = comm.maxima([max(r.max(), -r.min()) for r, _, _ in solves])
        scales[scales == 0] = 1
        parts = []
        for (residual, _, lanes), scale in zip(solves, scales, strict=True):
            parts.append(zeros(residual.shape, self._dtype))
            columns = residual[:, lanes.start : lanes.stop]
            np.divide(columns, scale, out=parts[-1][:, : len(lanes)], casting="same_kind")
        given, solved = (self._state.scratch(name, self._dtype) for name in ("given", "solved"))
        is_solving = comm.rank < len(solves)
        comm.exchange(list(enumerate(parts)), self.basis.parts(given) if is_solving else [])
        if is_solving:
            _, forward, lanes = solves[comm.rank]
            self._H.begin(forward, len(lanes))(0, given, solved)
            solved[self._state.field_size :] = 0
        comm.exchange(self.basis.parts(solved) if is_solving else [], list(enumerate(parts)))
        for (residual, _, lanes), part, scale in zip(solves, parts, scales, strict=True):
            np.multiply(part[:, : len(lanes)], scale, out=residual[:, lanes.start : lanes.stop])

    def _corrections(self) -> list[Array]:
        """The preconditioned residuals on this rank's rows."""
        ranks = self._partition.comm.size
        directions = (True,) if self._state.symmetric else (True, False)
        residuals = [self._mixed_residual(forward) for forward in directions]
        # Factors take a step at a time, so two ranks can divide a chunk.
        runs = even_split(LANES, 2 if isinstance(self._H, DirectCycle) else 1)
        pairs = zip(residuals, directions, strict=True)
        solves = [(residual, forward, lanes) for residual, forward in pairs for lanes in runs]
        for first in range(0, len(solves), ranks):
            self._precondition(solves[first : first + ranks])
        return residuals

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
            if not self.basis.extend(corrections):
                return
            self._solve()

    def _pressures(self, loads: Array) -> Array:
        """The pressures that balance some loads. The ranks divide the columns."""
        comm = self._partition.comm
        split = self._state.field_size
        own = even_split(loads.shape[1], comm.size)[comm.rank]
        pressures = np.zeros((len(loads) - split, loads.shape[1]))
        pressures[:, own] = self._factors_solve(loads[:, own.start : own.stop])[split:]
        comm.add_up(pressures)
        return pressures

    def _add_pressures(self, modes: Array, x: Array) -> None:
        """What the velocities leave of the residual is a gradient, and has a few terms too."""
        state = self._state
        owned = self._partition.owned
        images: list[Array] = []
        for field, b in enumerate(self._b):
            if not (images and state.symmetric):
                matrices = state.mass, state.now(0), state.before(0)
                images = [self._pressures((A if field else A.T) @ modes) for A in matrices]
            sign = 1 - 2 * field
            other = np.pad(on_all_steps(self._solved[1 - field], self._partition), [(1, 1), (0, 0)])
            amplitudes = [
                -sign * self._weights[field][:, None] * self._solved[field],
                -self._solved[1 - field],
                other[owned.start + 1 + sign :][: len(owned)],
                b.amplitudes[owned],
            ]
            shapes = np.hstack([*images, self._pressures(b.shapes)])
            x[1 - field, :, state.field_size :] = shapes @ state.pack(np.hstack(amplitudes))

    def expand(self, x: Array) -> None:
        """Set x to the solution on all dofs."""
        modes = self.basis.whole()
        states = Separated(modes, self._solved[0])
        if self._lift:
            states = states.plus(self._lift.shapes, self._lift.amplitudes[self._partition.owned])
        prolong(states.shapes, self._state.pack(states.amplitudes), x[0])
        prolong(modes, self._state.pack(self._solved[1]), x[1])
        if self._lift:
            self._add_pressures(modes, x)
