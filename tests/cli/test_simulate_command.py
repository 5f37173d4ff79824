"""What ``spacetime simulate`` asks of a run, and what it says of the outcome."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import case_path, in_process, solve

import spacetime.cli.run


@pytest.fixture
def optimum():
    shutil.copy(case_path("poisson"), "plate.toml")
    return solve("poisson", "plate.h5")


def test_request_and_notice(optimum, capsys, monkeypatch):
    requests = []

    def unconverged(case, comm, request):
        requests.append(request)
        return replace(optimum, converged=False, reason="100% of the steps were refused")

    monkeypatch.setattr(spacetime.cli.run, "run_case", unconverged)
    status, _, error = in_process(capsys, "simulate", "plate.toml", "--control", "plate.h5")
    (request,) = requests
    assert request.simulate and request.control == Path("plate.h5")
    assert request.output == Path("plate.simulated.h5")
    assert request.checkpoint == Path("plate.simulated.checkpoint.h5")
    assert status == 3 and "NOT CONVERGED" in error and "100% of the steps were refused" in error


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--control", "missing.h5"], "missing.h5: there is no such file"),
        (["--control", "plate.toml"], "not an HDF5 file"),
        (["--control", "plate.h5", "-o", "plate.h5"], "reads this file"),
    ],
)
def test_bad_control_file(optimum, capsys, flags, cause):
    before = Path("plate.h5").read_bytes()
    status, _, error = in_process(capsys, "simulate", "plate.toml", *flags)
    assert status == 2 and cause in error
    assert Path("plate.h5").read_bytes() == before
