"""Known answers and direct solves, on one rank and under mpiexec."""

import json

import pytest
from helpers import (
    WALLS,
    assert_answer,
    case_path,
    command,
    component_major,
    direct_control,
    distance,
    fields,
    read_fields,
    solve,
    solve_on_ranks,
)
from hypothesis import given
from hypothesis import strategies as st

KNOWN = [
    "heat-small",
    "heat-data",
    "heat-regions",
    "heat-boundary",
    "heat-terminal",
    "stokes-small",
]
SOLVERS = ["once", "minres"]
TIGHT = {"solver__rtol": 1e-9}


@pytest.mark.parametrize("slab_solver", SOLVERS)
@pytest.mark.parametrize("name", [*KNOWN, "poisson"])
def test_one_rank(name, slab_solver):
    assert_answer(solve(name, solver__slab_solver=slab_solver, **TIGHT), name)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_several_ranks(ranks):
    names = [name for name in [*KNOWN, "poisson"] for _ in SOLVERS]
    jobs = [
        (name, TIGHT | {"solver__slab_solver": SOLVERS[k % 2]}, None)
        for k, name in enumerate(names)
    ]
    for name, summary in zip(names, solve_on_ranks(ranks, jobs), strict=True):
        assert summary["ranks"] == ranks
        assert_answer(summary, name)


@pytest.mark.mpi
@pytest.mark.slow
def test_five_ranks_write_the_fields_of_one():
    varying = {"problem__diffusion": "0.1+t*x", "time__scheme": "crank-nicolson"}
    variants = [
        ("heat-data", {"solver__overlap": 9, "solver__slabs": 13, "objective__beta": 1.0}),
        ("heat-data", {"solver__overlap": 0, "solver__coarse": False, "time__steps": 83}),
        ("heat-data", varying | {"solver__slab_solver": "minres", "time__steps": 5}),
        ("convection", {"mesh__cells": [6, 6], "objective__beta": 1.0}),
        ("stokes-channel", {"mesh__cells": [9, 4]}),
    ]
    jobs = [(name, overrides | TIGHT, f"{k}.h5") for k, (name, overrides) in enumerate(variants)]
    assert all(summary["converged"] for summary in solve_on_ranks(5, jobs))
    for name, overrides, output in jobs:
        alone = fields(name, **overrides | {"solver__slabs": 1})
        together = read_fields(output)
        assert alone.keys() == together.keys()
        assert max(distance(together[field], alone[field]) for field in alone) < 1e-7


@given(
    cells=st.lists(st.integers(2, 5), min_size=1, max_size=3),
    steps=st.integers(1, 35),
    share=st.floats(0, 1),
    overlap=st.integers(0, 5),
    exponent=st.integers(-8, 1),
    slab_solver=st.sampled_from(SOLVERS),
    coarse=st.booleans(),
    weights=st.sampled_from(["rectangle", "trapezoid"]),
)
def test_any_partition_gives_the_direct_solution(
    cells, steps, share, overlap, exponent, slab_solver, coarse, weights
):
    case = {
        "problem": {"equation": "heat", "source": "x*t", "initial": "x"},
        "mesh": {"cells": cells},
        "time": {"end": 0.7, "steps": steps, "weights": weights},
        "boundary": [{"on": "xmin", "dirichlet": "sin(t)"}],
        "objective": {"beta": 10.0**exponent, "target": "cos(3*x + t)"},
        "solver": {
            "slabs": 1 + int(share * (min(steps, 12) - 1)),
            "overlap": overlap,
            "slab_solver": slab_solver,
            "coarse": coarse,
        },
    }
    assert distance(fields(case)["control"], direct_control(case)) < 1e-5


SMALL = {"mesh__cells": [8, 8], "time__steps": 9, "solver__slabs": 2}
FLOW = SMALL | {"mesh__cells": [4, 4], "time__steps": 5}
DIRECT = {
    "disjoint": (
        "heat-regions",
        SMALL | {"objective__region": "x>0.6", "control__region": "x<0.4"},
    ),
    "terminal and tracking": ("heat-terminal", SMALL | {"control": {}, "objective__weight": 3.0}),
    "robin control": ("heat-robin", SMALL),
    "growth": ("heat-data", SMALL | {"problem__reaction": -4.0}),
    "large beta": ("heat-data", SMALL | {"objective__beta": 1e4}),
    "tiny units": ("heat-small", {"mesh__cells": [4] * 3, "objective__target": "1e-30*x*t"}),
    "steady insulated": (
        "poisson",
        {"boundary": [], "control__region": "x<0.5", "objective__region": "y>0.5"},
    ),
    "turning wind": ("convection-turning", SMALL),
    "dg boundary": (
        "convection",
        SMALL
        | {
            "boundary": [],
            "control": {"kind": "boundary", "on": "xmax"},
            "problem__diffusion": 0.1,
        },
    ),
    "dg 1d": (
        "convection",
        {"mesh": {"cells": [50]}, "problem__wind": "1+x", "objective__target": "x"},
    ),
    "open flow": ("stokes-channel", FLOW | {"mesh__cells": [9, 4]}),
    "flow traction": ("stokes-channel", FLOW | {"control": {"kind": "boundary", "on": "xmax"}}),
    "flow amplitudes": (
        "stokes",
        FLOW | {"control": {"kind": "amplitude", "shapes": [["y", 0], [0, "x*x"]]}},
    ),
    "varying viscosity": ("stokes", FLOW | {"problem__diffusion": "0.2 + t*x"}),
    "flow 3d": (
        "stokes",
        {
            "mesh__cells": [2] * 3,
            "time__steps": 3,
            "boundary": WALLS,
            "objective__target": ["y", "z", "x*t"],
        },
    ),
}


@pytest.mark.parametrize("slab_solver", SOLVERS)
@pytest.mark.parametrize("label", DIRECT)
def test_control_is_within_ten_rtol_of_the_direct_solution(label, slab_solver):
    name, overrides = DIRECT[label]
    control = fields(name, solver__slab_solver=slab_solver, **overrides)["control"]
    assert distance(component_major(control), direct_control(name, **overrides)) < 1e-5


def test_a_target_that_needs_no_control():
    reachable = {"problem": {"equation": "heat", "initial": 1}, "objective__target": 1}
    assert solve("heat-data", boundary=[], **reachable).objective < 1e-20
    assert solve("heat-small", objective__target=0).objective == 0


@pytest.mark.slow
@pytest.mark.parametrize("slab_solver", SOLVERS)
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_size_of_the_paper(ranks, slab_solver):
    settings = "--set", "solver.rtol=1e-9", "--set", f"solver.slab_solver={slab_solver}"
    done = command(
        "run",
        case_path("heat-table-5.2"),
        *settings,
        "--json",
        "--no-output",
        ranks=ranks,
        timeout=900,
    )
    assert_answer(json.loads(done.stdout), "heat-table-5.2")
