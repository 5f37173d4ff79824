"""The PETSc backend."""

import logging
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.backends.interface import CoarseSpace
from spacetime.backends.petsc.cycle import PetscCycle
from spacetime.backends.petsc.library import (
    PREFIXES,
    Objects,
    PETSc,
    communicator,
    parse_options,
    using_options,
)
from spacetime.backends.petsc.products import PetscChebyshev, PetscProduct, PetscSteps
from spacetime.discretization.equation import Equation, repeated
from spacetime.kernels.lanes import LANES
from spacetime.kernels.steps import StepMatrices
from spacetime.mesh.mesh import box_mesh
from spacetime.mesh.shapes import BOX_SHAPES
from spacetime.parallel.layout import Layout

log = logging.getLogger(__name__)
_GRID_NODES = 1000  # of the finest background grid for smooth modes
_DEFAULTS = {"pc_type": "gamg", "pc_gamg_threshold": 0.0, "mg_levels_ksp_max_it": 2}
_SYMMETRIC = {"mg_levels_pc_type": "sor"}
_DISCONTINUOUS = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
}


def _hat_functions(points: Array, low: Array, high: Array, cells: int) -> Matrix:
    """The Q1 functions of a grid over a box, at the points."""
    dimension = points.shape[1]
    places = (points - low) / (high - low) * cells
    corner = np.minimum(places.astype(int), cells - 1)
    values = BOX_SHAPES[dimension].basis(1, places - corner)[0]
    grid = box_mesh([cells] * dimension, low, high)
    nodes = grid.cells[corner @ cells ** np.arange(dimension)]
    indptr = nodes.shape[1] * np.arange(len(points) + 1)
    return sp.csr_matrix((values.ravel(), nodes.ravel(), indptr), (len(points), len(grid.points)))


class PetscBackend:
    name = "petsc"
    has_single_precision = False

    def __init__(self, equation: Equation, options: str) -> None:
        self._equation, self._options = equation, parse_options(options)
        self._objects = Objects()
        self._lanes: dict[tuple[int, int], tuple[Any, Array]] = {}
        self._unused = set(self._options)
        if self._options:  # a trial on this rank alone shows a mistake before others wait for it
            trial = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (200, 200), "csr")
            for prefix in PREFIXES:
                self._pc(prefix, _DEFAULTS, Layout(200), True, trial)
            self._unused = set(self._options)

    def _argument(self, layout: Layout) -> tuple[Any, Array]:
        """All ranks must make this together, so the key must not depend on a rank's own count."""
        key = layout.size, hash(b"" if layout.owners is None else layout.owners.tobytes())
        if key not in self._lanes:
            self._lanes[key] = self._objects.lanes(layout, LANES)
        return self._lanes[key]

    def product(
        self, matrix: Matrix, dtype: np.dtype, rows: Layout, columns: Layout
    ) -> PetscProduct:
        return PetscProduct(
            self._objects, self._objects.matrix(matrix, rows, columns), self._argument(columns)
        )

    def transposed_product(
        self, matrix: Matrix, dtype: np.dtype, rows: Layout, columns: Layout
    ) -> PetscProduct:
        transposed = self._objects.matrix(matrix, rows, columns).transpose(PETSc.Mat())
        return PetscProduct(self._objects, self._objects.keep(transposed), self._argument(rows))

    def stepping(self, matrices: StepMatrices, dtype: np.dtype, layout: Layout) -> PetscSteps:
        return PetscSteps(self._objects, matrices, layout, self._argument(layout))

    def _pc(
        self, prefix: str, defaults: dict[str, Any], layout: Layout, symmetric: bool, matrix: Matrix
    ) -> Any:
        mat = self._objects.matrix(matrix, layout, layout)
        mat.setOption(PETSc.Mat.Option.SPD, symmetric)
        pc = self._objects.keep(PETSc.PC().create(communicator(layout)))
        pc.setOptionsPrefix(prefix)
        pc.setOperators(mat)
        with using_options(
            {prefix + name: value for name, value in defaults.items()}, self._options
        ):
            pc.setFromOptions()
            pc.setUp()
            pc.apply(*map(self._objects.keep, mat.createVecs()))  # some parts are set up only now
            self._unused -= {name for name in self._unused if PETSc.Options().used(name)}
        return pc

    def state_cycle(self, matrices: StepMatrices, dtype: np.dtype, layout: Layout) -> PetscCycle:
        is_continuous = matrices.symmetric and self._equation.coarsening.block == 1
        defaults = _DEFAULTS | (_SYMMETRIC if is_continuous else _DISCONTINUOUS)
        return PetscCycle(
            self._objects,
            matrices,
            layout,
            partial(self._pc, "state_", defaults, layout, matrices.symmetric),
        )

    def pressure_cycle(self, matrices: StepMatrices, dtype: np.dtype, layout: Layout) -> PetscCycle:
        return PetscCycle(
            self._objects,
            matrices,
            layout,
            partial(self._pc, "pressure_", _DEFAULTS | _SYMMETRIC, layout, True),
        )

    def mass_solver(
        self, matrix: Matrix, dtype: np.dtype, accuracy: float, layout: Layout
    ) -> PetscChebyshev:
        return PetscChebyshev(self.product(matrix, dtype, layout, layout), matrix, accuracy, layout)

    def coarse_spaces(self, mass: Matrix, layout: Layout) -> list[CoarseSpace]:
        """PETSc's own levels depend on the user's options, so these are grids behind the mesh."""
        equation, space = self._equation, self._equation.space
        if space is None:
            return []
        low, high, dimension = space.points.min(0), space.points.max(0), space.mesh.dimension
        finest = int((_GRID_NODES / equation.components) ** (1 / dimension) + 1e-9) - 1
        laplacian, spaces = equation.coarsening.laplacian, []
        for cells in (max(finest // 3, 2), finest):
            hats = repeated(_hat_functions(space.points, low, high, cells), equation.components)
            P = hats[equation.free[: layout.size]]
            own = layout.rows(P)
            L, M = (
                sp.csr_matrix(layout.sum((own.T @ (layout.rows(A) @ P)).toarray()))
                for A in (laplacian, mass)
            )
            spaces.append(CoarseSpace(L, M, [own]))
        return spaces

    def close(self) -> None:
        for name in sorted(self._unused):
            log.warning("solver.petsc_options: PETSc did not use -%s", name)
        self._objects.destroy()
