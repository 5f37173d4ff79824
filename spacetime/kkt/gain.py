"""G = N M2⁻¹ Nᵀ: the way from the adjoint, through the optimal control, into the state equation."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from spacetime.arrays import Array
from spacetime.backends.interface import MassSolver, Product
from spacetime.kernels import vectors
from spacetime.kernels.lanes import LANES, in_lanes, pack, unpack, zeros, zeros_like
from spacetime.kkt.system import KKTSystem
from spacetime.krylov.chebyshev import Chebyshev

if TYPE_CHECKING:
    from spacetime.kkt.operator import Blocks

_HELD_ACCURACY = 1e-5


class Gain(Protocol):
    """G on a run of steps, with their weights."""

    def apply(self, chunk: int, q: Array, out: Array, sign: float, base: Array) -> None:
        """``out = base + sign · G q`` on one chunk."""

    def size_squared(self, q: Array) -> float:
        """About the squared norm of the control that a field q stands for."""


class NodalGain:
    """For a control on nodes of the state's space, G is just the mass matrix of its region."""

    def __init__(self, G: Product, diagonal: Array, weights: Array) -> None:
        self._G, self._weights = G, weights
        self._diagonal = diagonal

    def apply(self, chunk: int, q: Array, out: Array, sign: float, base: Array) -> None:
        self._G.apply(q, out, sign * self._weights[chunk], base)

    def size_squared(self, q: Array) -> float:
        return vectors.dot(q, q, self._diagonal)


class FactoredGain:
    """G by its three factors. Controls that sit on a bound are left out of all three."""

    def __init__(self, blocks: "Blocks", steps: range) -> None:
        system, dtype = blocks.system, blocks.dtype
        self._weights = lane_weights(system.control_weights, steps, dtype)
        self._masks = pack(system.inactive(steps), bool) if system.is_held else None

        def factors() -> tuple[Product, Product, MassSolver, Array]:
            backend, shares = system.backend, (system.layout, system.control_layout)
            # A Newton step for bounds is inexact anyway; otherwise this is the operator itself.
            accuracy = _HELD_ACCURACY if system.is_held else 10 * float(np.finfo(dtype).eps)
            return (
                backend.product(system.coupling, dtype, *shares),
                backend.transposed_product(system.coupling, dtype, *shares),
                backend.mass_solver(system.problem.actuator.mass, dtype, accuracy, shares[1]),
                zeros((2, shares[1].count, LANES), dtype),
            )

        self._N, self._Nt, self._inverse, (self._load, self._control) = blocks.shared(
            "factors", factors
        )

    def control(self, chunk: int, q: Array) -> Array:
        """``M2⁻¹ Nᵀ q`` on one chunk, valid until the next call."""
        self._Nt.apply(q, self._load)
        self._inverse.apply(
            self._load, self._control, None if self._masks is None else self._masks[chunk]
        )
        return self._control

    def apply(self, chunk: int, q: Array, out: Array, sign: float, base: Array) -> None:
        self._N.apply(self.control(chunk, q), out, sign * self._weights[chunk], base)

    def size_squared(self, q: Array) -> float:
        return sum(vectors.dot(self.control(*part), self._load) for part in enumerate(q))


def lane_weights(weights: Array, steps: range, dtype: np.dtype) -> Array:
    return in_lanes(weights[steps.start : steps.stop], dtype)


def projected_gains(system: KKTSystem, steps: range, Z: Array) -> list[Array]:
    """Zᵀ G Z: one for all the steps, or, roughly, one for each step's active set."""
    if system.controlled is not None and not system.is_held:
        return [system.layout.galerkin(system.controlled, Z)]
    actuator, loads = (
        system.problem.actuator,
        system.layout.sum(system.layout.rows(system.coupling).T @ Z),
    )
    if actuator.dofs is not None:
        controls = np.zeros((system.equation.size, Z.shape[1]))
        controls[system.equation.free] = Z
        controls = controls[actuator.dofs]
    else:
        inverse, given = Chebyshev(actuator.mass, np.dtype(float), 1e-10), pack(loads.T)
        solved = zeros_like(given)
        for chunk in zip(given, solved, strict=True):
            inverse.apply(*chunk)
        controls = unpack(solved, Z.shape[1]).T
    masks = system.inactive(steps) if system.is_held else [slice(None)]
    products = (loads[mask].T @ controls[mask] for mask in masks)
    return [(product + product.T) / 2 for product in products]
