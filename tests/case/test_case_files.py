import re
from pathlib import Path

import pytest
from helpers import ROOT, case_path, in_process

from spacetime import load_case
from spacetime.case import schema
from spacetime.case.loading import parse_setting, resolved
from spacetime.case.table import Table

CLEAN = "# 20 °C, déjà\n" + case_path("heat-data").read_text()


def shouted(text):
    text = re.sub(r"(?m)^(\[+\w+\]+|\w+ =)", lambda match: match[0].upper(), text)
    return text.replace('"heat"', '"Heat"')


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        shouted(CLEAN).encode(),
    ],
    ids=["bom", "utf16", "utf16-unmarked", "cp1252", "crlf", "capitals"],
)
def test_file_as_people_save_it(data):
    Path("saved.toml").write_bytes(data)
    assert resolved(load_case("saved.toml")) == resolved(load_case(case_path("heat-data")))


@pytest.mark.parametrize(
    ("setting", "value"),
    [("a.b=1e-3", 1e-3), ("a.b=[4, 4]", [4, 4]), ("a.b=once", "once"), ("a.b=x>=1", "x>=1")],
)
def test_setting(setting, value):
    assert parse_setting(setting) == ("a.b", value)


def test_overrides_reach_parameters_and_list_entries():
    overrides = {
        "parameters.n": 3,
        "time.steps": "2*n",
        "boundary[2].robin": 7,
        "MESH.Cells": [2, 2],
    }
    case = load_case(case_path("heat-data"), overrides)
    assert (case.steps, case.boundary[1].robin.typed, case.mesh.cells) == (6, 7, (2, 2))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("objective.betta=1", "objective.betta: unknown key; did you mean 'beta'?"),
        ("solvr.rtol=1", "did you mean 'solver'?"),
        ("beta=1", "it belongs under [objective]"),
        ("problem.equation=heet", "did you mean 'heat'?"),
        ("objective.beta=0", "objective.beta: may be 0 only if control has lower and upper"),
        ("objective.beta=x", "objective.beta: must be a constant"),
        ("objective.beta=nan", "objective.beta: nan is not finite"),
        ("time.steps=2.5", "time.steps: must be a whole number"),
        ("mesh.cells=[4,0]", "mesh.cells[2]: must be greater than or equal to 1"),
        ("mesh.upper=[1]", "mesh.upper: needs 2 numbers"),
        ("solver.slabs=22", "solver.slabs: cannot exceed the 21"),
        ("parameters.epz=1", "parameters.epz: no expression uses it"),
        ("objective.target=1/x", "objective.target: '1/x' is not finite at x = 0"),
        ("problem.source=log(1.5-t)", "problem.source: 'log(1.5-t)' is not finite at t = 1.5"),
        ("problem.initial=z", "problem.initial: uses 'z'"),
        ("problem.diffusion=x-1", "problem.diffusion: must be positive"),
        ("problem.diffusion=1.9-t", "problem.diffusion: must be positive"),
        ("problem.nonlinearity=s", "problem.nonlinearity: needs equation"),
        ("objective.target=[1,2]", "objective.target: needs one value, not 2"),
        ("exact.state=sqrt(-x)", "exact.state: 'sqrt(-x)' is not finite"),
        ("objective.region=x>5", "objective.region: 'x>5' is empty"),
        ("boundary[1].on=left", "no group of boundary facets is called 'left'"),
        ("boundary[1].neumann=1", "boundary[1]: give either dirichlet"),
        ('control={kind="boundary",on="xmin"}', "control.on: the control is zero"),
        ("control.kind=amplitude", "control.shapes: is required"),
        ("mesh.cells=[100000,100000]", "TB of memory"),
    ],
)
@pytest.mark.parametrize("verb", ["run", "check"])
def test_bad_input_gets_one_message(capsys, verb, setting, message):
    status, out, err = in_process(capsys, verb, case_path("heat-data"), "--set", setting, "--json")
    errors = [line for line in err.splitlines() if line.startswith("error: ")]
    assert (status, out, len(errors)) == (2, "", 1)
    assert message in errors[0] and "heat-data.toml" in errors[0]
    assert "iteration" not in err and not list(Path().iterdir())


def test_a_run_needs_beta(capsys):
    status, _, err = in_process(capsys, "run", case_path("heat-data"), "--set", "objective={}")
    assert status == 2 and "heat-data.toml: objective.beta: is required" in err


def test_syntax_error_gives_its_line(capsys):
    Path("bad.toml").write_text('[problem]\nequation = "heat"\nsource = sin(x)\n')
    status, _, err = in_process(capsys, "run", "bad.toml")
    assert status == 2 and "bad.toml" in err and "line 3" in err


def test_docs_list_every_key():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    tables = [t for t in vars(schema).values() if isinstance(t, type) and issubclass(t, Table)]
    keys = {key for table in tables if table is not schema.Case for key in table.model_fields}
    assert {key for key in keys if f"`{key}`" not in manual} == set()
