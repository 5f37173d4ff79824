"""The inverse of a Galerkin problem's Hessian by the controls, by Riccati sweeps in time.

It is exact but for readings between two steps, and for the rate cost of many controls.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from spacetime.arrays import Array
from spacetime.kkt.control_inverse import RowInverse
from spacetime.kkt.control_space import Part
from spacetime.parallel.halo import on_all_steps
from spacetime.preconditioners.pivots import Step, times
from spacetime.preconditioners.riccati import RiccatiSolver
from spacetime.subspace.galerkin import Galerkin

Inverse = Callable[[Array], Array]

_ROW_ACCURACY = 0.1


def _costs(galerkin: Galerkin, rows: Array, barrier: Array) -> Callable[[int], Array]:
    """From any step to Q on the modes, with the weights ``barrier[own step, row]`` on some rows."""
    partition = galerkin.problem.partition
    weights = [barrier]
    for readings in galerkin.problem.readings:
        weights.append(readings.lumped.weights_on(partition.owned))
    sampled = np.vstack([rows, *galerkin.sensors])
    roots = np.sqrt(on_all_steps(np.hstack(weights), partition))

    def cost(step: int) -> Array:
        scaled = roots[step, :, None] * sampled
        total = scaled.T @ scaled
        for Q, weight in galerkin.observations:
            total += weight[step] * Q
        return total

    return cost


class _FewControls:
    """The state of the recurrence is the modes and the last controls, so a rate cost is exact."""

    def __init__(
        self, galerkin: Galerkin, parts: list[Part], shift: Array, cost: Callable[[int], Array]
    ) -> None:
        self._galerkin = galerkin
        self._parts = parts
        count = galerkin.count
        shifts = self._gathered(shift)
        steps, size = shifts.shape
        B = np.hstack([galerkin.inputs[part] for part in parts])
        R = scipy.linalg.block_diag(*(part.control.hessian.toarray() for part in parts))
        rate = scipy.linalg.block_diag(*(p.rate_weight * p.control.mass.toarray() for p in parts))
        weights = np.repeat(
            [part.weights for part in parts], [p.control.size for p in parts], axis=0
        )
        self._factors: list[tuple[Array, Array, Array]] = []
        W = np.zeros((count + size, count + size))
        for k in reversed(range(steps)):
            is_free = np.isfinite(shifts[k])
            W[:count, :count] += cost(k)
            W[count:, count:] += weights[:, k] * R + ((k > 0) + (k < steps - 1)) * rate
            W[count:, count:] += np.diag(np.where(is_free, shifts[k], 0))
            G = np.vstack([times(galerkin.inverses[k], B), np.eye(size)]) * is_free
            T = W @ G
            transition = galerkin.transitions[k].T
            L = np.hstack([times(transition, T[:count]).T, -rate * is_free[:, None]])
            inverse = _inverse(G.T @ T + np.diag(1.0 * ~is_free)) * is_free
            K = inverse @ L
            carried = times(transition, times(transition, W[:count, :count]).T)
            W = -L.T @ K
            W[:count, :count] += carried
            W = (W + W.T) / 2
            self._factors.append((G, inverse, K))
        self._factors.reverse()

    def _gathered(self, u: Array) -> Array:
        own = np.hstack([part.by_row(u) for part in self._parts])
        return on_all_steps(own, self._galerkin.problem.partition)

    def __call__(self, loads: Array) -> Array:
        transitions = self._galerkin.transitions
        count = self._galerkin.count
        u = self._gathered(loads)
        p = np.zeros(count + u.shape[1])
        for k in reversed(range(len(u))):
            G, inverse, K = self._factors[k]
            pull = u[k] + p @ G
            u[k] = inverse @ pull
            carried = times(transitions[k].T, p[:count])
            p = -pull @ K
            p[:count] += carried
        x = np.zeros_like(p)
        for k, (G, _, K) in enumerate(self._factors):
            u[k] -= K @ x
            carried = times(transitions[k], x[:count])
            x = G @ u[k]
            x[:count] += carried
        solved = np.zeros_like(loads)
        ends = np.cumsum([part.control.size for part in self._parts])
        for part, own in zip(self._parts, np.split(u, ends, axis=1), strict=False):
            part.view(solved)[...] = part.pack(own[part.rows.start : part.rows.stop])
        return solved


def _inverse(matrix: Array) -> Array:
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
    return scale[:, None] * np.linalg.inv(scale[:, None] * matrix * scale) * scale


class _ManyControls:
    """The controls are eliminated in each step, which leaves a system for states and adjoints."""

    def __init__(
        self, galerkin: Galerkin, parts: list[Part], shift: Array, cost: Callable[[int], Array]
    ) -> None:
        self._galerkin = galerkin
        partition = galerkin.problem.partition
        owned = partition.owned
        self._inverses = {}
        gains = np.zeros((len(owned), galerkin.count, galerkin.count))
        for part in parts:
            # The geometric mean of what the rate adds to the slowest change and to the fastest.
            rate = 2 * part.rate_weight / partition.steps * part.control.mass.diagonal()
            own = part.by_row(shift) + rate
            own = own[:1] if (own == own[0]).all() and np.ptp(part.weights) == 0 else own
            inverse = self._inverses[part] = RowInverse(part, owned, own, _ROW_ACCURACY)
            B = galerkin.inputs[part]
            found = [B @ inverse.columns(row, B.T) for row in range(len(own))]
            gains += np.array(found) / part.weights[owned, None, None]
        steps = []
        for gain, k in zip(gains, owned, strict=True):
            F = galerkin.inverses[k]
            steps.append(Step(cost(k), times(F, times(F, gain).T), None, galerkin.transitions[k]))
        leaving = galerkin.transitions[min(owned.stop, partition.steps - 1)]
        self._solver = RiccatiSolver(steps, leaving, partition.comm)

    def _controls(self, loads: Array) -> Array:
        solved = np.zeros_like(loads)
        for part, inverse in self._inverses.items():
            part.view(solved)[...] = inverse(part.view(loads))
        return solved

    def __call__(self, loads: Array) -> Array:
        galerkin = self._galerkin
        owned = galerkin.problem.partition.owned
        inverses = galerkin.inverses[owned.start : owned.stop]
        free = self._controls(loads)
        forces = sum(part.by_row(free) @ galerkin.inputs[part].T for part in self._inverses)
        b = np.array([times(F, row) for F, row in zip(inverses, forces, strict=True)])
        q = self._solver.solve(np.array([0 * b, b]))[1]
        q = np.array([times(F.T, row) for F, row in zip(inverses, q, strict=True)])
        loads = loads.copy()
        for part in self._inverses:
            part.view(loads)[...] += part.pack(q @ galerkin.inputs[part])
        return self._controls(loads)


def _bordered(inner: Inverse, hessian: Inverse, entries: Array, galerkin: Galerkin) -> Inverse:
    """The inverse with some static entries too, by their Schur complement."""
    controls = galerkin.problem.controls
    directions = np.zeros((len(entries), controls.size))
    directions[range(len(entries)), entries] = 1
    directions -= [inner(hessian(unit)) for unit in directions]

    def products(vector: Array) -> Array:
        return controls.comm.sum(directions @ (vector * controls.is_counted))

    schur = _inverse(np.array([products(hessian(direction)) for direction in directions]))
    return lambda loads: inner(loads) + schur @ products(loads) @ directions


def regulator(
    galerkin: Galerkin, shift: Array, rows: Array, barrier: Array, hessian: Inverse
) -> Inverse:
    """About the inverse of ``hessian``. Collective.

    That has the diagonal ``shift``, whose infinite entries hold their controls, and the weights
    ``barrier[own step, row]`` on some ``rows`` of the modes.
    """
    controls = galerkin.problem.controls
    parts = [part for part in controls.parts if not part.control.is_static]
    inverse: Inverse = np.zeros_like
    if parts:
        is_few = sum(part.control.size for part in parts) <= galerkin.count
        kind = _FewControls if is_few else _ManyControls
        inverse = kind(galerkin, parts, shift, _costs(galerkin, rows, barrier))
    is_static = controls.vector(lambda part: part.control.is_static) > 0
    (entries,) = np.nonzero(is_static & np.isfinite(shift))
    return _bordered(inverse, hessian, entries, galerkin) if len(entries) else inverse
