"""The second derivative of the designs' total variations at one point."""

from collections.abc import Callable

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import unpack
from spacetime.kkt.control_inverse import held_solver
from spacetime.kkt.control_space import ControlSpace, Part
from spacetime.model.variation import TotalVariation

_FLOOR = 1e-2  # of the extent: the share of the H1 metric that makes the inverse exist

# The flux of each own row of each control with a total variation, by the control's name.
Fluxes = dict[tuple[str | None, int], Array]


def _rows(controls: ControlSpace, u: Array) -> list[tuple[Part, TotalVariation, int, Array]]:
    return [
        (part, part.control.variation, row, design)
        for part in controls.parts
        if part.control.variation
        for row, design in enumerate(part.by_row(u))
    ]


def exact_fluxes(controls: ControlSpace, u: Array) -> Fluxes:
    """Those that make the second derivative exact."""
    return {(p.control.name, row): tv.flux(design) for p, tv, row, design in _rows(controls, u)}


def next_fluxes(controls: ControlSpace, u: Array, step: Array, fluxes: Fluxes) -> Fluxes:
    """Those after a Newton step from u."""
    moved = {}
    for part, variation, row, design in _rows(controls, u):
        key = part.control.name, row
        moved[key] = variation.next_flux(design, part.by_row(step)[row], fluxes.get(key))
    return moved


class VariationCurvature:
    """A sparse matrix for each row of each control with a total variation."""

    def __init__(self, controls: ControlSpace, u: Array, fluxes: Fluxes) -> None:
        self.matrices: dict[Part, list[Matrix]] = {part: [] for part in controls.with_variation}
        for part, variation, row, design in _rows(controls, u):
            flux = fluxes.get((part.control.name, row))
            self.matrices[part].append(part.prices[row] * variation.hessian(design, flux))

    def times(self, du: Array) -> Array:
        """Its product with a vector of the control space."""
        image = np.zeros_like(du)
        for part, matrices in self.matrices.items():
            rows = [A @ row for A, row in zip(matrices, part.by_row(du), strict=True)]
            part.view(image)[...] = part.pack(np.array(rows))
        return image

    def inverse(self, part: Part, shift: Array | None) -> Callable[[Array], Array]:
        """A preconditioner for one control, with D as ``[row, dof]``."""
        control = part.control
        assert control.variation is not None
        shift = np.zeros((len(part.rows), control.size)) if shift is None else shift
        floor = _FLOOR * control.variation.extent * control.mass
        solvers = [
            held_solver(matrix + price * floor, diagonal)
            for matrix, price, diagonal in zip(self.matrices[part], part.prices, shift, strict=True)
        ]

        def solve(b: Array) -> Array:
            rows = zip(solvers, unpack(b, len(solvers)), strict=True)
            return part.pack(np.array([solver(row) for solver, row in rows]))

        return solve
