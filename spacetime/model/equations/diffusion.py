"""The parts that the equations share: inertia, diffusion, reaction, Robin terms and sources."""

from collections.abc import Callable

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.backends.interface import Coarsening
from spacetime.fem.assembly import mass_matrix, stiffness_matrix
from spacetime.model.data import Load, StateSpace
from spacetime.model.equation import Scales, Setting, decoupled, remembered, submatrix


def scales(setting: Setting) -> Scales:
    """The typical values of the coefficients."""
    materials = setting.materials
    return Scales(
        capacity=materials["capacity"].range(setting.times).mean,
        diffusion=materials["diffusion"].range(setting.times).mean,
        growth=max(0.0, -materials["reaction"].range(setting.times).lowest),
    )


def inertia(setting: Setting, state: StateSpace, mass: Matrix) -> Callable[[float], Matrix]:
    """The mass matrix weighted by the capacity. With capacity 1 it is ``mass`` itself."""
    capacity = setting.materials["capacity"]

    def assemble(t: float) -> Matrix:
        value = capacity.at(t)
        if callable(value):
            return state.square(mass_matrix(state.space, value))
        return mass if value == 1 else value * mass

    return remembered(assemble, setting.varies and "t" in capacity.variables)


def diffusion_operator(setting: Setting, state: StateSpace) -> Callable[[float], Matrix]:
    """Diffusion, reaction and Robin terms on the scalar space, as a function of time."""
    materials = setting.materials

    def assemble(t: float) -> Matrix:
        diffusion = materials["diffusion"].at(t)
        matrix = stiffness_matrix(state.space, diffusion, materials["reaction"].at(t))
        robin = setting.conditions.robin_matrix(state, t)
        return matrix + robin if robin.nnz else matrix

    return remembered(assemble, setting.varies)


def loads(setting: Setting, state: StateSpace, mass: Matrix) -> list[Load]:
    """The loads of the natural boundary conditions and of each material's source."""
    sources = [
        state.cell_load(given, key, setting.grid, mask, mass)
        for key, given, mask in setting.materials.given("source")
    ]
    return setting.conditions.natural_loads(state) + [load for load in sources if load]


def nodal_coarsening(
    state: StateSpace, laplacian: Matrix, nodes: Array, imposed: Array
) -> Coarsening:
    """What multigrid needs for one continuous component on its free nodes."""
    return Coarsening(
        decoupled(submatrix(laplacian, nodes), np.isin(nodes, imposed)),
        points=state.space.points[nodes],
        component=np.zeros(len(nodes), int),
    )
