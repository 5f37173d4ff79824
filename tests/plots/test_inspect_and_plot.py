import json

import numpy as np
import pytest
from helpers import WALLS, in_process, read_fields, script, solve
from PIL import Image

import spacetime
from spacetime.plots.sections import Section, choose_plane


def test_inspect(capsys):
    report = solve("heat-terminal", "r.h5")
    status, out, _ = in_process(capsys, "inspect", "r.h5", "--json")
    facts = json.loads(out)
    assert status == 0 and facts["terminal_cost"] + facts["control_cost"] == pytest.approx(
        report.objective
    )
    for name, values in read_fields("r.h5").items():
        assert facts["fields"][name] == {
            "shape": [*values.shape],
            "min": values.min(),
            "max": values.max(),
        }
    text = in_process(capsys, "inspect", "r.h5")[1]
    assert all(word in text for word in ('"amplitude"', "converged after", "terminal", "setup"))


@pytest.mark.parametrize(
    ("name", "overrides", "flags"),
    [
        ("heat-small", {}, ["--slice", "y=0.3", "--times", "0.5,1"]),
        ("heat-small", {"mesh__cells": [9], "objective__target": "x"}, []),
        ("heat-terminal", {}, ["--times", "1"]),
        ("heat-boundary", {}, ["--times", "1"]),
        ("heat-boundary", {}, ["--history"]),
        ("stokes", {}, ["--times", "1", "--fields", "state", "pressure"]),
        ("poisson", {"control__region": "x < 0.5"}, []),
    ],
)
def test_plot(capsys, name, overrides, flags):
    solve(name, "r.h5", **overrides)
    assert in_process(capsys, "plot", "r.h5", "-o", "p.png", *flags)[0] == 0
    pixels = np.asarray(Image.open("p.png").convert("RGB"), int)
    assert (np.ptp(pixels, axis=2) > 50).mean() > 0.002  # coloured, so more than axes


def test_animation(capsys):
    solve("convection", "r.h5", mesh__cells=[4, 4], time__steps=3)
    assert in_process(capsys, "plot", "r.h5", "-o", "p.gif", "--fields", "state")[0] == 0
    assert Image.open("p.gif").n_frames == 4


def test_a_slice_shows_the_field_where_it_says():
    quadratic = ["x*y + z**2", 0, 0]
    solve(
        "stokes",
        "r.h5",
        mesh__cells=[2] * 3,
        boundary=WALLS,
        objective__target=quadratic,
        time__steps=1,
    )
    with spacetime.open_result("r.h5") as result:
        section = Section(result["target"], choose_plane(result["state"].points, "y = 0.3"))
        x, z = section.points.T
        np.testing.assert_allclose(section.magnitudes(1.0), 0.3 * x + z**2, atol=1e-12)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--times", "7"], "outside"),
        (["--fields", "heat"], "no 'heat'"),
        (["--slice", "z"], "3 dimensions"),
        (["-o", "r.h5"], "must end in"),
    ],
)
def test_bad_plot_request(capsys, flags, cause):
    solve("heat-data", "r.h5")
    status, _, err = in_process(capsys, "plot", "r.h5", *flags)
    assert status == 2 and cause in err


def test_readers_start_no_mpi_and_skip_unwanted_rows():
    solve("heat-data", "r.h5")
    done = script(
        """
        import sys, h5py
        from spacetime.cli.main import main
        read, rows = h5py.Dataset.__getitem__, set()

        def counted(dataset, key):
            if dataset.name.endswith("values"):
                rows.add(key)
            return read(dataset, key)

        h5py.Dataset.__getitem__ = counted
        assert main(["inspect", "r.h5"]) == 0 and not rows
        assert main(["plot", "r.h5", "--times", "2"]) == 0 and rows == {20, 21}
        assert "mpi4py.MPI" not in sys.modules
        """
    )
    assert done.returncode == 0, done.stderr
