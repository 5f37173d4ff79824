"""Meshes whose cells do not fit together."""

from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import command

from spacetime import InputError
from spacetime.mesh.conformity import check_conformity
from spacetime.mesh.files import read_mesh
from spacetime.mesh.mesh import Mesh, box_mesh
from spacetime.mesh.shapes import vtk_order
from spacetime.mesh.splitting import split_into_simplices

NAME = Path("m.msh")
pytestmark = pytest.mark.parametrize("simplices", [False, True])


def cube(dimension, cells, simplices, shift=0.0, size=1.0):
    lower = np.zeros(dimension) + np.r_[shift, np.zeros(dimension)][:dimension]
    mesh = box_mesh([cells] * dimension, lower, lower + size)
    return split_into_simplices(mesh) if simplices else mesh


def both(one, other, weld=False):
    points = np.r_[one.points, other.points]
    cells = np.r_[one.cells, other.cells + len(one.points)]
    if weld:
        points, numbers = np.unique(points, axis=0, return_inverse=True)
        cells = numbers.ravel()[cells]
    return Mesh(one.shape, points, cells)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_graded_thin_and_turned_mesh_passes_in_silence(caplog, dimension, simplices):
    mesh = cube(dimension, 6, simplices)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dimension, dimension)))[0]
    points = (mesh.points**4 * [1, 1e-3, 1][:dimension]) @ turn + 100
    check_conformity(replace(mesh, points=points), NAME)
    assert caplog.text == ""


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("cells", "shift", "weld", "notice"),
    [
        (2, 1.25, False, "2 separate pieces, whose nearest nodes are at a distance of 0.25"),
        (2, 1, False, "2 separate pieces, at a distance of 0;"),
        (2, 1 - 1e-7, False, "coincident nodes"),
        (4, 1, True, "hanging nodes"),
        (2, [1, 1], True, "meet only at nodes or along edges"),
    ],
)
def test_seam_gets_a_notice(caplog, dimension, simplices, cells, shift, weld, notice):
    mesh = both(cube(dimension, 2, simplices), cube(dimension, cells, simplices, shift), weld)
    check_conformity(mesh, NAME)
    assert notice in caplog.text


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(("shift", "size"), [(0, 1), (0.75, 1), (0.9, 1), ([0.41] * 3, 0.05)])
def test_overlap_is_refused(dimension, simplices, shift, size):
    mesh = both(cube(dimension, 4, simplices), cube(dimension, 4, simplices, shift, size))
    with pytest.raises(InputError, match=r"overlap.*2 pieces"):
        check_conformity(mesh, NAME)


def test_inner_cells_folded_over_each_other_are_refused(simplices):
    mesh = cube(2, 8, simplices)
    mesh.points[40] += 0.4
    with pytest.raises(InputError, match="overlap"):
        check_conformity(mesh, NAME)


def test_cells_with_nodes_of_their_own(caplog, simplices):
    mesh = read_mesh(Path(__file__).parent / "files" / "exploded.vtu")
    check_conformity(split_into_simplices(mesh) if simplices else mesh, NAME)
    assert "16 separate pieces, at a distance of 0; 60 coincident nodes" in caplog.text


@pytest.mark.mpi
def test_ranks_that_divide_the_search_find_all_seams(simplices):
    mesh = both(cube(2, 40, simplices), cube(2, 40, simplices, shift=1))
    cells = (
        ("triangle", mesh.cells) if simplices else ("quad", mesh.cells[:, vtk_order(mesh.shape, 1)])
    )
    meshio.write("m.vtu", meshio.Mesh(np.pad(mesh.points, [(0, 0), (0, 1)]), [cells]))
    Path("c.toml").write_text(
        '[problem]\nequation = "heat"\n[mesh]\nfile = "m.vtu"\n[time]\nend = 1\nsteps = 2\n'
        "[objective]\ntarget = 1\nbeta = 1\n"
    )
    done = command("run", "c.toml", "--no-output", ranks=2)
    assert done.returncode == 0 and done.stderr.count("82 coincident nodes") == 1
