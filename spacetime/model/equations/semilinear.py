"""The heat equation with terms that depend on the state: a reaction g(y), a flux h(y) through
the boundary such as radiation, and the diffusion, the source and the stored heat themselves.
"""

import math
from dataclasses import replace
from itertools import product as pairs

from spacetime.arrays import Array
from spacetime.case.antiderivative import antiderivative
from spacetime.case.derivative import polynomial_degree
from spacetime.case.expression import STATE, Expression
from spacetime.case.schema.problem import uses_state
from spacetime.errors import InputError
from spacetime.fem.sampling import sample_cells, sample_facets
from spacetime.model.data import StateSpace, with_components
from spacetime.model.equation import Equation, Setting
from spacetime.model.equations import heat
from spacetime.model.forms import Form, difference, product


def _add_diffusion(form: Form, setting: Setting) -> None:
    """What the diffusion differs by from that of the typical state in the linear part."""
    dimension = setting.mesh.dimension
    for _, tensor, mask in setting.materials.given("diffusion"):
        entries = tensor.entries(dimension)
        for a, b in pairs(range(dimension), repeat=2):
            if entries[a][b] is not None and STATE in entries[a][b].variables:
                known = form.inside(form.known("diffusion", a, b), mask)
                change = difference(form.typed(entries[a][b], mask), known)
                if design := setting.unknowns.get("diffusion"):
                    change = design.value(form, change, (a, b))
                form.add(product(change, form.state(axis=b)), axis=a)


def _add_transport(form: Form, setting: Setting) -> None:
    """The same for the capacity that a wind carries."""
    for _, capacity, mask in setting.materials.given("capacity"):
        if uses_state(capacity) and setting.materials["wind"].pieces:
            change = difference(
                form.typed(capacity, mask), form.inside(form.known("capacity"), mask)
            )
            for axis in range(setting.mesh.dimension):
                form.add(product(change, form.coefficient("wind", axis), form.state(axis=axis)))


def _enthalpies(setting: Setting) -> list[tuple[Expression, Array]]:
    """Those that are not linear in the state, each with its cells."""
    materials = setting.materials
    owners = materials.owners("capacity")
    found = []
    for key, capacity, mask in [] if setting.grid.is_steady else materials.given("capacity"):
        enthalpy = materials.tables[owners[mask][0]].enthalpy
        if uses_state(capacity) and not enthalpy:
            root = antiderivative(capacity.root, materials.typical_state)
            if root is None:
                raise InputError(
                    f"{key}: cannot be integrated over s, since it mixes s with place or time "
                    "other than in sums of products; give enthalpy in its place"
                )
            enthalpy = replace(capacity, root=root)
        if enthalpy:
            found.append((enthalpy, mask))
    return found


def _stored(setting: Setting, state: StateSpace) -> list[Form]:
    """The enthalpy, less what the linear part stores."""
    enthalpies = _enthalpies(setting)
    if not enthalpies:
        return []
    form = setting.form(sample_cells(state.space, state.data_order), is_stored=True)
    for enthalpy, mask in enthalpies:
        linear = form.inside(product(form.known("capacity"), form.state()), mask)
        if "t" in enthalpy.variables:
            raise InputError(
                f"{enthalpy.key}: cannot depend on both s and t, since stored heat is kept"
            )
        form.add(difference(form.typed(enthalpy, mask), linear))
    return [form]


def _order(setting: Setting, state: StateSpace) -> int:
    """That of the rule for data, unless a lower one is exact as well."""
    given = setting.materials.given
    degrees = [polynomial_degree(g.root) + 1 for _, g, _ in given("nonlinearity")]
    degrees += [polynomial_degree(g[0].root) + 1 for _, g, _ in given("source") if uses_state(g)]
    degrees += [math.inf] * setting.materials.depends_on_state("capacity")
    degrees += [
        polynomial_degree(entry.root)
        for _, tensor, _ in given("diffusion")
        for entry in tensor.expressions
        if STATE in entry.variables
    ]
    is_affine = setting.mesh.shape.is_simplex and state.space.degree == 1
    return int(min(max(degrees), state.data_order)) if is_affine else state.data_order


def build(setting: Setting) -> Equation:
    """The equation on a mesh."""
    equation = heat.build(setting)
    state = equation.state
    assert state is not None
    materials = setting.materials
    is_carried = materials.depends_on_state("capacity") and bool(materials["wind"].pieces)
    is_quasilinear = materials.depends_on_state("diffusion") or is_carried
    nonlinearities = materials.given("nonlinearity")
    sources = [
        (with_components(g, 1)[0], mask)
        for _, g, mask in materials.given("source")
        if uses_state(g)
    ]
    forms = []
    if is_quasilinear or nonlinearities or sources:
        rule = sample_cells(state.space, _order(setting, state), gradients=is_quasilinear)
        forms.append(setting.form(rule))
        for _, nonlinearity, mask in nonlinearities:
            forms[0].add(forms[0].typed(nonlinearity, mask))
        for source, mask in sources:
            forms[0].add(product(-1, forms[0].typed(source, mask)))
        _add_diffusion(forms[0], setting)
        _add_transport(forms[0], setting)
    for entry, facets in setting.conditions.natural:
        if entry.nonlinearity:
            forms.append(setting.form(sample_facets(state.space, facets, state.data_order)))
            forms[-1].add(forms[-1].typed(entry.nonlinearity))
    return replace(equation, forms=forms + _stored(setting, state))
