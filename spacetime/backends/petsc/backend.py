"""The PETSc backend."""

import logging
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.backends.interface import Coarsening, CoarseSpace
from spacetime.backends.petsc.cycle import PetscCycle
from spacetime.backends.petsc.library import (
    PREFIXES,
    Objects,
    PETSc,
    communicator,
    parse_options,
    using_options,
)
from spacetime.backends.petsc.products import (
    DenseArguments,
    PetscChebyshev,
    PetscProduct,
    PetscSteps,
)
from spacetime.kernels.steps import StepMatrices
from spacetime.mesh.mesh import box_mesh
from spacetime.mesh.shapes import BOX_SHAPES
from spacetime.parallel.layout import Layout

log = logging.getLogger(__name__)
_GRID_NODES = 1000  # of the finest background grid for smooth modes
_TRIAL_SIZE = 200  # large enough for a multigrid with a coarse level
_DEFAULTS = {"pc_type": "gamg", "pc_gamg_threshold": 0.0, "mg_levels_ksp_max_it": 2}
_SYMMETRIC = {"mg_levels_pc_type": "sor"}
_DISCONTINUOUS = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
}


def _hat_functions(points: Array, cells: int) -> Matrix:
    """The Q1 functions of a grid over the bounding box of the points, at the points."""
    low = points.min(axis=0)
    extent = np.ptp(points, axis=0)
    dimension = points.shape[1]
    places = (points - low) / np.where(extent > 0, extent, 1) * cells
    corner = np.minimum(places.astype(int), cells - 1)
    values = BOX_SHAPES[dimension].basis(1, places - corner)[0]
    grid = box_mesh([cells] * dimension, np.zeros(dimension), np.ones(dimension))
    nodes = grid.cells[corner @ cells ** np.arange(dimension)]
    indptr = nodes.shape[1] * np.arange(len(points) + 1)
    return sp.csr_matrix((values.ravel(), nodes.ravel(), indptr), (len(points), len(grid.points)))


class PetscBackend:
    """Products and preconditioners on PETSc matrices, tuned by a string of PETSc options."""

    name = "petsc"
    has_single_precision = False
    most_factors = 0

    def __init__(self, coarsening: Coarsening, options: str) -> None:
        self._coarsening = coarsening
        self._options = parse_options(options)
        self._objects = Objects()
        self._arguments: dict[tuple[int, int], DenseArguments] = {}
        self._unused = set(self._options)
        if self._options:  # a trial on this rank alone shows a mistake before others wait for it
            trial = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (_TRIAL_SIZE, _TRIAL_SIZE), "csr")
            for prefix in PREFIXES:
                self._pc(prefix, _DEFAULTS, Layout(_TRIAL_SIZE), True, trial)
            self._unused = set(self._options)

    def _argument(self, layout: Layout) -> DenseArguments:
        """All ranks must make this together, so the key must not depend on a rank's own count."""
        key = layout.size, hash(b"" if layout.owners is None else layout.owners.tobytes())
        if key not in self._arguments:
            self._arguments[key] = DenseArguments(self._objects, layout)
        return self._arguments[key]

    def product(
        self, matrix: Matrix, dtype: np.dtype, rows: Layout, columns: Layout
    ) -> PetscProduct:
        """The product with a matrix whose rows and columns are divided as given."""
        return PetscProduct(
            self._objects, self._objects.matrix(matrix, rows, columns), self._argument(columns)
        )

    def transposed_product(
        self, matrix: Matrix, dtype: np.dtype, rows: Layout, columns: Layout
    ) -> PetscProduct:
        """The product with the transpose; the layouts are those of ``matrix`` itself."""
        transposed = self._objects.matrix(matrix, rows, columns).transpose(PETSc.Mat())
        return PetscProduct(self._objects, self._objects.keep(transposed), self._argument(rows))

    def stepping(self, matrices: StepMatrices, dtype: np.dtype, layout: Layout) -> PetscSteps:
        """The product with a step operator."""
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
        """A multigrid cycle for a step operator on the free dofs, without a flow's pressure."""
        is_continuous = matrices.symmetric and self._coarsening.block == 1
        defaults = _DEFAULTS | (_SYMMETRIC if is_continuous else _DISCONTINUOUS)
        return PetscCycle(
            self._objects,
            matrices,
            layout,
            partial(self._pc, "state_", defaults, layout, matrices.symmetric),
        )

    def pressure_cycle(self, matrices: StepMatrices, dtype: np.dtype, layout: Layout) -> PetscCycle:
        """A multigrid cycle for a symmetric operator on a flow's pressure."""
        return PetscCycle(
            self._objects,
            matrices,
            layout,
            partial(self._pc, "pressure_", _DEFAULTS | _SYMMETRIC, layout, True),
        )

    def mass_solver(
        self, matrix: Matrix, dtype: np.dtype, accuracy: float, layout: Layout
    ) -> PetscChebyshev:
        """A fixed symmetric approximation, within ``accuracy``, to a mass matrix inverse."""
        return PetscChebyshev(self.product(matrix, dtype, layout, layout), matrix, accuracy, layout)

    def coarse_spaces(self, mass: Matrix, layout: Layout) -> list[CoarseSpace]:
        """Two Q1 grids behind the mesh, coarser first, or none without coordinates.

        PETSc's own levels would depend on the user's options.
        """
        points = self._coarsening.points
        if points is None or not len(points):
            return []
        component = self._coarsening.component
        if component is None:
            component = np.zeros(len(points), int)
        components = int(component.max()) + 1
        nodes_per_side = (_GRID_NODES / components) ** (1 / points.shape[1])
        finest = int(round(nodes_per_side, 9)) - 1  # a whole root may come out just below itself
        laplacian = self._coarsening.laplacian
        spaces = []
        for cells in (max(finest // 3, 2), finest):
            hats = _hat_functions(points, cells)
            columns = hats.indices * components + np.repeat(component, np.diff(hats.indptr))
            shape = (len(points), hats.shape[1] * components)
            P = sp.csr_matrix((hats.data, columns, hats.indptr), shape)
            own = layout.rows(P)
            L, M = (
                sp.csr_matrix(layout.sum((own.T @ (layout.rows(A) @ P)).toarray()))
                for A in (laplacian, mass)
            )
            spaces.append(CoarseSpace(L, M, [own]))
        return spaces

    def close(self) -> None:
        """Warn of options that had no effect, and destroy all PETSc objects."""
        for name in sorted(self._unused):
            log.warning("solver.petsc_options: PETSc did not use -%s", name)
        self._objects.destroy()
