"""Limited-memory BFGS for the reduced Hessian, in the control's inner product."""

from collections import deque

from spacetime.arrays import Array
from spacetime.optimizers.point import Setting


class LBFGS:
    def __init__(self, setting: Setting, memory: int, rescale: bool = True) -> None:
        self._setting, self._rescale = setting, rescale
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
        self._scale = 1 / setting.problem.control_curvature

    def update(self, step: Array, change: Array) -> None:
        """Skipped where the curvature is not positive."""
        curvature = self._setting.dot(step, change)
        if curvature > 0:
            self._pairs.append((step, change, curvature))
            if self._rescale:
                self._scale = curvature / self._setting.gradient_norm(change) ** 2

    def forget(self) -> None:
        self._pairs.clear()

    def solve(self, g: Array) -> Array:
        dot, weights = self._setting.dot, []
        for step, change, curvature in reversed(self._pairs):
            weights.append(dot(step, g) / curvature)
            g = g - weights[-1] * change
        x = self._scale * self._setting.problem.inverse_control_mass(g)
        for (step, change, curvature), weight in zip(self._pairs, reversed(weights), strict=True):
            x = x + (weight - dot(change, x) / curvature) * step
        return x

    def direction(self, g: Array, objective: float) -> Array:
        """Without any history, no longer than a step that would take the objective to zero."""
        step = -self.solve(g)
        gain = -self._setting.dot(g, step)
        return (
            step * (abs(objective) / gain)
            if not self._pairs and gain > abs(objective) > 0
            else step
        )
