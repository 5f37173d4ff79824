"""What the default picture shows."""

from itertools import pairwise

import numpy as np
import pytest
from helpers import ROOT, solve

import spacetime
from spacetime.plots.overview import eventful_times, overview_figure
from spacetime.plots.sections import choose_plane


def panels(name, **overrides):
    """The axes of the picture, by their titles."""
    assert spacetime.solve(
        ROOT / f"cases/{name}.toml", output="r.h5", overrides=overrides
    ).converged
    with spacetime.open_result("r.h5") as result:
        figure = overview_figure(result, None)
        figure.draw_without_rendering()
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def test_amplitudes_are_drawn_once_by_name_against_their_bounds():
    drawn = panels("mould", **{"mesh.refine": 0, "time.steps": 12})
    assert [title for title in drawn if "control" in title] == ["control"]
    lines = {line.get_label().strip(): line.get_ydata() for line in drawn["control"].lines}
    with spacetime.open_result("r.h5") as result:
        np.testing.assert_array_equal(lines["heater3"][1:], result["control"].values[:, 2])
    assert {lines["bound"][0], lines["_bound"][0]} == {0, 2500}
    miss = next(axes for title, axes in drawn.items() if title.startswith("state − target"))
    assert 0 < np.isfinite(miss.images[0].get_array().filled(np.nan)).mean() < 0.1  # the skin alone


def test_a_thin_domain_has_no_overlapping_ticks_and_its_boundary_control_is_a_map():
    drawn = panels("battery", **{"mesh.refine": 0, "time.steps": 8})
    assert (drawn["control"].get_xlabel(), drawn["control"].get_ylabel()) == ("t", "y")
    for axes in drawn.values():
        for axis in axes.xaxis, axes.yaxis:
            boxes = [text.get_window_extent() for text in axis.get_ticklabels()]
            assert not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_a_wave_shows_its_amplitude_and_real_part():
    assert {"state: amplitude", "state: real part"} <= set(panels("helmholtz"))


def test_active_limits_are_marked():
    drawn = panels("state-limit", **{"mesh.cells": [8, 8], "time.steps": 6})
    assert "limit[1]" in drawn and any("limit active" in title for title in drawn)


def test_the_times_include_that_of_a_short_event():
    solve("heat-data", "r.h5", objective__target="9*exp(-(t - 0.3)^2/0.001)")
    with spacetime.open_result("r.h5") as result:
        assert min(abs(t - 0.3) for t in eventful_times(result, 3)) < 0.11


@pytest.mark.parametrize(
    ("lower", "upper", "cut"),
    [([0.6, 0.7, 0.1], [0.9, 0.9, 0.4], (1, 0.8)), ([0.2, 0.4, 0.9], [0.8, 0.9, 1], (1, 0.65))],
    ids=["a block", "a layer"],
)
def test_the_cut_passes_through_what_is_observed(lower, upper, cut):
    plane = choose_plane(np.array([[0.0] * 3, [1.0] * 3]), None, np.linspace(lower, upper, 5))
    assert plane.cut == pytest.approx(cut)
