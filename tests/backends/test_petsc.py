import json
import logging
import sys
from pathlib import Path

import pytest
from helpers import (
    ROOT,
    assert_answer,
    case_path,
    command,
    distance,
    finish,
    in_process,
    read_fields,
    script,
    solve,
    solve_on_ranks,
    start,
)

import spacetime
from spacetime.studies.definition import load_study

DG = {"mesh__cells": [4] * 3, "time__steps": 10, "solver__slabs": 5}
CASES = [
    ("heat-data", {}),
    ("heat-boundary", {}),
    ("stokes-small", {}),
    ("convection-table-5.6", DG),
]
LARGER_GRIDS = (2, 1), (2, 2), (3, 2)
MORE = [
    ("heat-terminal", {}),
    (
        "heat-robin",
        {"time__steps": 4, "solver__slab_solver": "minres", "time__scheme": "crank-nicolson"},
    ),
    ("stokes-channel", {"mesh__cells": [9, 4], "time__steps": 3, "objective__beta": 0.1}),
    ("convection-turning", {"mesh__cells": [6, 6], "time__steps": 4}),
    ("poisson", {}),
]


@pytest.mark.mpi
@pytest.mark.petsc
@pytest.mark.parametrize(
    ("in_time", "in_space"),
    [(1, 1), (1, 2), *(pytest.param(*grid, marks=pytest.mark.slow) for grid in LARGER_GRIDS)],
)
def test_grid_of_ranks_gives_the_native_result(in_time, in_space):
    cases = CASES + MORE * ((in_time, in_space) == (1, 2))
    grid = {"solver__backend": "petsc", "solver__space_ranks": in_space, "solver__rtol": 1e-9}
    jobs = [(name, overrides | grid, f"{name}.h5") for name, overrides in cases]
    for (name, overrides), summary in zip(
        cases, solve_on_ranks(in_time * in_space, jobs), strict=True
    ):
        native = solve(
            name,
            "native.h5",
            **overrides | {"solver__rtol": 1e-9, "solver__slabs": summary["slabs"]},
        )
        if not overrides:
            assert_answer(summary, name)
        assert summary["method"]["space_ranks"] == in_space
        # Where the native backend factorises the steps, PETSc has only a V-cycle for them.
        is_factorised = native.method.get("state_solver") == "factors"
        most = 60 if is_factorised else 1.5 * native.iterations + ((name, overrides) in MORE)
        assert summary["iterations"] <= most
        assert summary["objective"] == pytest.approx(native.objective, rel=1e-7)
        assert summary["errors"] == pytest.approx(native.errors, rel=1e-6)
        ours = read_fields(f"{name}.h5")
        theirs = read_fields("native.h5")
        assert ours.keys() == theirs.keys()
        assert all(distance(ours[key], theirs[key]) < 1e-6 for key in theirs if theirs[key].any())


@pytest.mark.mpi
@pytest.mark.petsc
def test_checkpoint_moves_between_backends(capsys):
    arguments = "run", case_path("heat-data"), "--set", "solver.rtol=1e-9", "--json"
    brief = "--set", "solver.space_ranks=2", "--set", "solver.max_iterations=8"
    assert command(*arguments, *brief, ranks=2).returncode == 3
    summary = json.loads(in_process(capsys, *arguments, "--resume")[1])
    assert_answer(summary, "heat-data")
    assert summary["iterations"] < 8 + 12


@pytest.mark.petsc
def test_options_tune_the_blocks(caplog):
    def iterations(options):
        return solve("heat-data", solver__backend="petsc", solver__petsc_options=options).iterations

    with caplog.at_level(logging.WARNING):
        assert (
            iterations("-state_pc_type lu -state_pc_tpye x")
            < iterations("")
            < iterations("-state_pc_type jacobi")
        )
    assert "did not use -state_pc_tpye" in caplog.text and "-state_pc_type" not in caplog.text
    assert_answer(solve("heat-bounds", solver__backend="petsc"), "heat-bounds", 1e-5)


@pytest.mark.petsc
def test_options_from_the_environment():
    arguments = (
        "run",
        case_path("poisson"),
        "--set",
        "solver.backend=petsc",
        "--json",
        "--no-output",
    )
    done = command(*arguments, env={"PETSC_OPTIONS": "-state_pc_type jacobi"})
    assert json.loads(done.stdout)["iterations"] > 2 * solve("poisson").iterations


@pytest.mark.petsc
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-state_pc_type nonsense", "nonsense"),
        ("-pc_type lu", "must begin with"),
        ("-state_pc_type python", "names code"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(spacetime.InputError, match=cause):
        solve("poisson", solver__backend="petsc", solver__petsc_options=options)


@pytest.mark.mpi
@pytest.mark.petsc
def test_example_with_the_users_own_ksp():
    done = finish(
        start([sys.executable, ROOT / "docs/examples/own_ksp.py", case_path("heat-data")], 2)
    )
    words = done.stdout.split()
    assert int(words[0]) < 25 and float(words[-1]) == pytest.approx(0.2133565489, rel=1e-7), (
        done.stderr
    )


def test_rank_count_that_space_ranks_does_not_divide(capsys):
    status, _, err = in_process(
        capsys, "run", case_path("poisson"), "--set", "solver.space_ranks=2"
    )
    assert status == 2 and "2 does not divide the 1 rank" in err


def test_without_petsc_the_backend_says_how_to_install_it():
    done = script(
        f"""
        import sys
        sys.modules["petsc4py"] = None
        from spacetime.cli.main import main
        arguments = ["run", "{case_path("poisson")}", "--no-output"]
        assert main(arguments) == 0
        sys.exit(main([*arguments, "--set", "solver.backend=petsc"]))
        """
    )
    assert done.returncode == 2 and "make petsc" in done.stderr


def test_studies_take_space_ranks():
    Path("s.toml").write_text(
        f'case = "{case_path("heat-data")}"\nkind = "weak"\n'
        "ranks = [2, 3, 4]\nspace_ranks = [2]\nsteps_per_rank = 5"
    )
    runs = [
        (r.ranks, r.settings["solver.space_ranks"], r.settings["time.steps"])
        for r in load_study(Path("s.toml"))[1]
    ]
    assert runs == [(1, 1, 5), (2, 2, 5), (4, 2, 10)]
