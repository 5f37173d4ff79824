"""Sensors and stored data beside the boundary: a curved wall reaches them, a flat one does not."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import solve
from scipy.spatial import Delaunay

import spacetime
from spacetime.fem.locate import sampling_up_to_wall
from spacetime.fem.space import linear_space
from spacetime.mesh.mesh import box_mesh
from spacetime.model.build import build_model


def ring(edges, outer=1.0):
    """Writes a mesh of the ring between the radii 0.5 and ``outer``, and returns its name."""
    angles = 2 * np.pi * np.arange(edges) / edges
    circle = np.c_[np.cos(angles), np.sin(angles)]
    points = np.concatenate([radius * circle for radius in (0.5, 0.75, outer)])
    cells = Delaunay(points).simplices
    name = f"ring-{edges}-{outer}.vtu"
    in_space = np.c_[points, np.zeros(len(points))]
    meshio.write_points_cells(name, in_space, [("triangle", cells[cells.max(axis=1) >= edges])])
    return name


def case(mesh, equation="heat", **objective):
    return {
        "problem": {"equation": equation},
        "mesh": mesh,
        "boundary": [{"on": "all", "dirichlet": 0}],
        "objective": {"beta": 1e-2, **objective},
    }


def term(tables):
    return build_model(spacetime.load_case(tables), None).terms[0]


@pytest.mark.parametrize("refine", [0, 2])
def test_a_sensor_on_the_arc_moves_to_its_chord(refine, caplog):
    angle = np.pi / 16
    Path("s.csv").write_text(f"Reading,x,y,T\n1,{np.cos(angle)},{np.sin(angle)},7")
    tables = case({"file": ring(16), "refine": refine}, sensors="s.csv", column="T")
    model = build_model(spacetime.load_case(tables), None)
    assert model.terms[0].values.tolist() == [7]
    assert f"by up to {1 - np.cos(angle):.3g}" in caplog.text
    Path("s.csv").write_text("x,y,T\n1.1,0.1,7")
    with pytest.raises(spacetime.InputError, match="row 2: the sensor lies outside"):
        term(tables)


def test_points_of_a_cylinder_are_found_and_those_past_its_lid_are_not():
    mesh = box_mesh([2, 6, 2], [1, 0, 0], [2, np.pi / 2, 1])
    radius, angle, _ = mesh.points.T.copy()
    mesh.points[:, :2] = np.c_[radius * np.cos(angle), radius * np.sin(angle)]
    direction = np.array([np.cos(np.pi / 24), np.sin(np.pi / 24)])
    points = np.array([[*2 * direction, 0.3], [*1.5 * direction, 1.01], [*2.1 * direction, 0.3]])
    space = linear_space(mesh)
    matrix, is_found, _ = sampling_up_to_wall(space, points)
    assert is_found.tolist() == [True, False, False]
    np.testing.assert_allclose((matrix @ space.points)[0], [*2 * direction[0] * direction, 0.3])


@pytest.mark.parametrize("equation", ["heat", "convection-diffusion"])
@pytest.mark.parametrize(("stored", "used"), [(12, 31), (31, 12)])
def test_two_meshes_of_one_curved_domain(stored, used, equation):
    first = case({"file": ring(stored)}, equation, target="2")
    if equation != "heat":
        first["problem"]["wind"] = [1, 0]
    solve(first, "first.h5")
    data = {"file": "first.h5", "field": "target"}
    target = term(case({"file": ring(used), "refine": 1}, target=data)).target
    np.testing.assert_allclose(target(np.ones(1)), 2)
    with pytest.raises(spacetime.InputError, match="does not cover"):
        term(case({"file": ring(used, 1.1)}, target=data))


def test_stored_data_are_not_extrapolated_past_a_flat_wall():
    solve(case({"cells": [2, 2]}, target="x"), "first.h5")
    with pytest.raises(spacetime.InputError, match="does not cover"):
        term(case({"cells": [4, 4], "upper": [1.01, 1]}, target={"file": "first.h5"}))
