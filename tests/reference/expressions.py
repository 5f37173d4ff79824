"""The expressions of the tests' own cases, which Python evaluates.

Python's precedence holds, so comparisons that are joined by & or | need parentheses.
"""

import ast
import re
from functools import partial, reduce

import numpy as np

FUNCTIONS = ["sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh", "sinh", "cosh", "where"]
NAMES = {name: getattr(np, name) for name in [*FUNCTIONS, "arctan2", "pi"]} | {
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
}


def listed(value):
    return value if isinstance(value, list) else [value]


def read_table(path):
    return np.atleast_1d(np.genfromtxt(path, delimiter=",", names=True))


class Expressions:
    def __init__(self, case, folder):
        self.parameters = {}
        for name, value in case.get("parameters", {}).items():
            self.parameters[name] = f"({self.expanded(value)})"
        self.series = {}
        for name, entry in case.get("series", {}).items():
            table = read_table(folder / entry["file"])
            self.series[name] = partial(np.interp, xp=table["t"], fp=table[entry["column"]])

    def expanded(self, expression):
        text = str(expression).replace("^", "**")
        return re.sub(r"\b[A-Za-z_]\w*", lambda name: self.parameters.get(name[0], name[0]), text)

    def __call__(self, expression, x, t=0.0, **more):
        """The values at the points x[axis, ...]."""
        names = NAMES | dict(zip("xyz", x, strict=False)) | {"t": t} | more
        names |= {name: series(t) for name, series in self.series.items()}
        return eval(self.expanded(expression), names) + np.zeros(x.shape[1:])

    def number(self, expression):
        return float(self(expression, np.zeros(0)))

    def jumps(self, expression):
        """Whether it holds a condition on a coordinate."""
        return any(
            isinstance(inner, ast.Name) and inner.id in ("x", "y", "z")
            for node in ast.walk(ast.parse(self.expanded(expression)))
            if isinstance(node, ast.Compare)
            for inner in ast.walk(node)
        )
