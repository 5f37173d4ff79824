import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spacetime.case.derivative import derivative
from spacetime.case.expression import Expression

POINT, T = np.array([0.3, 0.7, -0.2]), 1.5


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + 1", 1.18),
        ("-x**2", -0.09),
        ("2^3^2", 512),
        ("1/2", 0.5),
        ("x > 0.25 & y < 0.75", 1),
        ("(x > 0.5) | ~(y > 0.5)", 0),
        ("x < 0.5 and not y < 0.5", 1),
        ("(x > 0) + (y > 0) - (z > 0)", 2),
        ("0 < x < 0.2", 0),
        ("where(z < 0, t, 1/0)", 1.5),
        ("max(x, y, z) - min(x, y)", 0.4),
        ("arctan2(y, x)", math.atan2(0.7, 0.3)),
        ("SIN(Pi/2) + abs(z)", 1.2),
        (" 1e-3\n + .5 ", 0.501),
        ("−x", -0.3),
    ],
)
def test_value(text, expected):
    assert Expression.parse(text)(POINT, T) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('touch x')", "not allowed"),
        ("x.real", "not allowed"),
        ("[x for x in y]", "not allowed"),
        ("exec(x)", "unknown function 'exec'"),
        ("sine(x)", "did you mean 'sin'"),
        ("t/T", "unknown name 'T'"),
        ("2 x", "a product needs"),
        ("0,5", "decimals with a point"),
        ("sin(x, y)", "takes 1 argument"),
        ("9**9**9**9", "exponent"),
        ("1/0", "not finite"),
        ("(" * 500 + "x" + ")" * 500, "deep"),
        ("-" * 2000 + "x", "deep"),
        ("x" + "+x" * 3000, "limit is 4000"),
        (True, "expected a number"),
        (10**400, "not finite"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusal(text, cause):
    with pytest.raises(ValueError, match=cause):
        Expression.parse(text)


def test_parameters_that_double_cost_no_more_than_their_number():
    parameters = {"lambda": Expression.parse("x").root}
    for _ in range(80):
        parameters["lambda"] = Expression.parse("lambda + lambda", parameters).root
    assert Expression.parse("lambda", parameters)(POINT) == pytest.approx(0.3 * 2.0**80)


def formulas():
    leaves = st.sampled_from([("x", 0.3), ("t", T), ("2.5", 2.5), ("pi", math.pi)])

    def grow(inner):
        return st.one_of(
            st.builds(lambda a, b: (f"({a[0]} - {b[0]})", a[1] - b[1]), inner, inner),
            st.builds(lambda a, b: (f"({a[0]} * {b[0]})", a[1] * b[1]), inner, inner),
            st.builds(lambda a: (f"tanh({a[0]})", math.tanh(a[1])), inner),
        )

    return st.recursive(leaves, grow, max_leaves=10)


@given(formulas())
def test_random_formulas_agree_with_python(formula):
    assert Expression.parse(formula[0])(POINT, T) == pytest.approx(formula[1], abs=1e-9)


@settings(max_examples=300)
@given(st.text("xt1e.+-*/^()<>=&|~, andotsi", max_size=12))
def test_any_text_parses_or_is_refused(text):
    try:
        parsed = Expression.parse(text)
    except ValueError as error:
        assert str(error)
    else:
        assert parsed.evaluate({"x": np.ones(2), "t": np.ones(())}).shape == (2,)


@pytest.mark.parametrize(
    "text",
    [
        "s**3 - x*s",
        "2**s / (1 + s*s) - s**s",
        "sin(s)*cos(2*s) + tan(s/3) + sinh(s)*cosh(s) + tanh(s)",
        "exp(-s) * log(1 + s) + sqrt(s)",
        "abs(s - 1)**3 + arctan2(s, 2 - s)",
        "min(s, 1)**2 + max(s, 1, s*s) + where(s > 1, s**4, -s) * (s < 5)",
    ],
)
def test_symbolic_derivative_against_a_difference_quotient(text):
    given = Expression.parse(text, variables=("x", "s"))
    slope = Expression(text, derivative(given.root, "s"), "")

    def at(expression, s):
        return expression.evaluate({"x": np.array(0.3), "s": s})

    s = np.array([0.2, 0.9, 1.7])
    np.testing.assert_allclose(
        at(slope, s), (at(given, s + 1e-6) - at(given, s - 1e-6)) / 2e-6, 1e-7
    )


@pytest.mark.parametrize(
    ("text", "jumps"),
    [
        ("2 * (x > 0.5)", True),
        ("sin(t * inside)", True),
        ("where(y, 1, 2)", True),
        ("where(t > 1, z < 1, 0)", True),
        ("not x", True),
        ("x < t", True),
        ("x * (t > 1)", False),
        ("where(t > 1 and t < 2, x, y)", False),
        ("x * (1 > 0)", False),
        ("max(x, abs(y))", False),
    ],
)
def test_only_a_condition_on_place_is_a_jump(text, jumps):
    parameters = {"inside": Expression.parse("x**2 + y**2 < 1").root}
    assert Expression.parse(text, parameters).jumps == jumps


def test_many_points_at_several_times():
    points = np.random.default_rng(0).random((1300, 4, 2))
    times = np.array([0.0, 0.3, 2.0])
    x, y = points[..., :1], points[..., 1:]
    found = Expression.parse("exp(-(x - t)**2) * y + t").at_times(points, times)
    np.testing.assert_allclose(found, np.exp(-((x - times) ** 2)) * y + times, rtol=1e-14)
