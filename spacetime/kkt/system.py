"""The blocks of the optimality system on the free dofs, as spatial matrices.

With the objective divided by its weight, s² = β / weight and the adjoint scaled by 1 / (weight s),

    [ Q   Eᵀ ] [ y ]
    [ E  -G  ] [ q ] = b,

where E is s times the time-stepping operator, Q the observed mass matrix and G = N M2⁻¹ Nᵀ, the
last two with a weight for each step. docs/method.md derives it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.backends.interface import Backend
from spacetime.backends.native.backend import NativeBackend
from spacetime.discretization.problem import ControlProblem
from spacetime.kernels.steps import StepMatrices


class KKTSystem:
    def __init__(
        self,
        problem: ControlProblem,
        backend: Backend | None = None,
        jacobian: Callable[[int], Matrix] | None = None,
    ) -> None:
        """``jacobian`` adds a matrix on the free dofs to the stiffness of each step."""
        self.problem = problem
        self.equation, self.grid = equation, grid = problem.equation, problem.grid
        self._jacobian = jacobian
        self.is_linearised = jacobian is not None
        self.varies = equation.varies or self.is_linearised
        self.symmetric = equation.symmetric and not self.is_linearised
        self.size = len(equation.free)
        self.field_size = self.size - equation.pressure_size
        self.backend: Backend = backend or NativeBackend(equation.coarsening)
        self.layout = equation.free_layout
        self.field_layout = self.layout[: self.field_size]
        self.pressure_layout = self.layout[self.field_size :]
        self.control_layout = problem.actuator.layout(equation.layout)

        self.objective_scale = problem.weight or problem.terminal_weight / grid.end
        self.scale = float(np.sqrt(problem.beta / self.objective_scale))
        self.tracking_weights = problem.weight * grid.state_weights / self.objective_scale
        self.terminal_weight = problem.terminal_weight / grid.tau / self.objective_scale
        self.state_weights = self.tracking_weights.copy()
        self.state_weights[-1] += self.terminal_weight
        self.control_weights = 1 / grid.control_weights

        self.mass = equation.on_free(equation.mass)
        self.observed = self._on_free(problem.observed_mass)
        self._now: dict[int, Matrix] = {}
        self._held: tuple[range, Array] | None = None

    def _on_free(self, matrix: Matrix) -> Matrix:
        return self.mass if matrix is self.equation.mass else self.equation.on_free(matrix)

    @cached_property
    def controlled(self) -> Matrix | None:
        """G as one sparse matrix, which it is for nodal controls."""
        mass = self.problem.actuator.region_mass
        return None if mass is None else self._on_free(mass)

    @cached_property
    def coupling(self) -> Matrix:
        return self.problem.actuator.coupling[self.equation.free]

    @cached_property
    def constraint(self) -> Matrix | None:
        return self.equation.on_free(self.equation.flow.constraint) if self.equation.flow else None

    @cached_property
    def _inertia(self) -> Matrix:
        mass = self.mass
        data = self.scale * self.grid.rate * mass.data
        return sp.csr_matrix((data, mass.indices, mass.indptr), mass.shape)

    def now(self, step: int) -> Matrix:
        """The diagonal block of E."""
        step = step if self.varies else 0
        if step not in self._now:
            stiffness = self.equation.stiffness(float(self.grid.state_times(np.array(step))))
            stiffness = self.equation.on_free(stiffness)
            if self._jacobian:
                stiffness = stiffness + self._jacobian(step)
            stiffness.data *= self.scale * self.grid.theta
            block = self._inertia + stiffness
            if self.constraint is not None:
                block = block + self.scale * self.constraint
            self._now[step] = block.copy()  # a sum keeps room for the entries of both terms
        return self._now[step]

    def before(self, step: int) -> Matrix:
        """The block of -E that takes the state of ``step`` into the next equation."""
        theta = self.grid.theta
        if theta == 1:
            return self._inertia
        implicit = self.now(step) - self._inertia
        if self.constraint is not None:
            implicit = implicit - self.scale * self.constraint
        return self._inertia - (1 - theta) / theta * implicit

    def state_operator(self, steps: range) -> StepMatrices:
        """E on some steps, with nothing coming in from the step before."""
        own = steps if self.varies else steps[:1]
        before = [self.before(step) for step in (own if self.grid.theta < 1 else own[:1])]
        return StepMatrices([self.now(step) for step in own], before, symmetric=self.symmetric)

    def residual_weights(self, step: int, shift: Matrix) -> Array:
        """For a norm in which all rows count alike, whatever their cell's size or their field."""
        layout = self.layout
        diagonal = layout.gather((np.abs(self.now(step).diagonal()) + shift.diagonal())[layout.own])
        if self.constraint is not None:
            B = self.scale * self.constraint[self.field_size :, : self.field_size]
            diagonal[self.field_size :] = B.multiply(B) @ (1 / diagonal[: self.field_size])
        return 1 / np.where(diagonal > 0, diagonal, diagonal.max())[layout.own]

    def own_diagonal(self, matrix: Matrix) -> Array:
        return matrix.diagonal()[self.layout.own]

    def hold(self, steps: range, is_inactive: Array) -> None:
        """Take the control out of G where ``is_inactive[step, control dof]`` is false."""
        self._held = steps, is_inactive

    @property
    def is_held(self) -> bool:
        return self._held is not None

    def inactive(self, steps: range) -> Array:
        assert self._held is not None
        known, mask = self._held
        return mask[steps.start - known.start : steps.stop - known.start]

    def inactive_states(self, steps: range) -> Array:
        """For a nodal control, the same mask on the free dofs of the state."""
        mask = np.zeros((len(steps), self.equation.size), bool)
        mask[:, self.problem.actuator.dofs] = self.inactive(steps)
        return mask[:, self.equation.free]

    def slowest_decay(self, steps: int) -> float:
        """Roughly the least singular value of E on so many steps."""
        equation = self.equation
        return self.scale * (self.grid.rate / steps + 10 * equation.diffusion / equation.extent**2)

    def release_matrices(self) -> None:
        """Once the kernels have their own copies, a matrix for each step is too much to keep."""
        self._now.clear()

    @cached_property
    def control_from_adjoint(self) -> Array:
        """The factor, for each step, from ``M2⁻¹ Nᵀ q`` to the control."""
        return self.control_weights / self.scale
