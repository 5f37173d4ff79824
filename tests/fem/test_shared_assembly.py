"""The ranks in time divide the assembly, and each ends with the whole matrices."""

from helpers import case_path, command, script

ALONE_AND_SHARED = """
import spacetime
from spacetime.model.build import build_model
from spacetime.parallel import shares
from spacetime.parallel.communicator import Communicator
from spacetime.preparation import steady_state

shares._FEWEST_ITEMS = 30  # so that of three ranks some share 64 cells, and all 112 facets
for path in {paths}:
    case = spacetime.load_case(path, {{"mesh.cells": [8, 8]}})
    alone = build_model(case, steady_state).equation
    with shares.sharing(Communicator()):
        shared = build_model(case, steady_state).equation
        stiffness = shared.stiffness(0.0)
    for found, expected in (shared.mass, alone.mass), (stiffness, alone.stiffness(0.0)):
        assert abs(found - expected).max() < 1e-14 * abs(expected).max()
"""


def test_shared_matrices_are_those_of_one_rank():
    paths = [str(case_path(name)) for name in ("heat-small", "convection", "stokes")]
    job = script(ALONE_AND_SHARED.format(paths=paths), ranks=3)
    assert job.returncode == 0, job.stderr


def test_a_coefficient_that_fails_in_one_share_gives_one_message():
    settings = "mesh.cells=[48,48]", "problem.wind=['sqrt(1.99 - x - y)', 0]"
    flags = [f"--set={setting}" for setting in settings]
    job = command("run", case_path("convection"), "--no-output", *flags, ranks=2, timeout=60)
    assert job.returncode == 2
    assert job.stderr.count("is not finite") == 1
