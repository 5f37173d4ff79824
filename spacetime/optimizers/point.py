"""A point of a problem, with all that the optimizers evaluate there."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from spacetime.arrays import Array
from spacetime.krylov.gmres import gmres
from spacetime.optimizers.problem import ConstrainedProblem, Linearization
from spacetime.parallel.communicator import Communicator

_MOST_SOLVE_ITERATIONS = 600


@dataclass(frozen=True)
class Parts:
    """Several arrays as one vector."""

    arrays: tuple[Array, ...]

    def __add__(self, other: Self) -> "Parts":
        return Parts(tuple(a + b for a, b in zip(self.arrays, other.arrays, strict=True)))

    def __sub__(self, other: Self) -> "Parts":
        return Parts(tuple(a - b for a, b in zip(self.arrays, other.arrays, strict=True)))

    def __rmul__(self, scale: float) -> "Parts":
        return Parts(tuple(scale * array for array in self.arrays))

    def __getitem__(self, index: int) -> Array:
        return self.arrays[index]


def parts(*arrays: Array) -> Parts:
    return Parts(arrays)


class Setting:
    """A problem's inner products, and a count of the work spent on it."""

    def __init__(self, problem: ConstrainedProblem) -> None:
        self.problem = problem
        self.comm = Communicator.alone() if problem.comm is None else Communicator(problem.comm)
        self.linear_iterations = self.block_applications = 0

    def dot(self, first: Array | Parts, second: Array | Parts) -> float:
        """The plain pairing of a derivative with a step."""
        pairs = zip(
            *(v.arrays if isinstance(v, Parts) else [v] for v in (first, second)), strict=True
        )
        return self.comm.total(sum(float(np.vdot(a, b)) for a, b in pairs))

    def mass(self, x: Parts) -> Parts:
        """For a state, a control and any further states."""
        y, u, *more = x.arrays
        return parts(
            self.problem.state_mass(y),
            self.problem.control_mass(u),
            *map(self.problem.state_mass, more),
        )

    def inner(self, first: Parts, second: Parts) -> float:
        return self.dot(first, self.mass(second))

    def norm(self, x: Parts) -> float:
        return abs(self.inner(x, x)) ** 0.5

    def riesz(self, g: Parts) -> Parts:
        return parts(self.problem.inverse_state_mass(g[0]), self.problem.inverse_control_mass(g[1]))

    def state_norm(self, y: Array) -> float:
        return abs(self.dot(y, self.problem.state_mass(y))) ** 0.5

    def residual_dot(self, first: Array, second: Array) -> float:
        return self.dot(first, self.problem.inverse_state_mass(second))

    def gradient_norm(self, g: Array) -> float:
        return abs(self.dot(g, self.problem.inverse_control_mass(g))) ** 0.5


class Point:
    def __init__(self, setting: Setting, x: Parts) -> None:
        self.setting, self.x = setting, x

    def moved(self, step: Parts) -> "Point":
        return Point(self.setting, self.x + step)

    @cached_property
    def objective(self) -> float:
        return float(self.setting.problem.objective(*self.x.arrays))

    @cached_property
    def constraint(self) -> Array:
        return self.setting.problem.constraint(*self.x.arrays)

    @cached_property
    def infeasibility(self) -> float:
        """The squared norm of the constraint."""
        return self.setting.residual_dot(self.constraint, self.constraint)

    @cached_property
    def gradient(self) -> Parts:
        return parts(*self.setting.problem.gradient(*self.x.arrays))

    @cached_property
    def linearization(self) -> Linearization:
        return self.setting.problem.linearize(*self.x.arrays)

    def jacobian(self, step: Parts) -> Array:
        return self.linearization.jacobian(*step.arrays)

    def adjoint(self, p: Array) -> Parts:
        return parts(*self.linearization.adjoint(p))

    def hessian(self, p: Array, step: Parts) -> Parts:
        return parts(*self.linearization.hessian(p, *step.arrays))

    def lagrangian_gradient(self, p: Array) -> Parts:
        return self.gradient + self.adjoint(p)

    def merit(self, p: Array, penalty: float) -> float:
        """The augmented Lagrangian."""
        return (
            self.objective + self.setting.dot(p, self.constraint) + penalty / 2 * self.infeasibility
        )

    def merit_gradient(self, p: Array, penalty: float) -> Parts:
        return self.lagrangian_gradient(
            p + penalty * self.setting.problem.inverse_state_mass(self.constraint)
        )

    def of_state(self, dy: Array) -> Parts:
        return parts(dy, np.zeros_like(self.x[1]))

    def of_control(self, du: Array) -> Parts:
        return parts(np.zeros_like(self.x[0]), du)

    def state_product(self, v: Array, transposed: bool) -> Array:
        """A linearization may offer this itself, to spare the products with c_u."""
        if own := getattr(self.linearization, "state_product", None):
            return own(v, transposed)
        return self.adjoint(v)[0] if transposed else self.jacobian(self.of_state(v))

    def approximate_solve(self, b: Array, transposed: bool = False) -> Array:
        self.setting.block_applications += 1
        return self.linearization.approximate_solve(b, transposed)

    def solve(self, b: Array, rtol: float, transposed: bool = False) -> Array:
        """The linearised state equation, or the adjoint one, by preconditioned GMRES."""
        dot = self.setting.residual_dot
        x, iterations, _ = gmres(
            lambda v: self.state_product(v, transposed),
            lambda v: self.approximate_solve(v, transposed),
            dot, b, rtol * dot(b, b) ** 0.5, _MOST_SOLVE_ITERATIONS, restart=100,
        )  # fmt: skip
        self.setting.linear_iterations += iterations
        return x


@dataclass
class Iterate:
    """What an optimizer moves: the point and the multiplier of f + p · c."""

    point: Point
    p: Array
