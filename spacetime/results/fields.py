"""The fields of a solution as the result file stores them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Exact
from spacetime.discretization.problem import ControlProblem
from spacetime.fem.space import Space
from spacetime.kkt.exact_errors import exact_errors
from spacetime.kkt.solution import Objective, Solution, evaluate_objective
from spacetime.mesh.shapes import vtk_cells
from spacetime.parallel.communicator import Communicator
from spacetime.results.report import LocalField

# A field's place in the file, its first row, and rows [time, dof(, component)].
Rows = tuple[str, int, Array]


@dataclass(frozen=True)
class FieldLayout:
    times: Array
    dofs: int
    components: int = 1
    points: Array | None = None
    cells: tuple[str, Array] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.times), self.dofs) + ((self.components,) if self.components > 1 else ())


def on_space(space: Space, times: Array, components: int = 1) -> FieldLayout:
    cells = vtk_cells(space.mesh.shape, space.degree, space.dofs)
    return FieldLayout(times, space.size, components, space.points, cells)


def _control_layout(problem: ControlProblem, whole: FieldLayout) -> FieldLayout:
    actuator, space = problem.actuator, problem.equation.space
    if actuator.dofs is None or space is None or actuator.mask is None:
        return FieldLayout(whole.times, actuator.size)
    nodes = actuator.dofs[actuator.dofs < space.size]
    mesh = space.mesh
    if actuator.kind == "boundary":
        facets = mesh.boundary[actuator.mask]
        local = (facets.vertices[:, :, None] == mesh.cells[facets.cells][:, None]).argmax(axis=2)
        name, cells = vtk_cells(mesh.shape.facet, 1, space.dofs[facets.cells[:, None], local])
    elif actuator.mask.all():
        return whole
    else:
        name, cells = vtk_cells(mesh.shape, space.degree, space.dofs[actuator.mask])
    renumbered = name, np.searchsorted(nodes, cells)
    return replace(whole, dofs=len(nodes), points=space.points[nodes], cells=renumbered)


def field_layouts(problem: ControlProblem) -> dict[str, FieldLayout]:
    """By their places in the file."""
    equation, grid = problem.equation, problem.grid
    steps = np.arange(grid.steps)
    at_ends, within = grid.state_times(steps), grid.control_times(steps)
    whole = FieldLayout(within, equation.size)
    if equation.space:
        whole = on_space(equation.space, within, equation.components)
    layouts = {
        "fields/state": replace(whole, times=at_ends if grid.is_steady else np.r_[0.0, at_ends]),
        "fields/control": _control_layout(problem, whole),
        "fields/adjoint": whole,
        "target": replace(whole, times=at_ends),
    }
    if equation.flow:
        layouts["fields/pressure"] = on_space(equation.flow.space, within)
    if problem.terminal_weight:
        layouts["terminal_target"] = replace(whole, times=at_ends[-1:])
    return layouts


def field_rows(solution: Solution) -> Iterator[Rows]:
    problem, grid, equation = solution.problem, solution.problem.grid, solution.problem.equation
    split = equation.size - equation.pressure_size

    def by_time(values: Array, components: int = equation.components) -> Array:
        """From ``[component-major dof, time]``."""
        return values.reshape(components, -1, values.shape[-1]).T

    if solution.steps.start == 0 and not grid.is_steady:
        yield "fields/state", 0, by_time(problem.at(problem.initial, 0.0)[:split, None])
    if solution.steps.stop == grid.steps and problem.terminal_weight:
        yield (
            "terminal_target",
            0,
            by_time(problem.at(problem.terminal_target, grid.end)[:split, None]),
        )
    for chunk in solution.chunks():
        first, count = chunk.steps.start, len(chunk.steps)
        yield "fields/state", first + (not grid.is_steady), by_time(chunk.state[:split, :count])
        yield "fields/adjoint", first, by_time(chunk.adjoint[:split, :count])
        components = 1 if problem.actuator.dofs is None else equation.components
        yield "fields/control", first, by_time(chunk.control[:, :count], components)
        if equation.flow:
            yield "fields/pressure", first, by_time(chunk.state[split:, :count], 1)
        target = np.zeros((split, count))
        if problem.target:
            target = problem.target(grid.state_times(chunk.lanes[:count]))[:split]
        yield "target", first, by_time(target)


def local_fields(layouts: Mapping[str, FieldLayout], rows: Iterable[Rows]) -> dict[str, LocalField]:
    parts: dict[str, list[tuple[int, Array]]] = {}
    for place, first, values in rows:
        parts.setdefault(place, []).append((first, values.copy()))
    fields = {}
    for place, pieces in parts.items():
        layout, first = layouts[place], pieces[0][0]
        values = np.concatenate([values for _, values in pieces]).reshape(-1, *layout.shape[1:])
        times = layout.times[first : first + len(values)]
        fields[place.removeprefix("fields/")] = LocalField(values, times, layout.points)
    return fields


class Answer(Protocol):
    """An iterate, as reports and result files see it."""

    @property
    def unknowns(self) -> int: ...

    def layouts(self) -> Mapping[str, FieldLayout]: ...

    def rows(self) -> Iterator[Rows]: ...

    def objective(self, comm: Communicator) -> Objective: ...

    def errors(self, exact: Exact, comm: Communicator) -> dict[str, float]: ...


@dataclass(frozen=True)
class ControlAnswer:
    solution: Solution

    @property
    def unknowns(self) -> int:
        return self.solution.problem.unknowns

    def layouts(self) -> Mapping[str, FieldLayout]:
        return field_layouts(self.solution.problem)

    def rows(self) -> Iterator[Rows]:
        """Every rank of a slab takes part in gathering them, and the first one has them."""
        comm = self.solution.system.layout.comm
        return (rows for rows in field_rows(self.solution) if comm is None or comm.rank == 0)

    def objective(self, comm: Communicator) -> Objective:
        return evaluate_objective(self.solution, comm)

    def errors(self, exact: Exact, comm: Communicator) -> dict[str, float]:
        return exact_errors(self.solution, exact, comm)
