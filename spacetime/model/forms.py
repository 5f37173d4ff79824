"""Nonlinear terms of an equation, as formulas at quadrature points.

A form is ∫ Σ_a F_a · v_a, where each v_a is a component of the test function or a derivative of
one. Each F_a is an expression in such components and derivatives of the state, in the unknown
coefficients, in known data and in x, y, z and t. All its derivatives are taken symbolically, so
an equation only has to write F down.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Protocol

import numpy as np

from spacetime.arrays import Array
from spacetime.case.expression import STATE, Expression, Node, apply, number
from spacetime.errors import InputError
from spacetime.fem.sampling import Basis, Sampling
from spacetime.model.materials import Materials


def variable(name: str) -> Node:
    """A leaf of an expression."""
    return Node("variable", value=name, variables=frozenset([name]))


def is_zero(node: Node) -> bool:
    """Whether an expression is the constant 0."""
    return not node.variables and node.value == 0


def total(terms: Iterable[Node]) -> Node:
    """The sum of some expressions."""
    kept = [term for term in terms if not is_zero(term)]
    return reduce(lambda a, b: apply("+", a, b), kept) if kept else number(0)


def product(*factors: Node | float) -> Node:
    """The product of some expressions and numbers."""
    nodes = [factor if isinstance(factor, Node) else number(factor) for factor in factors]
    if any(map(is_zero, nodes)):
        return number(0)
    kept = [node for node in nodes if node.variables or node.value != 1]
    return reduce(lambda a, b: apply("*", a, b), kept) if kept else number(1)


def difference(first: Node, second: Node) -> Node:
    """``first - second``, which is 0 if they are the same expression."""
    return number(0) if first is second else total([first, product(-1, second)])


@dataclass(frozen=True, eq=False)
class Feature:
    """A function at the points: ``basis`` applied to the dofs from ``offset`` on.

    They are dofs of the state, or of the control called ``control``.
    """

    basis: Basis
    offset: int = 0
    control: str | None = None


class Unknown(Protocol):
    """A coefficient that is estimated."""

    def value(self, form: "Form", known: Node, index: tuple[int, ...]) -> Node:
        """One of its components in a form, given that of the first guess."""


@dataclass(eq=False)
class Form:
    """One nonlinear term. If ``is_inertial``, its state is the time derivative.

    If ``is_stored``, it is the term's own time derivative that enters the equation.
    """

    rule: Sampling
    materials: Materials
    unknowns: Mapping[str, Unknown]
    is_inertial: bool = False
    is_stored: bool = False
    features: dict[str, Feature] = field(default_factory=dict)
    data: dict[str, Callable[[float], Array]] = field(default_factory=dict)  # [piece, point]
    timed: set[str] = field(default_factory=lambda: {"t"})  # the names that depend on time
    tests: dict[str, Node] = field(default_factory=dict)  # by the feature that they multiply
    given: list[Expression] = field(default_factory=list)  # the user's, for messages
    _known: dict[tuple[str, tuple[int, ...]], Node] = field(default_factory=dict)

    @property
    def has_rate(self) -> bool:
        """Whether it is divided by the length of a step."""
        return self.is_inertial or self.is_stored

    def state(self, component: int = 0, axis: int | None = None) -> Node:
        """A component of the state, or its derivative along an axis."""
        name = STATE if (component, axis) == (0, None) else f"state {component} {axis}"
        basis = self.rule.value if axis is None else self.rule.gradient[axis]
        self.features.setdefault(name, Feature(basis, component * basis.size))
        return variable(name)

    def datum(self, name: str, values: Callable[[float], Array], varies: bool = False) -> Node:
        """Known values at the points, as a function of time."""
        self.data[name] = values
        if varies:
            self.timed.add(name)
        return variable(name)

    def known(self, name: str, *index: int) -> Node:
        """A component of a coefficient as the case gives it. A scalar serves as a tensor too."""
        coefficient = self.materials[name]
        if len(index) == 2 and not coefficient.rank:
            return self.known(name) if index[0] == index[1] else number(0)
        if (name, index) not in self._known:
            varies = "t" in coefficient.variables

            def values(t: float) -> Array:
                sampled = coefficient.sample(self.rule.points, self.rule.cells, t)
                return np.moveaxis(sampled, (0, 1), (-2, -1))[index]

            uniform = coefficient.at(0.0) if coefficient.is_uniform and not varies else None
            self._known[name, index] = (
                number(uniform)
                if isinstance(uniform, float)
                else self.datum(f"{name} {index}", values, varies)
            )
        return self._known[name, index]

    def coefficient(self, name: str, *index: int) -> Node:
        """A component of a coefficient, which depends on its design if it is estimated."""
        known = self.known(name, *index)
        return self.unknowns[name].value(self, known, index) if name in self.unknowns else known

    def typed(self, expression: Expression, mask: Array | None = None) -> Node:
        """A user's expression in the state ``s``, and zero outside the cells of a mask."""
        dimension = self.rule.points.shape[-1]
        if missing := expression.variables & set("xyz"[dimension:]):
            raise InputError(
                f"{expression.key}: uses '{min(missing)}', which this mesh does not have"
            )
        self.state()
        self.given.append(expression)
        return self.inside(expression.root, mask)

    def inside(self, node: Node, mask: Array | None) -> Node:
        """An expression on the cells of a mask, and zero on the others."""
        if mask is None or mask.all():
            return node
        flags = np.broadcast_to(1.0 * mask[self.rule.cells, None], self.rule.weights.shape)
        return apply(
            "where", self.datum(f"inside {len(self.data)}", lambda _: flags), node, number(0)
        )

    def add(self, integrand: Node, component: int = 0, axis: int | None = None) -> None:
        """Add the integral of ``integrand`` times a test component, or its derivative."""
        if not is_zero(integrand):
            name = self.state(component, axis).value
            self.tests[name] = total([self.tests.get(name, number(0)), integrand])
