"""The best admissible control for a given adjoint."""

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels import sparse, vectors
from spacetime.kernels.lanes import LANES, chunk_count, clear_padding, lane_steps, zeros
from spacetime.kernels.matrices import BatchedMatrix
from spacetime.kkt.gain import lane_weights
from spacetime.kkt.system import KKTSystem

_MOST_SWEEPS = 2000


class Projection:
    """Minimises uᵀ M2 u / 2 - uᵀ Nᵀ p / β within the bounds, step by step.

    With a consistent mass matrix that is not a clipping of p / β but a small quadratic
    programme, which projected Gauss-Seidel solves at a rate that does not depend on the mesh.
    """

    def __init__(self, system: KKTSystem, steps: range) -> None:
        problem, mass = system.problem, system.problem.actuator.mass
        assert problem.bounds is not None
        self._bounds, self._steps = problem.bounds, steps
        self._times = problem.grid.control_times(lane_steps(steps))
        self._factors = lane_weights(system.control_from_adjoint, steps, np.dtype(float))
        self._Nt, self._mass = BatchedMatrix(system.coupling.T, float), BatchedMatrix(mass, float)
        self._volumes = mass.diagonal()
        self._inverse_diagonal = 1 / self._volumes
        self._load, self._change = zeros((2, mass.shape[0], LANES), float)
        self.control = zeros((chunk_count(len(steps)), mass.shape[0], LANES), float)
        self.is_inactive = np.ones(self.control.shape, bool)

    def update(self, q: Array, accuracy: float, keep_active_set: bool = False) -> None:
        """Starts from the last control."""
        matrix = self._mass.pattern.indptr, self._mass.pattern.columns, self._mass.values
        for chunk, u in enumerate(self.control):
            lower, upper = self._bounds.at(self._times[chunk])
            if keep_active_set:
                lower, upper = (np.where(self.is_inactive[chunk], s * np.inf, u) for s in (-1, 1))
            self._Nt.apply(q[chunk], self._load, self._factors[chunk])
            for _ in range(_MOST_SWEEPS):
                sparse.projected_sweep(
                    *matrix, self._inverse_diagonal, lower, upper, self._load, u, self._change
                )
                if vectors.dot(self._change, self._change) <= accuracy**2 * vectors.dot(u, u):
                    break
            self.is_inactive[chunk] = (lower < u) & (u < upper)
        clear_padding(self.control, len(self._steps))

    def size_squared(self) -> float:
        return vectors.dot(self.control, self.control, self._volumes)
