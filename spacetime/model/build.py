"""From a case to its model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array
from spacetime.case.schema import Boundary, Case, SteadyTarget
from spacetime.case.table import numbered
from spacetime.errors import InputError
from spacetime.mesh.contacts import with_contacts
from spacetime.mesh.division import divided
from spacetime.mesh.domain import Domain
from spacetime.mesh.mesh import Mesh
from spacetime.mesh.selection import select_facets
from spacetime.model.boundary import Conditions
from spacetime.model.constraint import Constraint, build_budget, build_limit, build_max_rate
from spacetime.model.control import Control, Request
from spacetime.model.controls.coefficient import Design, design_forms
from spacetime.model.data import Load, NodalData, StateSpace
from spacetime.model.equation import Equation, Setting
from spacetime.model.materials import Materials
from spacetime.model.model import Model
from spacetime.model.term import FieldTerm, Term
from spacetime.model.terms import field, sensors
from spacetime.model.time_grid import TimeGrid
from spacetime.model.variation import total_variation
from spacetime.parallel.communicator import Communicator

# From a steady model without controls to its state on all dofs.
SteadySolver = Callable[[Model], Array]

_ON_A_STEP = 1e-6  # of a step


def _builder(package: str, name: str) -> Callable[..., object]:
    """The ``build`` of an equation or a kind of control, whose name the schema has checked."""
    return import_module(f"spacetime.model.{package}.{name.replace('-', '_')}").build


def _equation(case: Case, setting: Setting) -> Equation:
    equation = _builder("equations", case.problem.equation)(setting)
    assert isinstance(equation, Equation)
    return replace(equation, forms=[form for form in equation.forms if form.tests])


def _steady_model(case: Case, mesh: Mesh, boundary: Sequence[Boundary]) -> Model:
    grid = TimeGrid(None)
    conditions = Conditions(mesh, boundary, np.zeros(len(mesh.selectable), bool))
    materials = Materials(case, mesh, grid)
    equation = _equation(case, Setting(mesh, grid, materials, conditions))
    assert equation.state is not None
    return Model(equation, grid, initial=materials.initial(equation.state))


def _with_experiments(case: Case, equation: Equation, mesh: Mesh) -> Equation:
    """Each source of ``estimate.sources`` acts in one step, and all other data stay at t = 0."""
    assert case.estimate and case.estimate.sources and equation.state

    def at_zero(data: NodalData) -> NodalData:
        return lambda times: data(0 * times)

    everywhere = np.ones(len(mesh.cells), bool)
    columns = np.zeros((equation.size, len(case.estimate.sources)))
    for column, source in zip(columns.T, case.estimate.sources, strict=True):
        load = equation.state.cell_load((source,), "", TimeGrid(None), everywhere, equation.mass)
        column[:] = load.at(0.0) if load else 0
    columns[equation.imposed] = 0
    numbers = np.arange(columns.shape[1])[:, None]
    loads = [Load(load.matrix, at_zero(load.values)) for load in equation.loads]
    loads.append(Load(sp.csr_matrix(columns), lambda times: 1.0 * (numbers == times)))
    values = equation.fixed_values
    return replace(equation, loads=loads, fixed_values=at_zero(values) if values else None)


def _controls(case: Case, setting: Setting, equation: Equation, whole: Mesh) -> list[Control]:
    assert equation.state is not None
    state = replace(equation.state, space=replace(equation.state.space, mesh=whole))
    controls = []
    taken = np.zeros(0, int)
    for key, table in case.controls.items():
        beta = case.beta_of(table) or 0.0
        request = Request(key, table, beta, setting, equation, state, taken)
        control = _builder("controls", table.kind)(request)
        assert isinstance(control, Control)
        controls.append(control)
        if table.kind == "dirichlet" and control.dofs is not None:
            taken = np.union1d(taken, control.dofs)
    return controls


def _design_control(case: Case, design: Design) -> Control:
    def bound(name: str) -> NodalData | None:
        given = getattr(case.estimate, name)
        if isinstance(given, dict):
            given = given.get(design.name)
        return design.data(given, is_bound=True) if given else None

    control = design.control((case.objective and case.objective.beta) or 0.0, bound)
    support = design.support
    if not (support and case.estimate and case.estimate.regularization == "tv"):
        return control
    arguments = support.nodes, support.components, support.facets, case.estimate.smoothing
    return replace(control, variation=total_variation(support.space, *arguments))


def _as_mean(term: FieldTerm, case: Case, grid: TimeGrid) -> FieldTerm:
    """The whole fields that an estimation fits count by their mean over the sampled steps."""
    assert case.estimate is not None and case.objective is not None
    sampled: Array = np.ones(grid.steps)
    if case.estimate.times:
        times = np.array(case.estimate.times)
        steps = grid.steps_at(times) + 1
        is_within = (steps.round() >= 1) & (times <= grid.end + _ON_A_STEP * grid.lengths[-1])
        if (np.abs(steps - steps.round()) > _ON_A_STEP).any() or not is_within.all():
            even = f"multiples of the step {grid.mean_length:g}, up to the end"
            raise InputError(f"estimate.times: must be {even if grid.is_even else 'ends of steps'}")
        sampled = 1.0 * np.isin(np.arange(1, grid.steps + 1), steps.round())
    has_data = term.target or term.terminal_target or len(case.terms) > 1
    if not case.estimate.truths and (not has_data or grid.experiments > 1):
        raise InputError(
            "estimate: needs data: sensors, a truth, or for one source an objective.target"
        )
    weights = case.objective.weight * sampled / sampled.sum()
    return replace(term, weights=weights, initial_weight=0.0)


def _terms(
    case: Case, equation: Equation, grid: TimeGrid, whole: Mesh, solve_steady: SteadySolver
) -> list[Term]:
    state: StateSpace | None = equation.state
    assert state is not None

    def data(given: object, key: str) -> NodalData | None:
        if not isinstance(given, SteadyTarget):
            return state.data(given, key, grid)
        try:
            values = solve_steady(_steady_model(case, whole, given.steady))
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        return lambda times: np.repeat(values[:, None], len(times), axis=1)

    terms: list[Term] = []
    for key, table in case.terms.items():
        estimate = case.estimate if key == "objective" else None
        weight = table.weight if isinstance(table.weight, float) else 0.0  # sensors need a number
        if estimate and estimate.sensors and not table.sensors:
            terms.append(
                sensors.build(
                    "estimate.sensors", estimate.sensors, weight, state, grid, estimate.column
                )
            )
        elif table.sensors:
            terms.append(
                sensors.build(f"{key}.sensors", table.sensors, weight, state, grid, table.column)
            )
        else:
            term = field.build(key, table, equation, grid, data)
            terms.append(_as_mean(term, case, grid) if estimate else term)
    return terms


def _constraints(case: Case, state: StateSpace, controls: list[Control]) -> list[Constraint]:
    by_key = {control.key: control for control in controls}
    limits = [build_limit(*entry, state) for entry in numbered("limit", case.limit).items()]
    budgets = [
        build_budget(key, table, [by_key[name] for name in case.budgeted(table)])
        for key, table in numbered("budget", case.budget).items()
    ]
    rates = [build_max_rate(t, by_key[key]) for key, t in case.controls.items() if t.max_rate]
    return limits + budgets + rates


def time_grid(case: Case) -> TimeGrid:
    """The steps of a case, or the experiments of a steady one."""
    sources = case.estimate.sources if case.estimate else None
    return TimeGrid(case.time, len(sources) if sources else 1)


def build_model(
    case: Case,
    solve_steady: SteadySolver,
    domain: Domain | None = None,
    space_comm: Communicator | None = None,
) -> Model:
    """The model of a case. With a ``space_comm``, its ranks divide the mesh."""
    whole = with_contacts((domain or Domain(case.mesh)).build(), case.contact)
    mesh = divided(whole, space_comm) if space_comm and space_comm.size > 1 else whole
    grid = time_grid(case)
    controlled = np.zeros(len(mesh.selectable), bool)
    for table in case.controls.values():
        if table.kind == "dirichlet" and table.on:
            controlled |= select_facets(mesh, table.on)
    materials = Materials(case, mesh, grid)
    conditions = Conditions(mesh, case.boundary, controlled)
    estimate = case.estimate
    designs = {
        name: Design(name, estimate.per == "node", whole, grid, materials, conditions)
        for name in (estimate.coefficients if estimate else ())
        if estimate
    }
    setting = Setting(mesh, grid, materials, conditions, designs)
    equation = _equation(case, setting)
    assert equation.state is not None
    state = equation.state
    if designs:
        forms = [form for form in design_forms(setting, state, [*designs.values()]) if form.tests]
        equation = replace(equation, forms=equation.forms + forms)
    if estimate and estimate.sources:
        equation = _with_experiments(case, equation, mesh)
    truths = estimate.truths if estimate else {}
    controls = _controls(case, setting, equation, whole)
    return Model(
        equation=equation,
        grid=grid,
        controls=controls + [_design_control(case, design) for design in designs.values()],
        terms=_terms(case, equation, grid, whole, solve_steady),
        initial=materials.initial(state),
        constraints=_constraints(
            case, replace(state, space=replace(state.space, mesh=whole)), controls
        ),
        designs=designs,
        truths={name: designs[name].data(given) for name, given in truths.items()},
    )
