"""Burgers' equation: the heat equation with capacity · y ∂y/∂x added to its left side."""

from dataclasses import replace

from spacetime.fem.sampling import sample_cells
from spacetime.model.equation import Equation, Setting
from spacetime.model.equations import heat
from spacetime.model.forms import product


def build(setting: Setting) -> Equation:
    """The equation on a mesh."""
    equation = heat.build(setting)
    assert equation.space is not None
    form = setting.form(sample_cells(equation.space, 3 * equation.space.degree, gradients=True))
    form.add(product(form.coefficient("capacity"), form.state(), form.state(axis=0)))
    return replace(equation, forms=[form])
