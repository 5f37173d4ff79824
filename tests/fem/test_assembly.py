"""Our matrices against those of scikit-fem's own assembler, on distorted cells."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

from spacetime.fem import assembly
from spacetime.fem.space import linear_space, quadratic_space
from spacetime.mesh.mesh import Mesh
from spacetime.mesh.shapes import SHAPES

MESHES = {
    "line": skfem.MeshLine1,
    "triangle": skfem.MeshTri1,
    "quad": skfem.MeshQuad1,
    "tetra": skfem.MeshTet1,
    "hexahedron": skfem.MeshHex1,
}


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", MESHES)
def test_matrices(name, degree):
    theirs = MESHES[name]().refined(1)
    theirs = type(theirs)(
        theirs.p + np.random.default_rng(0).uniform(-0.03, 0.03, theirs.p.shape), theirs.t
    )
    mesh = Mesh(SHAPES[name], theirs.p.T.copy(), theirs.t.T.copy())
    space = (linear_space if degree == 1 else quadratic_space)(mesh)
    element = mesh.shape.elements[degree - 1]
    cells, facets = (kind(theirs, element, intorder=7) for kind in (skfem.Basis, skfem.FacetBasis))
    same = np.linalg.norm(space.points[:, None] - cells.doflocs.T, axis=2).argmin(axis=1)

    def density(points, cells):
        return 1 + points[..., 0]

    pairs = [
        (assembly.mass_matrix(space, density), lambda u, v, w: (1 + w.x[0]) * u * v, cells),
        (
            assembly.stiffness_matrix(space, density),
            lambda u, v, w: (1 + w.x[0]) * dot(grad(u), grad(v)),
            cells,
        ),
        (
            assembly.derivative_matrix(space, space, lambda x, cells: x),
            lambda u, v, w: dot(w.x, grad(u)) * v,
            cells,
        ),
        (
            assembly.facet_mass_matrix(space, mesh.boundary, density),
            lambda u, v, w: (1 + w.x[0]) * u * v,
            facets,
        ),
    ]
    for ours, form, basis in pairs:
        expected = skfem.BilinearForm(form).assemble(basis)[same][:, same]
        assert abs(ours - expected).max() < 2e-3 * abs(expected).max()
