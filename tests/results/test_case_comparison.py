"""Which cases may take up a checkpoint that an earlier release wrote."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from helpers import case_path

import spacetime
from spacetime.case.table import Table
from spacetime.parallel.communicator import Communicator
from spacetime.results.checkpoint import Checkpoint
from spacetime.results.comparison import differences
from spacetime.solver.convergence import Convergence, Unknown


class Entry(Table):
    on: str = "all"
    robin: float | None = 0.0
    ambient: float = 0.0


class Later(Table):
    """The keys of STORED, and some that a later release added."""

    parameters: dict[str, Any] = {}  # noqa: RUF012
    series: dict[str, Entry] = {}  # noqa: RUF012
    capacity: float = 1.0
    material: tuple[Entry, ...] = ()
    boundary: tuple[Entry, ...] = (Entry(on="xmin"), Entry(on="xmax"))
    control: tuple[Entry, ...] = (Entry(),)
    extra: Entry = Entry()


STORED = {
    "parameters": {},
    "boundary": [{"on": "xmin", "robin": None}, {"on": "xmax", "robin": None}],
    "control": {"on": "all"},
}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, []),
        ({"capacity": 1, "material": [], "extra": {"ambient": 0}, "series": {}}, []),
        ({"boundary": [{"on": "xmin", "robin": 0}, {"on": "xmax", "ambient": 0}]}, []),
        ({"parameters": {"unused": 1}}, []),
        ({"capacity": 2}, ["capacity"]),
        ({"material": [{}]}, ["material"]),
        ({"series": {"T": {}}}, ["series.T"]),
        ({"extra": {"ambient": 3}}, ["extra.ambient"]),
        ({"boundary": [{"on": "xmin"}, {"on": "xmax", "ambient": 3}]}, ["boundary[2].ambient"]),
        ({"boundary": [{"on": "xmin", "robin": 1}, {"on": "xmax"}]}, ["boundary[1].robin"]),
        ({"control": [{"ambient": 3}]}, ["control.ambient"]),
        ({"control": [{}, {}]}, ["control"]),
    ],
)
def test_added_keys_must_be_at_their_defaults(given, expected):
    case = Later.model_validate(given)
    assert list(differences(STORED, json.loads(case.model_dump_json()), case)) == expected


def test_a_simulation_leaves_the_checkpoint_of_an_optimization_alone():
    case = spacetime.load_case(case_path("poisson"))
    path = Path("r.checkpoint.h5")
    Path("control.h5").write_bytes(b"known by its content")
    purposes = [{}, {"simulate": True}, {"simulate": True, "control": Path("control.h5")}]
    checkpoints = [Checkpoint(path, case, Communicator.alone(), **given) for given in purposes]
    for own in checkpoints:
        own.save({"state": Unknown(np.ones((1, 2, 1)), np.arange(2), range(1), 1)}, Convergence())
        for other in set(checkpoints) - {own}:
            with pytest.raises(spacetime.InputError, match="another problem: simulate"):
                other.exists_and_fits()
            other.discard()
        assert own.exists_and_fits()
