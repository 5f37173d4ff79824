"""Which runs of a study count as done, and how many it may have."""

import json
import os
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import in_process

from spacetime import InputError
from spacetime.studies.definition import load_study

CASE = """
problem.equation = "heat"
mesh.cells = [4, 4]
time = { end = 1, steps = 4 }
objective = { beta = 1e-2, target = "x" }
"""
STORED = 'set.objective.target = { file = "target.npy" }'


def name(text="", case=CASE):
    Path("case.toml").write_text(case)
    Path("s.toml").write_text(f'case = "case.toml"\n{text}')
    return load_study(Path("s.toml"))[1][0].name


def test_new_keys_at_their_defaults_leave_the_name_of_version_0_1():
    assert name() == name("set.problem.capacity = 1") == "n1-546d308a2968"
    assert name("set.problem.capacity = 2") != name()


def test_inputs_are_known_by_content():
    names = []
    for value in (1.0, 2.0, 1.0):
        np.save("target.npy", np.full(25, value))
        names.append(name(STORED))
    assert names[0] == names[2] != names[1]


def test_the_data_file_of_a_mesh_counts():
    names = set()
    for size in (1.0, 2.0):
        meshio.write_points_cells("m.xdmf", size * np.eye(3, 2), [("triangle", [[0, 1, 2]])])
        names.add(name(case=CASE.replace("cells = [4, 4]", 'file = "m.xdmf"')))
    assert len(names) == 2


@pytest.mark.parametrize(("age", "status"), [(100, "failed"), (-100, "pending")])
def test_a_run_of_version_0_1_is_kept_unless_an_input_is_newer(capsys, age, status):
    np.save("target.npy", np.zeros(25))
    name(STORED)
    ending = Path("studies/s/runs/n1-74ef5a2f397f.exit")
    ending.parent.mkdir(parents=True)
    ending.write_text('{"status": null, "cores": 1}')
    os.utime("target.npy", (0, ending.stat().st_mtime - age))
    out = in_process(capsys, "study", "s.toml", "--collect", "--json")[1]
    assert json.loads(out)["runs"][0]["status"] == status


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("repeats = 1000000000", "repeats"),
        ("".join(f"sweep.parameters.{p} = {[*range(40)]}\n" for p in "abcdef"), "sweep"),
    ],
)
def test_too_many_runs(text, key):
    with pytest.raises(InputError, match=f"{key}: makes more runs than the limit of 10,000"):
        name(text)


def test_the_command_writes_tables_and_figures(capsys):
    name("launcher = []")
    out = in_process(capsys, "study", "s.toml", "--report", "--json")[1]
    assert (
        f"{json.loads(out)['runs'][0]['objective']:.10g}" in Path("studies/s/tables.md").read_text()
    )
    assert Path("studies/s/residuals.png").read_bytes().startswith(b"\x89PNG")
