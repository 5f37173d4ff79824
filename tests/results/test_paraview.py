"""The XDMF file in ParaView itself, and under names that ParaView cannot follow."""

import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from helpers import case_path, in_process, read_fields, solve

import spacetime

RESULTS = {
    "12:30": "heat-small",
    "flow": "stokes",
    "a|b": "heat-robin",
    " steady": "poisson",
}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView's pvpython")
def test_every_reader_of_paraview_shows_every_field():
    Path("first").mkdir()
    for name, case in RESULTS.items():
        solve(case, f"first/{name}.h5")
    folder = Path("first").rename("moved").resolve()
    arguments = []
    expected = {}
    for name in RESULTS:
        with spacetime.open_result(folder / f"{name}.h5") as result:
            time = result["state"].times[len(result["state"].times) // 2]
            expected[name] = {label: field.at(time) for label, field in result.fields.items()}
        arguments += [folder / f"{name}.xdmf", repr(float(time))]
    pvpython = Path(shutil.which("pvpython"))
    # pvpython must find its own Python, not that of the tests.
    env = {"PATH": f"{pvpython.parent}{os.pathsep}{os.defpath}", "HOME": str(folder)}
    reader = Path(__file__).with_name("paraview_reader.py")
    subprocess.run([pvpython, reader, *arguments], env=env, check=True, timeout=200)
    for name, fields in expected.items():
        for kind in ("Xdmf3ReaderS", "Xdmf3ReaderT", "XDMFReader"):
            with np.load(folder / f"{name}.xdmf.{kind}.npz") as shown:
                assert set(shown) == set(fields), (name, kind)
                for label, values in fields.items():
                    padded = values if values.ndim == 1 else np.pad(values, ((0, 0), (0, 1)))
                    np.testing.assert_array_equal(shown[label], padded, f"{name} {kind} {label}")


@pytest.mark.parametrize("name", ["12:30", " a|b\n"])
def test_an_awkward_name_is_reached_through_a_link(name):
    for _ in range(2):
        solve("poisson", f"{name}.h5")
    item = ElementTree.parse(f"{name}.xdmf").find(".//Attribute[@Name='state']/DataItem")
    link, place = item.text.strip().split(":")
    assert not set(link) & set("|\n") and len(os.listdir()) == 3
    with h5py.File(link) as file:
        np.testing.assert_array_equal(file[place], read_fields(f"{name}.h5")["state"][0])


def test_a_file_in_the_way_of_the_link_is_kept(capsys):
    Path("12%3A30.h5.link").write_text("mine")
    status, _, err = in_process(capsys, "run", case_path("poisson"), "-o", "12:30.h5")
    assert status == 2 and "ParaView cannot follow" in err and "iteration" not in err
    assert Path("12%3A30.h5.link").read_text() == "mine"
