"""The discrete control problem of a case."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.case.schema import Boundary, Case, SteadyTarget, StoredData
from spacetime.discretization.bounds import Bounds, build_bounds
from spacetime.discretization.control import Actuator, build_actuator, cell_mass
from spacetime.discretization.convection import convection_equation
from spacetime.discretization.data import nodal
from spacetime.discretization.equation import Equation, Load, NodalData
from spacetime.discretization.heat import heat_equation
from spacetime.discretization.stokes import stokes_equation
from spacetime.mesh.division import divided
from spacetime.mesh.domain import Domain
from spacetime.mesh.mesh import Mesh
from spacetime.mesh.selection import select_cells
from spacetime.model.time_grid import TimeGrid
from spacetime.parallel.communicator import Communicator

# The linear part of each equation.
EQUATIONS: dict[str, Callable[[Case, Mesh, Sequence[Boundary]], Equation]] = {
    "heat": heat_equation,
    "semilinear": heat_equation,
    "burgers": heat_equation,
    "stokes": stokes_equation,
    "navier-stokes": stokes_equation,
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
    bounds: Bounds | None = None

    @property
    def unknowns(self) -> int:
        return self.grid.steps * (2 * self.equation.size + self.actuator.size)

    def check_data(self, steps: range) -> None:
        """Evaluate the data that the right side does not, so that faults show before the solve."""
        if self.bounds:
            for step in steps:
                self.bounds.at(self.grid.control_times(np.array([step])))
        if self.target and not self.weight:
            for step in steps:
                self.target(self.grid.state_times(np.array([step])))
        if self.grid.theta < 1:
            self.at(self.target, 0.0)

    def at(self, data: NodalData | None, t: float) -> Array:
        return data(np.array([t]))[:, 0] if data else np.zeros(self.equation.size)


def state_data(given: object, key: str, equation: Equation, grid: TimeGrid) -> NodalData | None:
    space, values = equation.space, None
    assert space is not None
    if isinstance(given, StoredData):
        from spacetime.model.stored import stored_data  # h5py is slow to import

        values = stored_data(given, key, space, equation.components, grid)
    elif isinstance(given, tuple):
        values = nodal(given, space.points, equation.components)
    if values is None or not equation.pressure_size:
        return values
    return lambda times: np.pad(values(times), ((0, equation.pressure_size), (0, 0)))


def build_equation(case: Case, mesh: Mesh, boundary: Sequence[Boundary]) -> Equation:
    equation = EQUATIONS[case.problem.equation](case, mesh, boundary)
    if source := state_data(case.problem.source, "problem.source", equation, TimeGrid(case.time)):
        return replace(equation, loads=[*equation.loads, Load(equation.mass, source)])
    return equation


def discretize(
    case: Case,
    solve_steady: SteadySolver,
    domain: Domain | None = None,
    space_comm: Communicator | None = None,
) -> ControlProblem:
    whole, grid = (domain or Domain(case.mesh)).build(), TimeGrid(case.time)
    mesh = divided(whole, space_comm) if space_comm and space_comm.size > 1 else whole
    equation, objective = build_equation(case, mesh, case.boundary), case.objective

    def target(key: str) -> NodalData | None:
        given = getattr(objective, key)
        if not isinstance(given, SteadyTarget):
            return state_data(given, f"objective.{key}", equation, grid)
        state = solve_steady(
            build_equation(case.model_copy(update={"time": None}), whole, given.steady)
        )
        return lambda times: np.repeat(state[:, None], len(times), axis=1)

    tracked, actuator = target("target"), build_actuator(case.control, equation)
    return ControlProblem(
        equation=equation,
        grid=grid,
        actuator=actuator,
        observed_mass=cell_mass(equation, select_cells(mesh, objective.region)),
        beta=objective.beta,
        weight=objective.weight,
        terminal_weight=objective.terminal_weight,
        initial=state_data(case.problem.initial, "problem.initial", equation, grid),
        target=tracked,
        terminal_target=target("terminal_target") if objective.terminal_target else tracked,
        bounds=build_bounds(case.control, equation, actuator),
    )
