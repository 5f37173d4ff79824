"""One nonlinear form on a chunk of steps: its value and the matrices of its derivatives."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.case.derivative import derivative
from spacetime.case.expression import STATE, Expression, Node
from spacetime.errors import InputError
from spacetime.fem.pointwise import Pair, PointwiseAssembler
from spacetime.fem.sampling import Basis
from spacetime.kernels.matrices import BatchedMatrix
from spacetime.model.forms import Form, is_zero, product, total, variable

# The values of a form's variables at its points, each ``[point, lane]`` or broadcast to that.
Values = Mapping[str, Array]


def _evaluate(node: Node, values: Values, points: int) -> Array:
    """``[point, lane]``, with a single lane if the steps do not differ."""
    given = {name: values[name] for name in node.variables} | {"": np.broadcast_to(0, (points, 1))}
    return Expression("", node).evaluate(given)


class Derivative:
    """The matrix of some second or first derivatives of a form, given by pairs of its features."""

    def __init__(
        self, form: Form, nodes: Mapping[tuple[str, str], Node], rows: Array, columns: Array
    ) -> None:
        self._form = form
        self.nodes = {pair: node for pair, node in nodes.items() if not is_zero(node)}
        self._places = rows, columns
        self.variables = frozenset().union(*(node.variables for node in self.nodes.values()))

    @cached_property
    def _assembler(self) -> PointwiseAssembler:
        features = self._form.features
        pairs = [
            Pair(features[a].basis, features[a].offset, features[b].basis, features[b].offset)
            for a, b in self.nodes
        ]
        return PointwiseAssembler(self._form.rule.weights, pairs, *self._places)

    def matrices(self, values: Values, scale: float, is_optional: bool = False) -> list[Matrix]:
        """A matrix for each lane, or one for all. Optional ones count as 0 where not finite."""
        points = self._form.rule.weights.size
        coefficients = [scale * _evaluate(node, values, points) for node in self.nodes.values()]
        if is_optional:
            coefficients = [np.nan_to_num(c, posinf=0, neginf=0) for c in coefficients]
        lanes = max(c.shape[1] for c in coefficients)
        return self._assembler.matrices([np.broadcast_to(c, (points, lanes)) for c in coefficients])


class FormEvaluator:
    """Fields are ``[dof, lane]`` on all dofs. ``free`` gives each dof's place among the free."""

    def __init__(self, form: Form, free: Array) -> None:
        self.form = form
        self._free = free
        self._points = form.rule.weights.size
        self._sampling: dict[Basis, BatchedMatrix] = {}
        self._integration: dict[Basis, BatchedMatrix] = {}
        self.states = [name for name, feature in form.features.items() if not feature.control]
        coordinates = form.rule.points.reshape(self._points, -1)
        self._lasting = {"xyz"[a]: coordinates[:, [a]] for a in range(coordinates.shape[1])}
        for name in form.data.keys() - form.timed:
            self._lasting[name] = form.data[name](0.0).reshape(-1, 1)
        self._used = frozenset().union(*(node.variables for node in form.tests.values()))

    def _sample(self, name: str, field: Array) -> Array:
        feature = self.form.features[name]
        basis = feature.basis
        if basis not in self._sampling:
            self._sampling[basis] = BatchedMatrix(basis.matrix, np.float64)
        return self._sampling[basis] @ field[feature.offset :][: basis.size]

    def values(self, y: Array, designs: Mapping[str, Array], times: Array) -> dict[str, Array]:
        """Everything that the form depends on, for the states and designs of some times."""
        values = self._lasting | {"t": times}
        for name in self._used & self.form.features.keys():
            control = self.form.features[name].control
            values[name] = self._sample(name, designs[control] if control else y)
        for name in self._used & self.form.timed - {"t"}:
            values[name] = np.column_stack([self.form.data[name](t).ravel() for t in times])
        return values

    def add_value(self, values: Values, scale: float, out: Array) -> None:
        """Add ``scale`` times the form to a field."""
        for name, node in self.form.tests.items():
            feature = self.form.features[name]
            basis = feature.basis
            if basis not in self._integration:
                matrix = self.form.rule.integration(basis)
                self._integration[basis] = BatchedMatrix(matrix, np.float64)
            integrand = _evaluate(node, values, self._points)
            out[feature.offset :][: basis.size] += scale * (self._integration[basis] @ integrand)

    def require_finite(self, values: Values) -> None:
        """Refuse a user's expression that, or whose derivative, is not finite for these values."""
        for expression in self.form.given:
            slope = derivative(expression.root, STATE)
            for node, what in ((expression.root, ""), (slope, "the derivative of ")):
                is_finite = np.isfinite(_evaluate(node, values, self._points))
                if not is_finite.all():
                    first = np.unravel_index(np.argmin(is_finite), is_finite.shape)
                    state = f", s = {values[STATE][first]:.6g}" if STATE in values else ""
                    raise InputError(
                        f"{expression.key}: {what}{expression.typed!r} is not finite at the "
                        f"start{state}; give problem.initial a value at which it is"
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
        if reaction is None or self.form.is_inertial or self.form.rule.normal_slope:
            return 0.0
        return max(0.0, -float(_evaluate(reaction, values, self._points).min()))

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

    def features_of(self, control: str | None) -> list[str]:
        """The names of a design's features."""
        return [name for name, feature in self.form.features.items() if feature.control == control]

    def with_adjoint(self, values: Values, q: Array) -> Values:
        """The values that ``curvature`` needs."""
        return {**values, **{f"adjoint {name}": self._sample(name, q) for name in self.form.tests}}
