"""Result files with several controls, terms or coefficients, and those of simulations."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import TESTS, in_process
from PIL import Image
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import spacetime
from spacetime.parallel.communicator import Communicator
from spacetime.plots.panels import default_fields
from spacetime.results.layout import FieldLayout
from spacetime.results.report import Report
from spacetime.results.writer import write_result

TIMES = np.array([0.0, 0.5, 1.0])
CASE = {"problem": {"equation": "heat"}, "solver": {"rtol": 1e-6}}
REPORT = Report(
    converged=True,
    residual=1e-8,
    objective=0.0,
    control_cost=0.0,
    tracking_cost=0.0,
    terminal_cost=0.0,
    iterations=1,
    block_applications=1,
    unknowns=10,
    steps=2,
    ranks=1,
    slabs=1,
    method={},
    errors={},
    seconds={"setup": 0.0, "solve": 0.0, "write": 0.0},
    history={"residual": [1e-8]},
)


def body_and_inner_facet(dimension):
    """Two unit cells side by side along x, and the facet between them."""
    across = {1: [[]], 2: [[0], [1]], 3: [[0, 0], [1, 0], [1, 1], [0, 1]]}[dimension]
    points = np.array([[x, *rest] for x in range(3) for rest in across], float)
    count = len(across)
    cell = np.array({1: [0, 1], 2: [0, 2, 3, 1], 3: range(8)}[dimension])
    kinds = ["vertex", "line", "quad", "hexahedron"]
    body = FieldLayout(TIMES, 3 * count, 1, points, (kinds[dimension], np.r_[[cell, cell + count]]))
    facet_cells = kinds[dimension - 1], np.arange(count)[None]
    return body, FieldLayout(TIMES[1:], count, 1, points[count : 2 * count], facet_cells)


def write(folder, layouts, case=CASE, **report):
    """Random values for the layouts, stored as r.h5 and returned by name."""
    rng = np.random.default_rng(0)
    values = {place: rng.uniform(1, 2, layout.shape) for place, layout in layouts.items()}
    rows = [(place, 0, array) for place, array in values.items()]
    write_result(
        folder / "r.h5", Communicator.alone(), layouts, rows, replace(REPORT, **report), case
    )
    return {place.removeprefix("fields/"): array for place, array in values.items()}


def several_controls(dimension):
    body, facet = body_and_inner_facet(dimension)
    steps = replace(body, times=TIMES[1:])
    return {
        "fields/state": body,
        "fields/adjoint": steps,
        "fields/control_wall": facet,
        "fields/control_start": replace(body, times=TIMES[:1]),
        "fields/control_lamps": FieldLayout(TIMES[1:], 2),
        "target": steps,
        "fields/target_2": facet,
    }


def seen_by_vtk(time):
    reader = vtkXdmfReader()
    reader.SetFileName("r.xdmf")
    reader.UpdateInformation()
    reader.UpdateTimeStep(time)
    pending = [reader.GetOutputDataObject(0)]
    seen = {}
    while pending:
        grid = pending.pop()
        if grid.IsA("vtkMultiBlockDataSet"):
            pending += [grid.GetBlock(block) for block in range(grid.GetNumberOfBlocks())]
            continue
        assert grid.GetNumberOfCells() > 0
        data = grid.GetPointData()
        for index in range(data.GetNumberOfArrays()):
            seen[data.GetArrayName(index)] = vtk_to_numpy(data.GetArray(index))
    return seen


def plotted(capsys, *flags):
    """The default fields, after the picture has been drawn."""
    assert in_process(capsys, "plot", "r.h5", "--times", "1", *flags)[0] == 0
    pixels = np.asarray(Image.open("r.png").convert("RGB"), int)
    assert (np.ptp(pixels, axis=2) > 50).any()
    with spacetime.open_result("r.h5") as result:
        return default_fields(result)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_several_controls_and_targets(tmp_path, capsys, dimension):
    controls = [{"name": name} for name in ("wall", "start", "lamps")]
    case = CASE | {"objective": {"beta": 1.0}, "control": controls}
    values = write(tmp_path, several_controls(dimension), case, rms=0.125)
    for time, state_row, step_row in [(0.0, 0, 0), (0.5, 1, 0), (1.0, 2, 1)]:
        seen = seen_by_vtk(time)
        assert seen.keys() == values.keys() - {"control_lamps"}
        np.testing.assert_array_equal(seen["state"], values["state"][state_row])
        np.testing.assert_array_equal(seen["control_wall"], values["control_wall"][step_row])
        np.testing.assert_array_equal(seen["control_start"], values["control_start"][0])
    text = in_process(capsys, "inspect", "r.h5")[1]
    assert 'name = "lamps"' in text and "control_wall" in text and "0.125" in text
    assert plotted(capsys) == [
        "target",
        "target_2",
        "state",
        "control_lamps",
        "control_start",
        "control_wall",
    ]


def test_quadratic_facets_reach_vtk(tmp_path):
    body, _ = body_and_inner_facet(2)
    points = np.array([[1, 0], [1, 1], [1, 0.5]])
    wall = FieldLayout(TIMES[1:], 3, 2, points, ("line3", np.array([[0, 1, 2]])))
    values = write(tmp_path, {"fields/state": body, "fields/control": wall})
    np.testing.assert_array_equal(seen_by_vtk(1.0)["control"][:, :2], values["control"][1])


def test_a_simulation_has_only_a_state(tmp_path, capsys):
    layouts = {"fields/state": body_and_inner_facet(2)[0]}
    values = write(tmp_path, layouts, method={"simulated": True}, history={})
    np.testing.assert_array_equal(seen_by_vtk(0.5)["state"], values["state"][1])
    status, text, _ = in_process(capsys, "inspect", "r.h5")
    assert status == 0 and "simulated" in text and "objective" not in text
    assert plotted(capsys) == ["state"]
    status, _, error = in_process(capsys, "plot", "r.h5", "--history")
    assert status == 2 and "no iterations" in error


def test_an_optimum_without_its_controls_is_damaged(tmp_path):
    write(tmp_path, {"fields/state": body_and_inner_facet(2)[0]})
    with pytest.raises(spacetime.InputError, match=r"damaged.*no control"):
        spacetime.open_result("r.h5")


def test_several_coefficients_by_material(tmp_path, capsys):
    body, _ = body_and_inner_facet(2)
    layouts = {"fields/state": body}
    for name, components in (("diffusion", 1), ("wind", 2)):
        field = replace(body, times=TIMES[-1:], components=components)
        layouts[f"fields/coefficient_{name}"] = field
        layouts[f"fields/truth_{name}"] = field
        layouts[f"fields/control_{name}"] = FieldLayout(TIMES[-1:], 2, components)
    write(
        tmp_path,
        layouts,
        CASE | {"estimate": {"coefficient": ["diffusion", "wind"]}},
        converged=False,
        reason="the line search failed",
        estimates={"diffusion": [1.5, np.nan]},
        errors={"coefficient_wind": 0.25, "coefficient_wind_relative": 0.5},
    )
    lines = [
        " ".join(line.split()) for line in in_process(capsys, "inspect", "r.h5")[1].split("\n")
    ]
    assert "estimated diffusion 1.5, not finite" in lines
    assert "coefficient wind error 0.25 in L2 (relative 0.5)" in lines
    assert "reason the line search failed" in lines
    assert plotted(capsys, "--fields", "control_wind", "control_diffusion", "truth_wind") == [
        "truth_diffusion",
        "coefficient_diffusion",
        "truth_wind",
        "coefficient_wind",
        "state",
    ]


def test_a_released_result_gets_the_new_keys(capsys):
    path = TESTS / "fixtures/format-1/result.h5"
    with h5py.File(path) as file:
        assert "rms" not in json.loads(file["summary"][()])
    facts = json.loads(in_process(capsys, "inspect", path, "--json")[1])
    assert (facts["rms"], facts["estimates"], facts["reason"]) == (None, {}, "")
