"""The Navier-Stokes equations: those of Stokes with capacity · (y · ∇) y added."""

from dataclasses import replace

from spacetime.fem.sampling import sample_cells
from spacetime.model.equation import Equation, Setting
from spacetime.model.equations import stokes
from spacetime.model.forms import product, total


def build(setting: Setting) -> Equation:
    """The equation on a mesh."""
    equation = stokes.build(setting)
    assert equation.space is not None
    form = setting.form(sample_cells(equation.space, 6, gradients=True))
    axes = range(equation.components)
    for i in axes:
        carried = total(product(form.state(j), form.state(i, j)) for j in axes)
        form.add(product(form.coefficient("capacity"), carried), i)
    return replace(equation, forms=[form])
