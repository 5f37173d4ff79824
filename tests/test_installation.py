"""The package as users install it: from a wheel, from git, and with the oldest dependencies."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from helpers import BIN, ENVIRONMENT, ROOT, assert_answer, case_path, finish, start

INSTALL_SECONDS = 900


def must(*words, **options):
    done = finish(start(words, **options), INSTALL_SECONDS)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.mpi
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_installed_outside_the_checkout(tmp_path, source):
    if source == "wheel":
        must(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT)
        package = next(tmp_path.glob("spacetime_kkt-*.whl"))
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    must(BIN / "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, package)
    assert (site / "spacetime/py.typed").exists()
    env = {"PYTHONPATH": str(site)}
    assert str(site) in must(
        sys.executable, "-c", "import spacetime; print(spacetime.__file__)", env=env
    )
    must(site / "bin/spacetime", "init", "heat", env=env)
    # Kernels are cached by the path of their source, so a solve would compile them all again.
    assert "is valid" in must(site / "bin/spacetime", "check", "heat.toml", ranks=2, env=env)
    if source == "git":
        must(site / "bin/spacetime", "run", "heat.toml", ranks=2, env=env)
        assert Path("heat.h5").exists()


@pytest.mark.slow
@pytest.mark.mpi
def test_oldest_dependencies_give_the_right_answer(tmp_path):
    uv = shutil.which("uv", path=ENVIRONMENT["PATH"]) or pytest.skip("needs uv")
    scripts = tmp_path / "oldest/bin"
    must(uv, "venv", "--python", sys.executable, scripts.parent)
    oldest = "--resolution", "lowest-direct", "--python", scripts / "python"
    must(uv, "pip", "install", *oldest, "-r", ROOT / "pyproject.toml", "--extra", "mpich")
    must(uv, "pip", "install", *oldest, "--no-deps", ROOT)
    env = {"PYTHONPATH": "", "NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    program = scripts / "spacetime"
    flags = "--json", "--set", "solver.rtol=1e-9", "-o", "r.h5"
    run = scripts / "mpiexec", "-n", 2, program, "run", case_path("heat-data"), *flags
    assert_answer(json.loads(must(*run, env=env)), "heat-data")
    must(program, "plot", "r.h5", "-o", "r.png", env=env)
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    must(program, "init", "battery", env=env)
    assert "is valid" in must(program, "check", "battery.toml", env=env)
