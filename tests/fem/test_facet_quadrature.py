"""The gradients of the basis on facets."""

from dataclasses import replace

import numpy as np
import pytest

from spacetime.fem.quadrature import facet_blocks
from spacetime.fem.space import linear_space, quadratic_space
from spacetime.mesh.mesh import box_mesh
from spacetime.mesh.splitting import split_into_simplices


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_gradients_are_exact_for_a_polynomial_on_distorted_cells(dimension, simplices, degree):
    mesh = box_mesh([2] * dimension, [0] * dimension, [1] * dimension)
    shift = np.random.default_rng(0).uniform(-0.08, 0.08, mesh.points.shape)
    mesh = replace(mesh, points=mesh.points + shift)
    if simplices:
        mesh = split_into_simplices(mesh)
    space = linear_space(mesh) if degree == 1 else quadratic_space(mesh)
    direction = np.array([1.0, -2.0, 3.0])[:dimension]
    function = (space.points @ direction) ** degree
    for facets in (mesh.boundary, *mesh.interior):
        (block,) = facet_blocks(space, facets, 3)
        exact = degree * (block.points @ direction)[..., None] ** (degree - 1) * direction
        gradient = np.einsum("fqna,fn->fqa", block.gradients, function[block.dofs])
        slope = np.einsum("fqn,fn->fq", block.slopes, function[block.dofs])
        assert gradient == pytest.approx(exact, abs=1e-11)
        assert slope == pytest.approx((exact * block.normals).sum(axis=-1), abs=1e-11)
