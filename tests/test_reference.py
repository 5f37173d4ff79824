"""The reference reproduces answers that were computed without it."""

import subprocess
import sys

import pytest
import reference
from features import UNITS
from helpers import ANSWERS, TESTS
from reference.answers import read

NAMES = [
    "burgers",
    "constant",
    "flow-wall",
    "heat-terminal",
    "initial-state",
    "layers",
    "poisson",
    "stokes-wall",
    "two-controls",
]


@pytest.mark.parametrize("name", NAMES)
def test_known_answer(name):
    solution = reference.solve(*read(f"{name}.toml"))
    for key, value in ANSWERS[f"{name}.toml"].items():
        assert getattr(solution, key) == pytest.approx(value, rel=1e-8, abs=0)


def test_units_do_not_change_the_reference():
    first, *others = (reference.solve(case).objective for case in UNITS.values())
    assert others == pytest.approx([first] * len(others), rel=1e-10)


def test_the_reference_does_not_load_the_package():
    program = "import sys, reference.answers; sys.exit('spacetime' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], cwd=TESTS, check=True, timeout=60)
