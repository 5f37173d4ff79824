"""Least misfit plus β/2 times the squared H1 distance of the design from the first guess."""

import numpy as np

from spacetime.arrays import Array
from spacetime.backends.native.hierarchy import Hierarchy, algebraic_prolongations
from spacetime.backends.native.multigrid import Multigrid
from spacetime.estimation.model import Model, ModelLinearization
from spacetime.estimation.observation import Observation
from spacetime.fem.assembly import stiffness_matrix
from spacetime.kernels.lanes import pack, unpack, zeros_like
from spacetime.kernels.steps import StepMatrices
from spacetime.optimizers.problem import ConstrainedProblem


class Estimation(ConstrainedProblem):
    def __init__(self, model: Model, guess: Array, beta: float, weight: float) -> None:
        self.model, self._guess, self._weight = model, guess, weight
        self.comm, self.control_curvature = model.comm.mpi, beta
        self.observation: Observation | None = None
        equation, tau = model.equation, model.grid.tau
        self._volumes = tau * (equation.mass @ np.ones(equation.size))[equation.free]
        scalar = stiffness_matrix(model.space, 1.0, 1 / equation.extent**2)
        self._metric = tau * scalar if model.coefficient.is_wind else scalar
        steps = StepMatrices([self._metric], [0 * scalar], symmetric=True)
        self._cycle = Multigrid(steps, Hierarchy(algebraic_prolongations(scalar)), np.dtype(float))

    def _by_field(self, design: Array) -> Array:
        return design.reshape(-1, self.model.space.size)

    def _misfit(self, y: Array) -> tuple[float, Array]:
        assert self.observation is not None
        value, derivative = self.observation.misfit(self.model.whole(y))
        return self._weight * value, self._weight * derivative[:, self.model.equation.free]

    def costs(self, y: Array, u: Array) -> tuple[float, float]:
        distance = self.model.comm.total(
            float(np.vdot(u - self._guess, self.control_mass(u - self._guess)))
        )
        return self._misfit(y)[0], self.control_curvature / 2 * distance

    def start(self) -> tuple[Array, Array]:
        return np.zeros((len(self.model.rows), len(self._volumes))), self._guess

    def objective(self, y: Array, u: Array) -> float:
        return sum(self.costs(y, u))

    def gradient(self, y: Array, u: Array) -> tuple[Array, Array]:
        return self._misfit(y)[1], self.control_curvature * self.control_mass(u - self._guess)

    def constraint(self, y: Array, u: Array) -> Array:
        return self.model.residual(y, u)

    def linearize(self, y: Array, u: Array) -> ModelLinearization:
        return ModelLinearization(self.model, y, u)

    def state_mass(self, y: Array) -> Array:
        return self._volumes * y

    def inverse_state_mass(self, g: Array) -> Array:
        return g / self._volumes

    def control_mass(self, u: Array) -> Array:
        return (self._metric @ self._by_field(u).T).T.reshape(u.shape)

    def inverse_control_mass(self, g: Array) -> Array:
        """One V-cycle: L-BFGS needs only something symmetric and near the inverse."""
        given = pack(self._by_field(g))
        solved, cycle = zeros_like(given), self._cycle.begin(True)
        for chunk, (b, x) in enumerate(zip(given, solved, strict=True)):
            cycle(chunk, b, x)
        return unpack(solved, len(self._by_field(g))).reshape(g.shape)
