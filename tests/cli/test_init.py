"""spacetime init writes a case with the files that it reads."""

import os
from pathlib import Path

import pytest
from helpers import ROOT, in_process

import spacetime
from spacetime.cli.init import copy_case, shipped_cases


@pytest.mark.parametrize("name", shipped_cases())
def test_written_case_finds_its_files(capsys, name):
    assert in_process(capsys, "init", name)[0] == 0
    mesh = spacetime.load_case(f"{name}.toml").mesh
    assert mesh.file is None or mesh.file.is_relative_to(Path.cwd())


def test_second_init_restores_what_is_missing(capsys):
    assert in_process(capsys, "init", "battery")[0] == 0
    Path("meshes/battery.msh").unlink()
    status, out, _ = in_process(capsys, "init", "battery")
    assert status == 0
    assert "meshes/battery.msh" in out
    assert Path("meshes/battery.msh").read_text() == (ROOT / "cases/meshes/battery.msh").read_text()


@pytest.mark.parametrize("own", ["battery.toml", "meshes", "meshes/battery.msh"])
def test_nothing_is_written_if_another_file_is_in_the_way(capsys, own):
    Path(own).parent.mkdir(exist_ok=True)
    Path(own).write_text("mine")
    status, _, err = in_process(capsys, "init", "battery")
    assert status == 2
    assert f"{own}: exists already" in err
    assert [path for path in Path().rglob("*") if path.is_file()] == [Path(own)]
    assert Path(own).read_text() == "mine"


def test_files_are_found_in_every_table():
    Path("shipped").mkdir()
    for name in ("log.csv", "readings.csv", "unused.csv"):
        Path("shipped", name).write_text(name)
    Path("shipped/case.toml").write_text(
        '[series]\nroom = { file = "log.csv", column = "T" }\n[[term]]\nsensors = "readings.csv"\n'
    )
    copy_case(Path("shipped/case.toml"))
    assert sorted(os.listdir()) == ["case.toml", "log.csv", "readings.csv", "shipped"]
