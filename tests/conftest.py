import importlib.util

from spacetime.parallel.launch import limit_threads

limit_threads()

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pytest_addoption(parser):
    parser.addoption("--require-petsc", action="store_true", help="fail PETSc tests, never skip")


def pytest_runtest_setup(item):
    if item.get_closest_marker("petsc") and not importlib.util.find_spec("petsc4py"):
        (pytest.fail if item.config.getoption("--require-petsc") else pytest.skip)(
            "needs make petsc"
        )
