"""Steady elasticity of a Saint Venant-Kirchhoff material, in plane strain if the mesh is 2D.

The state is the displacement y. With F = I + ∇y and the strain E = (Fᵀ F - I) / 2, the stress is
S = (bulk - ⅔ shear) tr(E) I + 2 shear E, and -∇ · (F S) = f on the undeformed body.
"""

from dataclasses import replace
from itertools import product as pairs

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.case.expression import Node
from spacetime.fem.assembly import stiffness_matrix
from spacetime.fem.sampling import sample_cells
from spacetime.fem.space import linear_space
from spacetime.model.data import StateSpace
from spacetime.model.equation import Equation, Scales, Setting
from spacetime.model.equations import diffusion
from spacetime.model.forms import Form, difference, product, total

Tensor = dict[tuple[int, ...], Node]


def _linear_block(setting: Setting, state: StateSpace, row: int, column: int) -> Matrix:
    """How one component of a small displacement loads another."""
    unit = np.eye(setting.mesh.dimension)
    crossed = np.outer(unit[row], unit[column])

    def moduli(points: Array, cells: Array) -> Array:
        shear = setting.materials["shear"].sample(points, cells, 0.0)[..., None, None]
        bulk = setting.materials["bulk"].sample(points, cells, 0.0)[..., None, None]
        return (bulk - 2 / 3 * shear) * crossed + shear * (unit[row, column] * unit + crossed.T)

    is_diagonal = row == column
    matrix = stiffness_matrix(
        state.space, moduli, setting.materials["reaction"].at(0.0) if is_diagonal else 0.0
    )
    return matrix + setting.conditions.robin_matrix(state, 0.0) if is_diagonal else matrix


def _stress(strain: Tensor, shear: Node, bulk: Node) -> Tensor:
    trace = total(value for (a, b), value in strain.items() if a == b)
    pressure = product(total([bulk, product(-2 / 3, shear)]), trace)
    return {
        (a, b): total([product(2, shear, value), product(float(a == b), pressure)])
        for (a, b), value in strain.items()
    }


def _add_stress(form: Form, axes: range) -> None:
    """What F S has beyond the linear stress of the given moduli."""
    entries = list(pairs(axes, repeat=2))
    slope = {(i, a): form.state(i, a) for i, a in entries}
    linear: Tensor = {(a, b): product(0.5, total([slope[a, b], slope[b, a]])) for a, b in entries}
    quadratic: Tensor = {
        (a, b): total(product(0.5, slope[k, a], slope[k, b]) for k in axes) for a, b in entries
    }
    moduli = [form.coefficient(name) for name in ("shear", "bulk")]
    changes = [difference(form.coefficient(n), form.known(n)) for n in ("shear", "bulk")]
    of_linear = _stress(linear, *moduli)
    of_quadratic = _stress(quadratic, *moduli)
    of_changes = _stress(linear, *changes)
    for i, a in entries:
        turned = (product(slope[i, k], total([of_linear[k, a], of_quadratic[k, a]])) for k in axes)
        form.add(total([of_changes[i, a], of_quadratic[i, a], *turned]), i, a)


def build(setting: Setting) -> Equation:
    """The equation on a mesh."""
    space = linear_space(setting.mesh)
    axes = range(setting.mesh.dimension)
    state = StateSpace(space, components=len(axes))
    blocks = [[_linear_block(setting, state, i, j) for j in axes] for i in axes]
    shear = setting.materials["shear"]
    laplacian = stiffness_matrix(space, shear.at(0.0))
    equation = diffusion.steady_system(setting, state, sp.bmat(blocks, "csr"), laplacian)
    is_uniform = shear.is_uniform and setting.materials["bulk"].is_uniform
    order = 1 if is_uniform and setting.mesh.shape.is_simplex else state.data_order
    form = setting.form(sample_cells(space, order, gradients=True))
    _add_stress(form, axes)
    return replace(equation, forms=[form], scales=Scales(diffusion=shear.range(setting.times).mean))
