"""The keys mesh.scale and mesh.simplices."""

import math

import meshio
import numpy as np
import pytest
from helpers import solve

import spacetime
from spacetime.case.schema import MeshTable
from spacetime.fem.quadrature import cell_volumes
from spacetime.mesh.domain import Domain
from spacetime.mesh.mesh import box_mesh
from spacetime.mesh.shapes import vtk_cells


def domain(simplices=False, **keys):
    return Domain(MeshTable.model_validate(keys).model_copy(update={"simplices": simplices}))


def write_shuffled_box(cells):
    """The unit box with its nodes in a random order, and groups 1 (x < 0.5) and 2 (x = 0.5)."""
    box = box_mesh(cells, [0] * len(cells), [1] * len(cells))
    numbers = np.random.default_rng(0).permutation(len(box.points))
    inner = box.interior[0].vertices
    wall = inner[(box.points[inner, 0] == 0.5).all(axis=1)]
    blocks = [
        vtk_cells(box.shape, 1, numbers[box.cells]),
        vtk_cells(box.shape.facet, 1, numbers[wall]),
    ]
    tags = [(box.points[box.cells, 0].mean(axis=1) < 0.5).astype(int), np.full(len(wall), 2)]
    points = box.points[np.argsort(numbers)]
    meshio.write("m.vtu", meshio.Mesh(points, blocks, cell_data={"tags": tags}))


@pytest.mark.parametrize(
    ("cells", "shape", "count", "sides"),
    [([3], "line", 6, 2), ([3, 2], "triangle", 48, 20), ([3, 2, 1], "tetra", 288, 176)],
)
def test_box_of_simplices(cells, shape, count, sides):
    box = domain(cells=cells, upper=[2] * len(cells), simplices=True, refine=1, scale=1e-3)
    mesh = box.build()
    assert box.shape.name == mesh.shape.name == shape
    assert box.counts == (count, len(mesh.points))
    assert len(mesh.boundary) == sides  # a face that its two cells cut differently would add four
    assert cell_volumes(mesh) == pytest.approx(
        [2e-3 ** len(cells) / count] * count, rel=1e-12, abs=0
    )


def test_scale_moves_both_corners_of_a_box():
    points = domain(cells=[2, 2], lower=[-1, 2], upper=[3, 4], scale=0.5).build().points
    assert points.min(axis=0).tolist() == [-0.5, 1]
    assert points.max(axis=0).tolist() == [1.5, 2]


@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize(("cells", "sides", "wall"), [([4, 3], 14, 3), ([4, 3, 2], 104, 12)])
def test_file_is_split_and_scaled_with_its_groups(cells, sides, wall, refine):
    write_shuffled_box(cells)
    dimension = len(cells)
    file = domain(file="m.vtu", simplices=True, scale=2, refine=refine)
    mesh = file.build()
    assert file.shape is mesh.shape
    assert file.counts[0] == len(mesh.cells)
    assert len(mesh.cells) == math.factorial(dimension) * math.prod(cells) << dimension * refine
    assert len(mesh.boundary) == sides << (dimension - 1) * refine
    assert cell_volumes(mesh).sum() == pytest.approx(2**dimension)
    is_left = mesh.points[mesh.cells, 0].mean(axis=1) < 1
    assert sorted(mesh.cell_groups["1"]) == np.flatnonzero(is_left).tolist()
    on_wall = mesh.selectable[mesh.facet_group_mask("2")]
    assert len(on_wall) == wall << (dimension - 1) * refine
    assert (mesh.points[on_wall.vertices, 0] == 1).all()


def test_cell_that_is_not_convex_is_not_split():
    dart = [[1, 0, 0], [0.45, 0.45, 0], [0, 1, 0], [0, 0, 0]]
    meshio.write("m.vtu", meshio.Mesh(dart, [("quad", [[0, 1, 2, 3]])]))
    with pytest.raises(spacetime.InputError, match=r"mesh\.simplices: the cell at .* not convex"):
        domain(file="m.vtu", simplices=True).build()


def test_case_in_millimetres_gives_the_answer_in_metres():
    def objective(**mesh):
        case = {
            "problem": {"equation": "heat"},
            "mesh": {"cells": [4, 4], "simplices": True} | mesh,
            "boundary": [{"on": "x < 0.1", "dirichlet": 0}],
            "objective": {"beta": 1e-3, "target": "x + y"},
            "solver": {"rtol": 1e-10},
        }
        return solve(case).objective

    assert objective(upper=[1000, 1000], scale=1e-3) == pytest.approx(objective(), rel=1e-8)
