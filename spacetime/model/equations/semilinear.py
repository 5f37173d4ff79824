"""The heat equation with terms that depend on the state: a reaction g(y), a flux h(y) through
the boundary such as radiation, and the diffusion itself.
"""

from dataclasses import replace
from itertools import product as pairs

from spacetime.case.derivative import polynomial_degree
from spacetime.case.expression import STATE
from spacetime.fem.sampling import sample_cells, sample_facets
from spacetime.model.data import StateSpace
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


def _order(setting: Setting, state: StateSpace) -> int:
    """That of the rule for data, unless a lower one is exact as well."""
    given = setting.materials.given
    degrees = [polynomial_degree(g.root) + 1 for _, g, _ in given("nonlinearity")]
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
    is_quasilinear = setting.materials.depends_on_state("diffusion")
    nonlinearities = setting.materials.given("nonlinearity")
    forms = []
    if is_quasilinear or nonlinearities:
        rule = sample_cells(state.space, _order(setting, state), gradients=is_quasilinear)
        forms.append(setting.form(rule))
        for _, nonlinearity, mask in nonlinearities:
            forms[0].add(forms[0].typed(nonlinearity, mask))
        _add_diffusion(forms[0], setting)
    for entry, facets in setting.conditions.natural:
        if entry.nonlinearity:
            forms.append(setting.form(sample_facets(state.space, facets, state.data_order)))
            forms[-1].add(forms[-1].typed(entry.nonlinearity))
    return replace(equation, forms=forms)
