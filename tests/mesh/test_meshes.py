import logging
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem
from helpers import WALLS, orders, solve
from manufactured import curl, manufactured, x, y, z
from sympy import Matrix, exp, pi, sin

import spacetime
from spacetime.fem.quadrature import cell_volumes
from spacetime.mesh.files import read_mesh
from spacetime.mesh.refinement import refined

GRID = np.array([[i / 2, j / 2, 0] for j in range(3) for i in range(3)] + [[9, 9, 9]])
QUADS = np.array([[0, 1, 4, 3], [1, 4, 5, 2], [3, 4, 7, 6], [4, 5, 8, 7]])  # one is clockwise
LEFT = np.array([[0, 3], [3, 6]])
BOTTOM = np.array([[0, 1], [1, 2]])
NAMES = {"Inlet": [1, 1], "walls": [2, 1], "west": [1, 2]}


def square_with_groups():
    """As Gmsh 2.2 has it: the left side and two cells stand twice, and one node is unused."""
    cells = [("line", np.r_[LEFT, LEFT, BOTTOM]), ("quad", np.r_[QUADS, QUADS[::2]])]
    tags = [np.array([1, 1, 2, 2, 2, 2]), np.array([7, 7, 7, 7, 1, 1])]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    return meshio.Mesh(
        GRID, cells, cell_data=data, field_data={k: np.array(v) for k, v in NAMES.items()}
    )


def gmsh_41():
    """The left side is in two groups, and one surface is in none."""
    blocks = [(1, 1, 1, LEFT), (1, 2, 1, BOTTOM), (2, 1, 3, QUADS[::2]), (2, 2, 3, QUADS[1::2])]
    lines = ["$MeshFormat", "4.1 0 8", "$EndMeshFormat", "$PhysicalNames", "3"]
    lines += [f'{dim} {tag} "{name}"' for name, (tag, dim) in NAMES.items()]
    lines += ["$EndPhysicalNames", "$Entities", "0 2 2 0"]
    lines += [
        f"{n} 0 0 0 1 1 0 {tags} 0" for n, tags in [(1, "2 1 2"), (2, "1 2"), (1, "1 1"), (2, "0")]
    ]
    lines += ["$EndEntities", "$Nodes", "1 10 1 10", "2 1 0 10", *map(str, range(1, 11))]
    lines += [" ".join(map(str, point)) for point in GRID] + ["$EndNodes", "$Elements", "4 8 1 8"]
    for dim, entity, kind, cells in blocks:
        lines += [f"{dim} {entity} {kind} 2"] + [
            " ".join(map(str, [1, *cell + 1])) for cell in cells
        ]
    return "\n".join([*lines, "$EndElements", ""])


def problem(mesh, inlet, walls, west):
    return {
        "problem": {"equation": "heat"},
        "mesh": mesh | {"refine": 2},
        "time": {"end": 1, "steps": 4},
        "boundary": [{"on": inlet, "dirichlet": "y*t"}, {"on": walls, "neumann": 1}],
        "objective": {"beta": 1e-3, "target": "x + y", "region": west},
        "solver": {"rtol": 1e-10},
    }


@pytest.mark.parametrize("form", ["2.2", "2.2 binary", "4.1", "vtu", "xdmf"])
def test_file_gives_the_answer_of_the_same_box(form):
    path = {"vtu": "m.vtu", "xdmf": "m.xdmf"}.get(form, "m.msh")
    if form == "4.1":
        Path(path).write_text(gmsh_41())
    elif path == "m.msh":
        meshio.gmsh.write(path, square_with_groups(), "2.2", binary="binary" in form)
    else:
        plain = square_with_groups()
        meshio.write(
            path,
            meshio.Mesh(GRID, plain.cells, cell_data={"tags": plain.cell_data["gmsh:physical"]}),
        )
    box = solve(problem({"cells": [2, 2]}, "xmin", "ymin", "x < 0.5")).objective
    for groups in [(1, 2, "1")] + [("inlet", "walls", "west")] * (path == "m.msh"):
        assert solve(problem({"file": path}, *groups)).objective == pytest.approx(box, rel=1e-9)


def test_binary_gmsh_41_without_groups():
    meshio.gmsh.write("m.msh", meshio.Mesh(GRID[:9], [("quad", QUADS)]), "4.1", binary=True)
    by_place = "x < 0.01", "ymin", "x < 0.5"
    box = solve(problem({"cells": [2, 2]}, *by_place)).objective
    assert solve(problem({"file": "m.msh"}, *by_place)).objective == pytest.approx(box, rel=1e-9)


def test_gmsh_41_with_sparse_node_tags_parameters_and_comments():
    text = """$Comments
        $Nodes
        $EndComments
        $MeshFormat
        4.1 0 8
        $EndMeshFormat
        $Nodes
        1 3 5 9000000000
        2 1 1 3
        9000000000 5 70
        0 0 0 0.1 0.2
        2 0 0 0.3 0.4
        0 3 0 0.5 0.6
        $EndNodes
        $Elements
        1 1 1 1
        2 1 2 1
        1 5 70 9000000000
        $EndElements"""
    Path("m.msh").write_text("\r\n".join(line.strip() for line in text.splitlines()))
    mesh = read_mesh(Path("m.msh"))
    assert mesh.points[mesh.cells].tolist() == [[[2, 0], [0, 3], [0, 0]]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "cannot be read"),
        (gmsh_41()[:-30], "ends early"),
        (gmsh_41().split("$Elements")[0], "lacks the section"),
        (gmsh_41().replace("1 5 6 9 8", "1 5 6 99 8"), "nodes which do not exist"),
        (gmsh_41().replace("$Nodes", "$PartitionedEntities\n$Nodes"), "partitioned"),
    ],
    ids=["empty", "cut", "no elements", "unknown node", "partitioned"],
)
def test_unusable_gmsh_41(text, cause):
    Path("m.msh").write_text(text)
    with pytest.raises(spacetime.InputError, match=f"mesh.file: .*m.msh.*{cause}"):
        read_mesh(Path("m.msh"))


