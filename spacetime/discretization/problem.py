"""The discrete control problem of a case."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.case.schema import Boundary, Case, SteadyTarget
from spacetime.discretization.control import Actuator, build_actuator, cell_mass
from spacetime.discretization.convection import convection_equation
from spacetime.discretization.data import nodal
from spacetime.discretization.equation import Equation, Load, NodalData
from spacetime.discretization.heat import heat_equation
from spacetime.discretization.mesh import Mesh, box_mesh
from spacetime.discretization.selection import select_cells
from spacetime.discretization.stokes import stokes_equation
from spacetime.discretization.time_grid import TimeGrid

EQUATIONS: dict[str, Callable[[Case, Mesh, Sequence[Boundary]], Equation]] = {
    "heat": heat_equation,
    "stokes": stokes_equation,
    "convection-diffusion": convection_equation,
}
# From a steady equation to its uncontrolled state.
SteadySolver = Callable[[Equation], Array]


@dataclass(frozen=True)
class ControlProblem:
    """Nodal data covers all state dofs, pressure included; None stands for zero."""

    equation: Equation
    grid: TimeGrid
    actuator: Actuator
    observed_mass: Matrix
    beta: float
    weight: float = 1.0
    terminal_weight: float = 0.0
    initial: NodalData | None = None
    target: NodalData | None = None
    terminal_target: NodalData | None = None

    @property
    def unknowns(self) -> int:
        return self.grid.steps * (2 * self.equation.size + self.actuator.size)

    def check_data(self, steps: range) -> None:
        """Evaluate the data that is stored with the result but not read by the solver."""
        if self.target and not self.weight:
            for step in steps:
                self.target(self.grid.state_times(np.array([step])))
        if self.grid.theta < 1:
            self.at(self.target, 0.0)

    def at(self, data: NodalData | None, t: float) -> Array:
        return data(np.array([t]))[:, 0] if data else np.zeros(self.equation.size)


def _state_data(given: object, equation: Equation) -> NodalData | None:
    assert equation.space is not None and isinstance(given, tuple)
    values = nodal(given, equation.space.points, equation.components)
    if values is None or not equation.pressure_size:
        return values
    return lambda times: np.pad(values(times), ((0, equation.pressure_size), (0, 0)))


def _equation(case: Case, mesh: Mesh, boundary: Sequence[Boundary]) -> Equation:
    equation = EQUATIONS[case.problem.equation](case, mesh, boundary)
    if source := _state_data(case.problem.source, equation):
        return replace(equation, loads=[*equation.loads, Load(equation.mass, source)])
    return equation


def discretize(case: Case, solve_steady: SteadySolver) -> ControlProblem:
    mesh = box_mesh(case.mesh.cells, *case.mesh.corners)
    equation = _equation(case, mesh, case.boundary)
    objective = case.objective

    def target(given: object) -> NodalData | None:
        if not isinstance(given, SteadyTarget):
            return _state_data(given, equation)
        state = solve_steady(_equation(case.model_copy(update={"time": None}), mesh, given.steady))
        return lambda times: np.repeat(state[:, None], len(times), axis=1)

    tracked = target(objective.target)
    return ControlProblem(
        equation=equation,
        grid=TimeGrid(case.time),
        actuator=build_actuator(case.control, equation),
        observed_mass=cell_mass(equation, select_cells(mesh, objective.region)),
        beta=objective.beta,
        weight=objective.weight,
        terminal_weight=objective.terminal_weight,
        initial=_state_data(case.problem.initial, equation),
        target=tracked,
        terminal_target=target(objective.terminal_target) if objective.terminal_target else tracked,
    )
