import json
import os
import shutil
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from helpers import WALLS, case_path, in_process, script, solve
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import spacetime

DATA = case_path("heat-data")


def test_layout():
    report = solve("stokes", "flow.h5")
    with h5py.File("flow.h5") as file:
        assert dict(file.attrs) == {
            "format_version": 1,
            "converged": True,
            "objective": report.objective,
        }
        shapes = {name: group["values"].shape for name, group in file["fields"].items()}
        assert shapes == {
            "state": (13, 169, 2),
            "control": (12, 169, 2),
            "adjoint": (12, 169, 2),
            "pressure": (12, 49),
        }
        assert file["fields/state/values"].dtype == np.float64
        np.testing.assert_allclose(file["fields/state/times"], np.linspace(0, 1, 13))
        np.testing.assert_allclose(file["fields/control/times"], np.linspace(0, 1, 13)[1:])
        on_lid = (file["fields/state/points"][()] == [0.5, 1]).all(axis=1)
        np.testing.assert_allclose(
            file["fields/state/values"][1][on_lid], [[1 + np.sin(np.pi / 3) / 2, 0]]
        )
        assert (
            len(file["history/residual"]) == report.iterations and "numpy" in file["versions"].attrs
        )
        stored_case = json.loads(file["case"][()])
    assert spacetime.solve(stored_case).objective == report.objective


def read_with_vtk(path, time):
    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    reader.UpdateTimeStep(time)
    pending = [reader.GetOutputDataObject(0)]
    grids = []
    while pending:
        data = pending.pop()
        if data.IsA("vtkMultiBlockDataSet"):
            pending += [data.GetBlock(block) for block in range(data.GetNumberOfBlocks())]
        else:
            grids.append(data)
    return grids


CUBE = {"mesh__cells": [2] * 3, "boundary": WALLS, "objective__target": ["y", "z", "x*t"]}


@pytest.mark.parametrize(
    ("name", "overrides", "volume"),
    [
        ("heat-small", {}, 1),
        ("heat-small", {"mesh__cells": [5], "objective__target": "x"}, 1),
        ("heat-robin", {}, 2),
        ("heat-regions", {}, 1),
        ("heat-terminal", {}, 1),
        ("poisson", {}, 1),
        ("stokes", {}, 1),
        ("stokes", CUBE, 1),
        ("convection", {"mesh__cells": [5, 5]}, 4),
    ],
)
def test_vtk_reads_the_xdmf_after_the_folder_has_moved(name, overrides, volume):
    Path("first").mkdir()
    solve(name, "first/a&b c.h5", **overrides)
    shutil.move("first", "second")
    with spacetime.open_result("second/a&b c.h5") as result:
        time = result["state"].times[len(result["state"].times) // 2]
        expected = {
            n: (f.points, f.at(time)) for n, f in result.fields.items() if f.cells is not None
        }
    seen = {}
    for grid in read_with_vtk("second/a&b c.xdmf", time):
        data = grid.GetPointData()
        seen |= {data.GetArrayName(k): grid for k in range(data.GetNumberOfArrays())}
    assert seen.keys() == expected.keys()
    for field, (points, values) in expected.items():
        read = vtk_to_numpy(seen[field].GetPointData().GetArray(field))
        np.testing.assert_array_equal(
            read if values.ndim == 1 else read[:, : values.shape[1]], values
        )
        assert values.ndim == 1 or read.shape[1] == 3
        np.testing.assert_allclose(
            vtk_to_numpy(seen[field].GetPoints().GetData())[:, : points.shape[1]], points, atol=1e-6
        )
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(seen["state"])
    sizes.Update()
    measure = ["Length", "Area", "Volume"][expected["state"][0].shape[1] - 1]
    assert vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(measure)).sum() == pytest.approx(
        volume
    )


def test_a_name_stays_text_in_the_xdmf():
    solve("poisson", "<a>&.h5")
    assert any("<a>&.h5:/" in (item.text or "") for item in ElementTree.parse("<a>&.xdmf").iter())


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("missing/r.h5", "does not exist"),
        (".", "is a folder"),
        (os.devnull, "device"),
        ("case.toml", "reads this file"),
        ("r.xdmf", "name the HDF5"),
        ("control.csv", "not .csv; name it control.h5"),
        ("a\\b.h5", "backslash"),
        ("state.VTU", "not .VTU"),
        ("/proc/r.h5", "cannot be written"),
    ],
)
def test_unusable_output_is_refused_before_the_solve(capsys, output, cause):
    shutil.copy(DATA, "case.toml")
    status, _, err = in_process(capsys, "run", "case.toml", "-o", output)
    assert status == 2 and cause in err and "iteration" not in err


def test_a_dot_in_a_name_is_no_suffix():
    for name in ("beta0.1", "beta0.2"):
        solve("poisson", name)
    assert sorted(os.listdir()) == ["beta0.1", "beta0.1.xdmf", "beta0.2", "beta0.2.xdmf"]


def test_other_peoples_files_and_converged_results_are_kept():
    for name in ("r.h5", "r.xdmf"):
        Path(name).write_text("precious")
    solve("poisson", "r.h5")
    solve("poisson", "r.h5")
    spacetime.solve(DATA, output="r.h5", overrides={"solver.max_iterations": 1})
    assert Path("r.h5.bak").read_text() == Path("r.xdmf.bak").read_text() == "precious"
    with spacetime.open_result("r.h5.bak1") as kept:
        assert kept.converged
    assert len(os.listdir()) == 5


@pytest.mark.parametrize("room", [20_000, 120_000])
def test_a_write_that_fails_leaves_the_previous_result(room):
    solve("heat-data", "r.h5")
    before = Path("r.h5").read_bytes()
    done = script(
        f"""
        import resource, sys
        from mpi4py import MPI
        from spacetime.cli.main import main
        import spacetime.results.writer as writer

        def on_a_small_disk(*arguments, write=writer.write_result):
            resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))
            write(*arguments)

        writer.write_result = on_a_small_disk
        sys.exit(main(["run", "{DATA}", "-o", "r.h5"]))
        """,
        ranks=2,
    )
    assert done.returncode == 1 and done.stderr.count("error: ") == 1, done.stderr
    assert "Traceback" not in done.stderr
    assert Path("r.h5").read_bytes() == before and not list(Path().glob(".*partial"))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("text", "not an HDF5 file"),
        ("cut", "damaged"),
        ("foreign", "not a spacetime result"),
        ("future", "upgrade spacetime"),
        ("gutted", "damaged"),
    ],
)
def test_unreadable_result(damage, cause):
    solve("poisson", "r.h5")
    if damage in ("text", "cut"):
        Path("r.h5").write_bytes(b"words" if damage == "text" else Path("r.h5").read_bytes()[:9000])
    else:
        with h5py.File("r.h5", "w" if damage == "foreign" else "r+") as file:
            file.attrs["format_version"] = 1 + (damage == "future")
            if damage == "gutted":
                del file["fields/state/values"]
    with pytest.raises(spacetime.InputError, match=f"r.h5: .*{cause}"):
        spacetime.open_result("r.h5")
