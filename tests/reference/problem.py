"""All steps in one system. The unknowns are y_0 … y_n, the pressures, and then the controls."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from reference.constraints import constrained_minimum, has_constraints
from reference.controls import Control
from reference.equation import Equation
from reference.expressions import listed
from reference.objective import Grid, terms
from reference.quadratic import minimise
from reference.space import Space

NEWTON_TOLERANCE = 1e-10
MAX_NEWTON_STEPS = 40


@dataclass
class Field:
    values: np.ndarray  # [time, dof] or [time, dof, component]
    points: np.ndarray | None


@dataclass
class Solution:
    objective: float
    control_cost: float
    fields: dict  # the state and the controls, named as in a result file


class Problem:
    def __init__(self, case, folder, simplices):
        self.space = space = Space(case, Path(folder), simplices)
        self.grid = grid = Grid(case, space.evaluate)
        entries = listed(case.get("control", {}))
        walls = [space.facets(e["on"]) for e in entries if e.get("kind") == "dirichlet"]
        self.walls = np.concatenate([np.zeros(0, int), *walls])
        self.equation = Equation(space, case, self.walls)
        beta = case.get("objective", {}).get("beta", 0)
        self.controls = [Control(space, grid, e, beta, self.equation) for e in entries]
        self.names = [f"control_{e['name']}" for e in entries] if entries[1:] else ["control"]
        self.terms = terms(space, grid, case, Path(folder))
        self.initial = space.interpolate(case["problem"].get("initial", 0), 0.0)
        self.free = ~self.equation.fixed
        self.free[space.facet_dofs(self.walls)] = False
        self.divergence, self.pressure_integrals = self.equation.divergence()
        self.sizes = [
            (grid.steps + 1) * space.size,
            grid.steps * self.divergence.shape[0],
            *(control.size for control in self.controls),
        ]

    def split(self, x):
        return np.split(x, np.cumsum(self.sizes)[:-1])

    def linear_equations(self, hold_flux):
        """The row of a Dirichlet dof says that it has its value, plus that of its control."""
        grid = self.grid
        equation = self.equation
        free = sp.diags(1.0 * self.free)
        fixed = sp.diags(1.0 * ~self.free)
        blocks = np.full((grid.steps + 1, grid.steps + 1), None)
        blocks[0, 0] = sp.identity(self.space.size)
        loads = [self.initial]
        for k, t in enumerate(grid.times[1:], 1):
            inertia = free @ equation.capacity(t) * (0 if grid.steady else 1 / grid.lengths[k - 1])
            blocks[k, k] = inertia + free @ equation.stiffness(t) + fixed
            blocks[k, k - 1] = -inertia
            loads.append(free @ equation.load(t) + equation.dirichlet_values(t))
        if grid.periodic:
            blocks[0, grid.steps] = -sp.identity(self.space.size)
            loads[0] = 0 * self.initial
        later = sp.eye(grid.steps + 1, grid.steps, -1)
        row = [sp.bmat(blocks), sp.kron(later, free @ self.divergence.T, "csr")]
        for control in self.controls:
            direct = control.kind in ("dirichlet", "initial")
            action = control.action if direct else free @ control.action
            row.append(-sp.kron(control.placement, action, "csr"))
        none = [None] * len(self.controls)
        # In an enclosed flow one continuity equation follows from the others and the data,
        # unless a control can change the net flux: then it is what holds that flux.
        redundant = int(equation.enclosed and not hold_flux)
        rows = [row, [sp.kron(later.T, self.divergence[redundant:], "csr"), None, *none]]
        if equation.enclosed:
            means = sp.kron(sp.identity(grid.steps), self.pressure_integrals[None], "csr")
            rows.append([None, means, *none])
        matrix = sp.bmat(rows, "csr")
        return matrix, np.pad(np.concatenate(loads), (0, matrix.shape[0] - self.sizes[0]))

    def nonlinear_equations(self, x, multiplier):
        """Their residual, their Jacobian, and their part of the Lagrangian's Hessian."""
        size = self.space.size
        residual = np.zeros(len(multiplier))
        jacobians = [sp.csr_matrix((size, size))]
        hessians = [sp.csr_matrix((size, size))]
        for k, t in enumerate([] if self.equation.is_linear else self.grid.times[1:], 1):
            step = slice(k * size, (k + 1) * size)
            parts = self.equation.nonlinear(x[step], self.free * multiplier[step], t)
            residual[step] = self.free * parts[0]
            jacobians.append(sp.diags(1.0 * self.free) @ parts[1])
            hessians.append(parts[2])
        jacobian = sp.block_diag(jacobians, "csr")
        jacobian.resize(len(multiplier), len(x))
        hessian = sp.block_diag(hessians, "csr")
        hessian.resize(len(x), len(x))
        return residual, jacobian, hessian

    def newton(self, lower, upper, hold_flux):
        """Sequential quadratic programming with full steps, within bounds on the controls."""
        matrix, load = self.linear_equations(hold_flux)
        unbounded = np.full(sum(self.sizes[:2]), np.inf)
        lower = np.concatenate([-unbounded, *lower])
        upper = np.concatenate([unbounded, *upper])
        squares = [self.terms, [], *(control.costs for control in self.controls)]
        hessian = sp.block_diag(
            [
                sum((square.hessian() for square in own), sp.csr_matrix((size, size)))
                for own, size in zip(squares, self.sizes, strict=True)
            ]
        )
        x = np.zeros(sum(self.sizes))
        x[: self.sizes[0]] = np.tile(self.initial, self.grid.steps + 1)
        multiplier = np.zeros(len(load))
        for _ in range(MAX_NEWTON_STEPS):
            gradient = [
                sum((square.gradient(part) for square in own), 0 * part)
                for own, part in zip(squares, self.split(x), strict=True)
            ]
            for part, control in zip(gradient[2:], self.controls, strict=True):
                part += control.prices
            residual, jacobian, curvature = self.nonlinear_equations(x, multiplier)
            step, multiplier = minimise(
                hessian + curvature,
                np.concatenate(gradient),
                matrix + jacobian,
                load - matrix @ x - residual,
                lower - x,
                upper - x,
            )
            x += step
            small = np.linalg.norm(step) <= NEWTON_TOLERANCE * np.linalg.norm(x)
            if self.equation.is_linear or small:
                return self.solution(x)
        raise RuntimeError("Newton's method does not converge")

    def solution(self, x):
        y, _, *unknowns = self.split(x)
        components = [self.space.components] if self.space.is_flow else []
        states = y.reshape(self.grid.steps + 1, -1, *components)
        fields = {"state": Field(states[int(self.grid.steady) :], self.space.points.T)}
        cost = 0.0
        for name, control, u in zip(self.names, self.controls, unknowns, strict=True):
            cost += sum(square.value(u) for square in control.costs) + control.prices @ u
            shape = [] if control.points is None else components
            values = (control.repeat @ u).reshape(len(control.times), -1, *shape)
            fields[name] = Field(values, control.points)
        return Solution(cost + sum(term.value(y) for term in self.terms), cost, fields)


def solve(case, folder=".", simplices=None):
    """The optimum of a case mapping. `simplices`, points and cells, stand in for its box."""
    problem = Problem(case, folder, simplices)
    if has_constraints(case):
        return problem.solution(constrained_minimum(problem, case))
    lower = [control.lower for control in problem.controls]
    upper = [control.upper for control in problem.controls]
    return problem.newton(lower, upper, hold_flux=len(problem.walls) > 0)


def simulate(case, folder=".", simplices=None):
    """The state with each control at its reference."""
    problem = Problem(case, folder, simplices)
    held = [control.uncontrolled for control in problem.controls]
    return problem.newton(held, held, hold_flux=False)