def test_unknown_group_lists_the_others():
    Path("m.msh").write_text(gmsh_41())
    with pytest.raises(spacetime.InputError, match=r"'outlet'.*Inlet, 1, walls, 2"):
        solve(problem({"file": "m.msh"}, "outlet", 2, 1))


CUBES = np.array([[i, j, k] for k in (0, 1) for j in (0, 1) for i in (0, 1, 2)], float)


@pytest.mark.parametrize(
    ("points", "cells", "volume", "sides"),
    [
        (GRID, [("quad", QUADS[:3]), ("triangle", [[4, 5, 8], [4, 7, 8]])], 1, 8),
        (
            CUBES,
            [
                ("hexahedron", [[0, 1, 4, 3, 6, 7, 10, 9]]),
                ("wedge", [[1, 2, 5, 7, 8, 11], [1, 5, 4, 7, 11, 10]]),
            ],
            2,
            20,
        ),
    ],
)
def test_mixed_cells_are_split_and_still_fit_together(caplog, points, cells, volume, sides):
    meshio.write("m.vtu", meshio.Mesh(points, cells))
    with caplog.at_level(logging.WARNING):
        mesh = read_mesh(Path("m.vtu"))
    assert "split" in caplog.text
    assert (cell_volumes(mesh).sum(), len(mesh.boundary)) == (pytest.approx(volume), sides)
    fine = refined(mesh)
    assert (cell_volumes(fine).sum(), len(fine.boundary)) == (
        pytest.approx(volume),
        sides * 2 ** (mesh.dimension - 1),
    )


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (GRID + np.outer(GRID[:, 0] ** 2, [0, 0, 1]), [("quad", QUADS)], "do not lie in a plane"),
        (GRID, [("triangle", [[0, 1, 2], [0, 1, 4]])], "flat or folded"),
        (GRID, [("quad", [[0, 1, 3, 4]])], "flat or folded"),
        (GRID, [("vertex", [[0]])], "no cells"),
        (None, None, "cannot be read"),
    ],
)
def test_unusable_mesh(capsys, points, cells, cause):
    Path("m.vtu").write_text("nonsense")
    if cells:
        meshio.write("m.vtu", meshio.Mesh(points, cells))
    with pytest.raises(spacetime.InputError, match=f"mesh.file: .*m.vtu.*{cause}"):
        read_mesh(Path("m.vtu"))
    assert capsys.readouterr().out == ""


def write_unit_box(kind):
    """With displaced inner nodes."""
    source = {
        "triangle": skfem.MeshTri,
        "quad": skfem.MeshQuad,
        "tetra": skfem.MeshTet,
        "hexahedron": skfem.MeshHex,
    }[kind]
    grid = source.init_tensor(*[np.linspace(0, 1, 4)] * source().dim())
    points = grid.p.T + 0.04 * np.sin(7 * grid.p.T[:, ::-1]) * ((grid.p.T > 0) & (grid.p.T < 1))
    order = [0, 3, 6, 2, 1, 5, 7, 4] if kind == "hexahedron" else slice(None)
    meshio.write("m.xdmf", meshio.Mesh(points, [(kind, grid.t.T[:, order])]))


@pytest.mark.parametrize("kind", ["triangle", "quad", "tetra", "hexahedron"])
@pytest.mark.parametrize("equation", ["heat", "convection-diffusion", "stokes"])
def test_order_on_every_cell_shape(kind, equation):
    write_unit_box(kind)
    axes = (x, y) if kind in ("triangle", "quad") else (x, y, z)
    bump = np.prod([sin(pi * axis) for axis in axes])
    wind = [1 + axis for axis in axes]
    if equation == "stokes":
        state = curl(exp(x + axes[-1] / 2) * sin(y)).tolist() + [[sin(x + y)]] * (len(axes) - 2)
        case = manufactured(equation, Matrix(state), 0 * Matrix(state), steady=True)
    else:
        case = manufactured(
            equation,
            exp(sum(axes) / 2),
            bump,
            0.5,
            wind if equation != "heat" else None,
            steady=True,
        )
    levels = (0, 1) if len(axes) == 3 and equation != "heat" else (1, 2)
    errors = [
        solve(case, mesh={"file": "m.xdmf", "refine": k}, solver__rtol=1e-8).errors["state"]
        for k in levels
    ]
    assert orders(errors) > (2.6 if equation == "stokes" else 1.6)


def test_refinement_that_cannot_fit_is_refused_unbuilt():
    write_unit_box("tetra")
    with pytest.raises(spacetime.InputError, match="of memory"):
        solve("heat-small", mesh={"file": "m.xdmf", "refine": 12}, boundary=WALLS)
