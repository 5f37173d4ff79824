"""Bad input to the model's keys gets one message, which names the key and the cause."""

import re
from pathlib import Path

import pytest
import tomli_w
from features import ROOM, controlled, heat, observing
from helpers import command, in_process

TWINS = [{"name": "coil"}, {"name": "coil", "kind": "boundary", "on": "xmax"}]
POSITIVE = "positive|negative|greater than|above"
EMPTY = "no cell|no facet|no boundary|empty|selects no"
BAD = {
    "material without cells": (
        heat(material=[{"region": "x > 2", "capacity": 2}]),
        r"material.*region",
        EMPTY,
    ),
    "material of an unknown group": (
        heat(material=[{"region": "steel", "capacity": 2}]),
        r"material.*region",
        "steel",
    ),
    "negative capacity": (heat(problem={"capacity": -1}), r"problem\.capacity", POSITIVE),
    "capacity negative somewhere": (
        heat(material=[{"region": "y > 0.5", "capacity": "x - 0.5"}]),
        r"material.*capacity",
        POSITIVE,
    ),
    "indefinite tensor": (
        heat(problem={"diffusion": [[1, 2], [2, 1]]}),
        r"problem\.diffusion",
        "definite",
    ),
    "negative diagonal": (
        heat(material=[{"region": "y > 0.5", "diffusion": [1, -1]}]),
        r"material.*diffusion",
        POSITIVE,
    ),
    "tensor of another dimension": (
        heat(problem={"diffusion": [1, 1, 1]}),
        r"problem\.diffusion",
        r"\b2|two",
    ),
    "series that ends early": (
        heat(series=ROOM, time={"end": 2000}, problem={"source": "room"}),
        r"series\.room",
        "1,?800",
    ),
    "series without its column": (
        heat(series={"room": ROOM["room"] | {"column": "humidity"}}, problem={"source": "room"}),
        r"series\.room",
        "humidity",
    ),
    "two controls of one name": (heat(control=TWINS), "control", "coil"),
    "several controls without names": (heat(control=[{}, {"constant": True}]), "control", "name"),
    "dirichlet control without facets": (controlled(kind="dirichlet"), "control", r"\bon\b"),
    "heater without cells": (
        controlled(kind="amplitude", regions=["x > 2"]),
        r"control.*regions",
        EMPTY,
    ),
    "negative gradient cost": (controlled(gradient_cost=-1), "gradient_cost", POSITIVE),
    "initial control of a steady case": (
        heat(time=None, control={"kind": "initial"}),
        "control",
        "steady|time",
    ),
    "flux in cells": (observing(quantity="flux"), "objective", r"facet|\bon\b"),
    "vorticity of a scalar": (observing(quantity="vorticity"), "quantity", "stokes"),
    "term without facets": (heat(term=[{"on": "x > 2"}]), r"term.*on", EMPTY),
    "scale of zero": (heat(mesh={"scale": 0}), r"mesh\.scale", POSITIVE),
}


def assert_refused(status, out, err, key, cause):
    assert status == 2, err
    assert not out
    assert "Traceback" not in err
    assert err.count("bad.toml") == 1, err
    assert re.search(key, err), err
    assert re.search(cause, err), err
    assert not Path("bad.h5").exists()


@pytest.mark.parametrize("subcommand", ["check", "run"])
@pytest.mark.parametrize("label", BAD)
def test_refusal(capsys, label, subcommand):
    case, key, cause = BAD[label]
    Path("bad.toml").write_text(tomli_w.dumps(case))
    assert_refused(*in_process(capsys, subcommand, "bad.toml", "--json"), key, cause)


@pytest.mark.mpi
def test_a_tensor_that_fails_only_in_the_steps_of_the_last_rank():
    case = heat(problem={"diffusion": [[1, "1.1*t"], ["1.1*t", 1]]})
    Path("bad.toml").write_text(tomli_w.dumps(case))
    done = command("run", "bad.toml", "--json", ranks=2, timeout=60)
    assert_refused(done.returncode, done.stdout, done.stderr, r"problem\.diffusion", "definite")
