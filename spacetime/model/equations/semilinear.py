"""The heat equation with a term g(y, x, t) added to its left side."""

from dataclasses import replace

from spacetime.fem.sampling import sample_cells
from spacetime.model.equation import Equation, Setting
from spacetime.model.equations import heat


def build(setting: Setting) -> Equation:
    """The equation on a mesh."""
    equation = heat.build(setting)
    state = equation.state
    assert state is not None
    form = setting.form(sample_cells(state.space, state.data_order))
    for _, nonlinearity, mask in setting.materials.given("nonlinearity"):
        form.add(form.typed(nonlinearity, mask))
    return replace(equation, forms=[form])
