"""One nonlinear form on a chunk of steps: its value and the matrices of its derivatives."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.case.derivative import derivative, merged
from spacetime.case.expression import STATE, Node, apply, evaluate_all, number
from spacetime.errors import InputError
from spacetime.fem import pointwise
from spacetime.fem.sampling import Basis
from spacetime.model.forms import Form, is_zero, product, total, variable

_MOST_SLOPES = 8e6  # values at quadrature points; beyond them, each product evaluates its own


@dataclass(frozen=True)
class Values:
    """What a form depends on in a chunk of steps. It is evaluated a block of pieces at a time."""

    weights: Array
    times: Array
    data: Mapping[str, Array]  # [piece, point, lane]
    fields: Mapping[str, tuple[Basis, Array]]  # with [dof, lane]
    factors: Array | None = None  # of the whole form, in each lane
    slopes: dict[str, Array] = field(default_factory=dict)  # kept for products, if they are small

    def evaluate(self, nodes: list[Node]) -> Iterator[tuple[slice, list[Any]]]:
        """Each block, and the values of some expressions at its points."""
        names = frozenset().union(*(node.variables for node in nodes))
        for block in pointwise.blocks(self.weights, len(self.times)):
            given = {"t": self.times} | {
                name: self.data[name][block] for name in names & self.data.keys()
            }
            for name in names & self.fields.keys():
                basis, dofs = self.fields[name]
                given[name] = pointwise.sample(basis, block, dofs)
            yield block, evaluate_all(nodes, given)

    def integrands(self, nodes: list[Node]) -> Iterator[tuple[slice, Array, list[Any]]]:
        """Each block, its weights, and what they are to weigh."""
        factors = self.factors
        is_uniform = factors is None or not np.ptp(factors)
        common = factors[0] if factors is not None and is_uniform else 1.0
        for block, found in self.evaluate(nodes):
            scaled = found if is_uniform else [factors * each for each in found]
            yield block, common * self.weights[block], scaled


class Derivative:
    """The matrix of some second or first derivatives of a form, given by pairs of its features."""

    def __init__(
        self, form: Form, nodes: Mapping[tuple[str, str], Node], rows: Array, columns: Array
    ) -> None:
        self._form = form
        kept = {pair: node for pair, node in nodes.items() if not is_zero(node)}
        self.nodes = dict(zip(kept, merged(kept.values()), strict=True))
        self._places = rows, columns
        self.variables = frozenset().union(*(node.variables for node in self.nodes.values()))

    @cached_property
    def _assembler(self) -> pointwise.PointwiseAssembler:
        features = self._form.features
        pairs = [
            pointwise.Pair(
                features[a].basis, features[a].offset, features[b].basis, features[b].offset
            )
            for a, b in self.nodes
        ]
        return pointwise.PointwiseAssembler(pairs, *self._places)

    def matrices(self, values: Values, scale: float, is_optional: bool = False) -> list[Matrix]:
        """A matrix for each lane, or one for all. Optional ones count as 0 where not finite."""
        entries = None
        for block, weights, coefficients in values.integrands(list(self.nodes.values())):
            if is_optional:
                coefficients = [np.nan_to_num(c, posinf=0, neginf=0) for c in coefficients]
            if entries is None:
                entries = self._assembler.zeros(
                    max(np.atleast_1d(c).shape[-1] for c in coefficients)
                )
            self._assembler.add(block, scale * weights, coefficients, entries)
        assert entries is not None
        return self._assembler.matrices(entries)


class FormEvaluator:
    """Fields are ``[dof, lane]`` on all dofs. ``free`` gives each dof's place among the free."""

    def __init__(self, form: Form, free: Array) -> None:
        self.form = form
        self._free = free
        self.states = [name for name, feature in form.features.items() if not feature.control]
        points = form.rule.points
        self._lasting = {"xyz"[a]: points[..., a, None] for a in range(points.shape[-1])}
        for name in form.data.keys() - form.timed:
            self._lasting[name] = form.data[name](0.0)[..., None]
        self._tests = dict(zip(form.tests, merged(form.tests.values()), strict=True))
        self._used = frozenset().union(*(node.variables for node in form.tests.values()))

    def _field(self, name: str, dofs: Array) -> tuple[Basis, Array]:
        feature = self.form.features[name]
        own = dofs[feature.offset :][: feature.basis.size]
        return feature.basis, np.require(own, np.float64, ["C", "W"])

    def values(self, y: Array, designs: Mapping[str, Array], times: Array) -> Values:
        """Everything that the form depends on, for the states and designs of some times."""
        form = self.form
        fields = {
            name: self._field(name, designs[feature.control] if feature.control else y)
            for name, feature in form.features.items()
        }
        timed = {
            name: np.stack([form.data[name](t) for t in times], axis=-1)
            for name in self._used & form.timed - {"t"}
        }
        return Values(form.rule.weights, times, self._lasting | timed, fields)

    def _add(self, tests: Mapping[str, Node], values: Values, scale: float, out: Array) -> None:
        for block, weights, integrands in values.integrands(list(tests.values())):
            weights *= scale
            for name, integrand in zip(tests, integrands, strict=True):
                feature = self.form.features[name]
                pointwise.integrate(feature.basis, block, weights, integrand, out[feature.offset :])

    def add_value(self, values: Values, scale: float, out: Array) -> None:
        """Add ``scale`` times the form to a field."""
        self._add(self._tests, values, scale, out)

    def _integrands(self, slopes: Mapping[tuple[str, str], Node], forward: bool) -> dict[str, Node]:
        """Those of the derivative by the state, or of its transpose, times a field."""
        terms: dict[str, list[Node]] = {}
        for pair, node in slopes.items():
            test, trial = pair if forward else pair[::-1]
            terms.setdefault(test, []).append(product(node, variable(f"adjoint {trial}")))
        return dict(zip(terms, merged(map(total, terms.values())), strict=True))

    @cached_property
    def _products(self) -> dict[tuple[bool, bool], dict[str, Node]]:
        """By whether the slopes are kept, and by the direction."""
        nodes = self.by_state.nodes
        kept = {pair: variable(f"slope {pair}") for pair in nodes}
        return {
            (is_kept, forward): self._integrands(kept if is_kept else nodes, forward)
            for is_kept in (True, False)
            for forward in (True, False)
        }

    def _with_slopes(self, values: Values) -> Values:
        nodes = self.by_state.nodes
        if not values.slopes:
            whole = np.empty((len(nodes), *values.weights.shape, len(values.times)))
            for block, found in values.evaluate(list(nodes.values())):
                for out, own in zip(whole, found, strict=True):
                    out[block] = own
            values.slopes.update(zip((f"slope {pair}" for pair in nodes), whole, strict=True))
        return replace(values, data=values.slopes)

    def add_product(
        self, values: Values, x: Array, forward: bool, scale: float, out: Array
    ) -> None:
        """Add ``scale`` times the derivative by the state, or its transpose, times x to a field."""
        size = len(self.by_state.nodes) * values.weights.size * len(values.times)
        is_kept = size <= _MOST_SLOPES
        values = self._with_slopes(values) if is_kept else values
        self._add(self._products[is_kept, forward], self.with_adjoint(values, x), scale, out)

    def require_finite(self, values: Values) -> None:
        """Refuse a user's expression that, or whose derivative, is not finite for these values."""
        for expression in self.form.given:
            nodes = [variable(STATE), expression.root, derivative(expression.root, STATE)]
            for _, found in values.evaluate(nodes):
                states, *results = np.broadcast_arrays(*found)
                for result, what in zip(results, ("", "the derivative of "), strict=True):
                    if not np.isfinite(result).all():
                        state = states.flat[np.argmin(np.isfinite(result))]
                        raise InputError(
                            f"{expression.key}: {what}{expression.typed!r} is not finite at the "
                            f"start, s = {state:.6g}; give problem.initial a value at which it is"
                        )

    def first_derivative(
        self, names: list[str], columns: Array, keep: Callable[[str, str], bool] | None = None
    ) -> Derivative:
        """The derivative by some features, whose dofs have the places ``columns``."""
        nodes = {
            (test, name): derivative(node, name)
            for test, node in self.form.tests.items()
            for name in names
            if keep is None or keep(test, name)
        }
        return Derivative(self.form, nodes, self._free, columns)

    @cached_property
    def by_state(self) -> Derivative:
        """The derivative by the free dofs of the state."""
        return self.first_derivative(self.states, self._free)

    def _is_value(self, name: str) -> bool:
        return self.form.features[name].basis is self.form.rule.value

    @cached_property
    def without_reaction(self) -> Derivative:
        """The same without products of two values. For convection it is Picard's operator."""
        return self.first_derivative(
            self.states, self._free, lambda a, b: not (self._is_value(a) and self._is_value(b))
        )

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the derivative by the state pairs each feature with itself alone."""
        return all(test == trial for test, trial in self.by_state.nodes)

    def growth(self, values: Values) -> float:
        """The most negative reaction in a scalar state's derivative on the cells, negated."""
        reaction = self.by_state.nodes.get((STATE, STATE))
        if reaction is None or self.form.has_rate or self.form.rule.normal_slope:
            return 0.0
        return max(0.0, *(-float(np.min(found)) for _, (found,) in values.evaluate([reaction])))

    def second_derivative(
        self, first: list[str], rows: Array, second: list[str], columns: Array
    ) -> Derivative:
        """That of the form times an adjoint, by two sets of features with the given places."""
        tests = self.form.tests
        weighted = total(product(variable(f"adjoint {name}"), tests[name]) for name in tests)
        slopes = {name: derivative(weighted, name) for name in first}
        nodes = {(a, b): derivative(slopes[a], b) for a in first for b in second}
        return Derivative(self.form, nodes, rows, columns)

    @cached_property
    def curvature(self) -> Derivative:
        """The second derivative by the state."""
        return self.second_derivative(self.states, self._free, self.states, self._free)

    @cached_property
    def convex_curvature(self) -> Derivative:
        """Its part that pairs a feature with itself, where that is positive."""
        own = {pair: node for pair, node in self.curvature.nodes.items() if pair[0] == pair[1]}
        nodes = {pair: apply("max", node, number(0)) for pair, node in own.items()}
        return Derivative(self.form, {} if self.form.has_rate else nodes, self._free, self._free)

    def features_of(self, control: str | None) -> list[str]:
        """The names of a design's features."""
        return [name for name, feature in self.form.features.items() if feature.control == control]

    def with_adjoint(self, values: Values, q: Array) -> Values:
        """The values with a second field, as ``curvature`` needs them."""
        more = {f"adjoint {name}": self._field(name, q) for name in self.states}
        return replace(values, fields={**values.fields, **more})
