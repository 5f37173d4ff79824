"""The smooth spatial modes that span the coarse level."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from spacetime.arrays import Array, Matrix
from spacetime.backends.native.hierarchy import Hierarchy
from spacetime.backends.native.layout import pack, unpack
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


def _from_multigrid(system: KKTSystem, hierarchy: Hierarchy, limits: ModeLimits) -> Array:
    """From the coarsest level that resolves the modes, interpolated to the mesh."""
    coarsening, size = system.equation.coarsening, system.field_size
    transfers = hierarchy.prolongations
    first = int(coarsening.prolongation is not None)
    mass = system.mass[:size, :size] if size < system.size else system.mass
    if first:
        mass = transfers[0].T @ mass @ transfers[0]
    levels: list[tuple[Matrix, Matrix]] = [(coarsening.laplacian, mass)]
    for P in transfers[first:]:
        R = P.T.tocsr()
        levels.append((R @ levels[-1][0] @ P, R @ levels[-1][1] @ P))
    depth = len(levels) - 1
    modes = np.zeros((levels[depth][0].shape[0], 0))
    for finer in range(depth, -1, -1):
        L, M = levels[finer]
        if L.shape[0] > _LARGEST_DENSE:
            break
        rates, vectors = _ritz(L.toarray(), M.toarray())
        modes, depth = vectors[:, : limits.count(rates)], finer
        # Coarse levels overestimate the rates, so look well past the limit before trusting one.
        if _DOFS_PER_MODE * limits.count(rates, margin=2) <= len(rates):
            break
    for P in reversed(transfers[: first + depth]):
        modes = P @ modes
    return modes


def _solenoidal(system: KKTSystem, hierarchy: Hierarchy, limits: ModeLimits) -> Array:
    """One step of inverse iteration with the Stokes operator leaves divergence-free modes."""
    wider = ModeLimits(limits.rate, 2 * limits.fewest, 2 * limits.most)
    guesses = _from_multigrid(system, hierarchy, wider)
    if not guesses.shape[1]:
        return guesses
    size, count = system.field_size, guesses.shape[1]
    mass, equation = system.mass[:size, :size], system.equation
    solver = SteadySolver(equation, hierarchy, shift=equation.growth + limits.rate / 10)
    loads = np.pad(mass @ guesses, ((0, system.size - size), (0, 0)))
    solved = np.array([solver.solve(chunk, 1e-7)[0] for chunk in pack(loads.T)])
    basis = unpack(solved, count).T[:size]
    stiffness = solver.system.now(0)[:size, :size]
    rates, modes = _ritz(basis.T @ (stiffness @ basis), basis.T @ (mass @ basis))
    return np.pad(basis @ modes[:, : limits.count(rates)], ((0, system.size - size), (0, 0)))


def smooth_modes(system: KKTSystem, hierarchy: Hierarchy, limits: ModeLimits) -> Array:
    """``[free dof, mode]``, orthonormal in the mass matrix."""
    return (_solenoidal if system.equation.flow else _from_multigrid)(system, hierarchy, limits)
