"""Few actuators, small observed zones, bounds and a tiny β, at default settings."""

from functools import cache

import pytest
from helpers import ANSWERS, solve, tables

NAMES = ["wafer-box", "mould-box", "microchannel-box"]
TOLERANCE = 1e-4
# Counts are level if eight times the slabs cost at most half as much again, or a few more.
GROWTH = 1.5
SLACK = 4


@cache
def by_default(name):
    return solve(name)


def mould_in(metre, second, kelvin, watt):
    """The mould in units in which a metre, a second, a kelvin and a watt are these numbers."""
    case = tables("mould-box")
    power = watt / metre
    squared = f"((x/{metre} - {{}})^2 + (y/{metre} - 0.06)^2)"
    peak = f"{kelvin / second / power} / (pi * 0.02^2 * rc)"
    case["problem"] |= {"diffusion": f"30/rc * {metre**2 / second}", "initial": 293.15 * kelvin}
    case["mesh"]["upper"] = [0.3 * metre, 0.12 * metre]
    case["time"]["end"] *= second
    case["objective"] = {
        "target": f"{kelvin} * (293.15 + 160*min(t/{1800 * second}, 1))",
        "region": f"y > {0.11 * metre}",
        "beta": case["objective"]["beta"] * (kelvin * metre / power) ** 2,
    }
    case["control"]["shapes"] = [f"{peak} * exp(-{squared.format(x)}/0.02^2)" for x in (0.1, 0.2)]
    case["control"]["upper"] *= power
    return case


@pytest.mark.parametrize("name", NAMES)
def test_known_answer_at_the_default_rtol(name):
    for key, value in ANSWERS[f"{name}.toml"].items():
        # The channel's costs are near 1e-19, far below the absolute tolerance of approx.
        assert getattr(by_default(name), key) == pytest.approx(value, rel=TOLERANCE, abs=0), key


@pytest.mark.parametrize(
    ("metre", "second", "kelvin", "watt"),
    [(1e3, 1 / 3600, 1, 1e-3), (1e-2, 1e3, 1e-3, 1e6)],
    ids=["mm, h, K, kW", "hm, ms, kK, microwatt"],
)
def test_other_units_take_the_same_iterations(metre, second, kelvin, watt):
    report = solve(mould_in(metre, second, kelvin, watt))
    expected = ANSWERS["mould-box.toml"]["objective"] * (kelvin * metre) ** 2 * second
    assert report.objective == pytest.approx(expected, rel=TOLERANCE, abs=0)
    assert abs(report.iterations - by_default("mould-box").iterations) <= 2


@pytest.mark.parametrize("name", NAMES)
def test_block_applications_stay_level_from_2_to_16_slabs(name):
    few = solve(name, solver__slabs=2)
    many = solve(name, solver__slabs=16)
    assert many.objective == pytest.approx(few.objective, rel=TOLERANCE, abs=0)
    assert 0 < many.block_applications <= GROWTH * few.block_applications + SLACK
