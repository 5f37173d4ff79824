"""The mesh that a case asks for. Its size is known before it is built."""

import math
from dataclasses import dataclass
from functools import cached_property

from spacetime.case.schema import MeshTable
from spacetime.mesh.mesh import Mesh, box_mesh
from spacetime.mesh.refinement import refined
from spacetime.mesh.shapes import BOX_SHAPES, Shape


@dataclass(frozen=True)
class Domain:
    table: MeshTable

    @cached_property
    def _from_file(self) -> Mesh:
        from spacetime.mesh.files import read_mesh  # meshio is slow to import

        assert self.table.file is not None
        return read_mesh(self.table.file)

    @property
    def box_cells(self) -> list[int]:
        return [count << self.table.refine for count in self.table.cells or ()]

    @property
    def shape(self) -> Shape:
        return self._from_file.shape if self.table.file else BOX_SHAPES[len(self.box_cells)]

    @property
    def counts(self) -> tuple[int, int]:
        """Cells and vertices; for a refined file the vertices are an estimate."""
        if not self.table.file:
            return math.prod(self.box_cells), math.prod(n + 1 for n in self.box_cells)
        mesh, dimension = self._from_file, self.shape.dimension
        cells = len(mesh.cells) << dimension * self.table.refine
        inner = len(mesh.cells) // (math.factorial(dimension) if self.shape.is_simplex else 1)
        outer = max(len(mesh.points) - inner, 0)
        refine = self.table.refine
        return cells, (inner << dimension * refine) + (outer << (dimension - 1) * refine)

    def build(self) -> Mesh:
        if not self.table.file:
            return box_mesh(self.box_cells, *self.table.corners)
        mesh = self._from_file
        for _ in range(self.table.refine):
            mesh = refined(mesh)
        return mesh
