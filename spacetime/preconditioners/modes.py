"""The smooth spatial modes that span the coarse level."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from spacetime.arrays import Array
from spacetime.kernels.lanes import LANES
from spacetime.kkt.system import KKTSystem
from spacetime.preconditioners.steady import SteadySolver

_LARGEST_DENSE = 1500  # dofs in a dense eigenproblem
_DOFS_PER_MODE = 6


def _ritz(L: Array, M: Array) -> tuple[Array, Array]:
    """Eigenpairs of (L, M) on the part of a basis that is not nearly dependent."""
    scale = 1 / np.sqrt(np.maximum(M.diagonal(), 1e-300))
    sizes, axes = scipy.linalg.eigh(scale[:, None] * M * scale)
    keep = sizes > 1e-8 * sizes[-1]
    basis = scale[:, None] * axes[:, keep] / np.sqrt(sizes[keep])
    rates, modes = scipy.linalg.eigh(basis.T @ L @ basis)
    return rates, basis @ modes


@dataclass(frozen=True)
class ModeLimits:
    """The modes that decay more slowly than ``rate``, within limits on their number."""

    rate: float
    fewest: int
    most: int

    def count(self, rates: Array, margin: float = 1.0) -> int:
        slow = np.count_nonzero(rates < margin * self.rate)
        return min(max(int(slow), self.fewest), self.most)


def _from_coarse_spaces(system: KKTSystem, limits: ModeLimits) -> Array:
    """From the coarsest space that resolves the modes, interpolated to the mesh."""
    size = system.field_size
    mass = system.mass[:size, :size] if size < system.size else system.mass
    modes, transfers = np.zeros((system.field_layout.count, 0)), []
    for space in system.backend.coarse_spaces(mass, system.field_layout):
        if space.mass.shape[0] > _LARGEST_DENSE:
            break
        rates, vectors = _ritz(space.laplacian.toarray(), space.mass.toarray())
        modes, transfers = vectors[:, : limits.count(rates)], space.prolongations
        # Coarse spaces overestimate the rates, so look well past the limit before trusting one.
        if _DOFS_PER_MODE * limits.count(rates, margin=2) <= len(rates):
            break
    for P in reversed(transfers):
        modes = P @ modes
    return modes


def _solenoidal(system: KKTSystem, limits: ModeLimits) -> Array:
    """One step of inverse iteration with the Stokes operator leaves divergence-free modes."""
    guesses = _from_coarse_spaces(
        system, ModeLimits(limits.rate, 2 * limits.fewest, 2 * limits.most)
    )
    layout, count, split = system.layout, guesses.shape[1], len(guesses)
    basis = np.pad(guesses, ((0, layout.count - split), (0, 0)))
    if not count:
        return basis
    equation = system.equation
    solver = SteadySolver(equation, system.backend, shift=equation.growth + limits.rate / 10)
    for columns in (basis[:, start : start + LANES] for start in range(0, count, LANES)):
        columns[:split] = solver.solve(layout.multiply(system.mass, columns), 1e-7)[0][:split]
    rates, modes = _ritz(*(layout.galerkin(A, basis) for A in (solver.system.now(0), system.mass)))
    return basis @ modes[:, : limits.count(rates)]


def smooth_modes(system: KKTSystem, limits: ModeLimits) -> Array:
    """``[own free dof, mode]``, orthonormal in the mass matrix."""
    return (_solenoidal if system.equation.flow else _from_coarse_spaces)(system, limits)
