"""Compare a run and its result file with the independent reference."""

import numpy as np
import pytest
from helpers import distance
from scipy.spatial import KDTree

import spacetime

RTOL = 1e-8
# Ten times rtol is promised in the solver's norms. Nodal values weigh up to four times as much
# at a corner.
FIELD_TOLERANCE = 40 * RTOL
COST_TOLERANCE = 1e-6


def assert_fields(path, expected, tolerance=FIELD_TOLERANCE):
    """`expected` maps names to the reference's fields, whose dofs come in another order."""
    with spacetime.open_result(path) as result:
        for name, field in expected.items():
            values = result[name].values[()]
            if field.points is not None:
                gaps, order = KDTree(result[name].points[()]).query(field.points)
                assert values.shape[1] == len(order), name
                assert gaps.max() <= 1e-9 * np.abs(field.points).max(), name
                values = values[:, order]
            assert distance(values, field.values) < tolerance, name


def assert_agrees(summary, path, expected):
    assert summary["converged"]
    assert summary["objective"] == pytest.approx(expected.objective, rel=COST_TOLERANCE, abs=0)
    assert summary["control_cost"] == pytest.approx(
        expected.control_cost, rel=COST_TOLERANCE, abs=0
    )
    assert_fields(path, expected.fields)
