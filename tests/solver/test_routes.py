"""The table of choices, and each route forced on small random cases against the reference."""

from dataclasses import replace

import pytest
import reference
from comparison import assert_fields
from helpers import solve, solve_on_ranks
from random_plants import random_plant

import spacetime
from spacetime.case.schema import Solver
from spacetime.solver import routes
from spacetime.solver.memory import Resources
from spacetime.solver.policy import choose
from spacetime.solver.structure import Structure

TOLERANCE = 3e-5
SOLID = Structure(70_000, 70_000, 1_000_000, 3, 120, cells=380_000)
PLANE = Structure(10_000, 10_000, 90_000, 2, 1, cells=10_000, is_steady=True)
WHOLE = replace(SOLID, nodal_controls=70_000, coverage=1.0)
WALL = replace(SOLID, nodal_controls=3000, has_bounds=True)
HEATERS = replace(SOLID, amplitudes=8, has_bounds=True)
CHOICES = [
    (WHOLE, {}, "Presb(Multigrid, matched"),
    (replace(WHOLE, gradient_excess=1e-6, rate_excess=1e-6), {}, "Presb(Multigrid, matched"),
    (replace(WHOLE, coverage=0.95), {}, "Collective"),
    (replace(WHOLE, terminal_excess=128), {}, "Collective"),
    (WHOLE, {"slab_solver": "minres"}, "SlabMinres"),
    (WALL, {}, "Collective"),
    (replace(WALL, operator="transport"), {}, "learned"),
    (replace(WALL, has_max_rate=True), {}, "Condensed"),
    (replace(WALL, sensors=12), {}, "KrylovBasis(sensors)"),
    (HEATERS, {}, "KrylovBasis(loads)"),
    (replace(HEATERS, is_linear=False, limited=70_000, budgets=1), {}, "KrylovBasis(loads)"),
    (HEATERS, {"low_rank": False}, "learned"),
    (replace(SOLID, designs=70_000), {}, "Condensed"),
    (replace(PLANE, nodal_controls=400, limited=10_000), {}, "Direct"),
    (replace(PLANE, nodal_controls=400, limited=10_000), {"direct": False}, "learned"),
    (replace(PLANE, nodal_controls=400, limited=10_000), {"slabs": 1}, "learned"),
]


@pytest.mark.parametrize(("structure", "options", "expected"), CHOICES)
@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_the_choice_is_the_same_on_any_ranks(structure, options, expected, ranks):
    assert expected in str(choose(structure, Solver(**options), Resources(ranks, ranks))[0])


def test_what_does_not_fit_is_left_out():
    small = replace(SOLID.coarser(0.01), steps=8, designs=700)
    resources = Resources()
    (direct,) = (route for route in choose(small, Solver(), resources) if "Direct" in str(route))
    needed = resources.bytes_here(direct, Solver())
    chosen = choose(small, Solver(), replace(resources, available=0.99 * needed))
    assert not any("Direct" in str(route) for route in chosen)


def test_a_basis_serves_a_search_for_beta():
    case = random_plant(3, kinds=["amplitude"])
    case["control"] = {"kind": "amplitude", "regions": ["x < 0.4", "y > 0.7"], "upper": 1.5}
    wanted = solve(case, objective__beta=1e-2).rms
    found = solve(case, objective__rms=wanted)
    assert "Reduced" in found.method["solver"] and found.rms == pytest.approx(wanted, rel=0.02)
    assert max(found.history["residual"]) < 10


def _route(name, structure, slabs):
    factors = routes.TimeSolver(1000, fitting=1000)
    steps = {
        "direct": routes.Direct(),
        "condensed": routes.Condensed(factors),
        "collective": routes.FullSpace(routes.Schwarz(routes.Collective(), slabs), single=True),
        "learned": routes.FullSpace(
            routes.TwoLevel(routes.Schwarz(routes.Presb(factors), slabs), "learned"), window=20
        ),
    }
    if name == "reduced":
        return routes.Reduced(structure, factors, True, structure.dofs)
    return routes.Newton(structure, steps[name])


def _suited(name, seed):
    """The case without the keys for which the table never takes that route."""
    kinds = {"reduced": ["amplitude"], "collective": ["boundary", "distributed"][seed % 2 :]}
    case = random_plant(seed, kinds=kinds.get(name))
    if name in ("collective", "learned"):
        for entry in case["control"]:
            for key in ("max_rate", "rate_cost", "constant"):
                entry.pop(key, None)
        limits = [e for e in case.pop("limit", []) if e.get("quantity") != "rate"]
        case |= {"limit": limits} if limits and name == "learned" else {}
    if name == "collective":
        case.pop("budget", None)
    return case


def _check(monkeypatch, name, seed):
    case = _suited(name, seed)
    monkeypatch.setattr("spacetime.planning.choose", lambda s, *_: [_route(name, s, 2)])
    solve(case, "r.h5", solver__slabs=2)
    assert_fields("r.h5", reference.solve(case).fields, TOLERANCE)


ROUTES = ["direct", "condensed", "collective", "learned", "reduced"]


@pytest.mark.parametrize("name", ROUTES)
@pytest.mark.parametrize("seed", [0, 2, 3, 18])
def test_each_route(monkeypatch, name, seed):
    _check(monkeypatch, name, seed)


@pytest.mark.slow
@pytest.mark.parametrize("name", ROUTES)
@pytest.mark.parametrize("seed", range(5, 30))
def test_each_route_on_more_cases(monkeypatch, name, seed):
    _check(monkeypatch, name, seed)


@pytest.mark.mpi
@pytest.mark.parametrize("direct", [pytest.param(True, marks=pytest.mark.slow), False])
def test_plants_on_three_ranks(direct):
    cases = [random_plant(seed) for seed in range(30, 33)]
    found = solve_on_ranks(3, [(case, {"solver.direct": direct}, None) for case in cases])
    for case, summary in zip(cases, found, strict=True):
        assert summary["converged"]
        assert summary["objective"] == pytest.approx(reference.solve(case).objective, rel=1e-5)


@pytest.mark.parametrize("seed", range(40, 48))
def test_units_and_the_zero_of_temperature_change_no_answer(seed):
    plain = spacetime.solve(random_plant(seed))
    other = spacetime.solve(random_plant(seed, 2e-3, 3600.0, 40.0, 293.15, 5e4))
    assert plain.converged and other.converged
    assert other.objective == pytest.approx(plain.objective * 4e-6 * 3600 * 1600, rel=2e-5)
