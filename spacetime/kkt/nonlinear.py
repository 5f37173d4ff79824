"""The nonlinear forms of a model over a rank's steps."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import clear_padding, unpack
from spacetime.kkt.control_space import ControlSpace, Part
from spacetime.kkt.coupling import Coupling
from spacetime.kkt.design_curvature import DesignCurvature
from spacetime.kkt.forms import Derivative, FormEvaluator, Values
from spacetime.kkt.state import Jacobian, Series, StateOperator
from spacetime.parallel.halo import widened_steps


@dataclass(frozen=True)
class _Stage:
    """``weight`` times a form at ``now · y[k] + earlier · y[k - 1]``, ``lag`` steps before t_k."""

    evaluator: FormEvaluator
    weight: float
    now: float
    earlier: float
    lag: int = 0


class _Window:
    """States and designs on a rank's steps, with their overlap and two more on each side."""

    def __init__(self, forms: "Forms", y: Array, u: Array) -> None:
        self._forms = forms
        self._steps, self._y = forms.widened(y)
        self._initial = forms.initial_state(u)
        self._designs = {}
        for part in forms.designs:
            values = part.by_row(u)
            if not part.control.is_static:
                values = widened_steps(forms.partition, values, extra=2)[1]
            self._designs[str(part.control.name)] = values

    def state(self, steps: Array) -> Array:
        """``[dof, lane]`` on all dofs. Step -1 is the initial state."""
        state = self._forms.state
        equation = state.equation
        whole = np.zeros((equation.size, len(steps)))
        known = np.maximum(steps, 0)
        whole[equation.free] = state.layout.gather(self._y[known - self._steps.start].T)
        if equation.fixed_values:
            whole[equation.fixed] = equation.fixed_values(state.grid.state_times(known))
        whole[:, steps < 0] = self._initial[:, None]
        return whole

    def values(self, stage: _Stage, steps: Array) -> Values:
        """What a stage depends on in the equations of some steps."""
        parts = (stage.now, steps), (stage.earlier, steps - 1)
        y = sum(factor * self.state(which) for factor, which in parts if factor)
        designs = {
            name: (rows if len(rows) == 1 else rows[steps - self._steps.start]).T
            for name, rows in self._designs.items()
        }
        grid = self._forms.state.grid
        times = 0.0 * steps if grid.is_steady else grid.state_times(steps - stage.lag)
        return stage.evaluator.values(np.asarray(y), designs, times)


class Forms:
    """Their value and derivatives, in the scaled equation. All methods are collective."""

    def __init__(self, state: StateOperator, controls: ControlSpace) -> None:
        self.state = state
        self.partition = controls.partition
        self._controls = controls
        equation = state.equation
        grid = state.grid
        self.designs = [part for part in controls.parts if part.control.kind == "coefficient"]
        self._places = np.full(equation.size, -1)
        self._places[equation.free] = np.arange(len(equation.free))
        self._has_equation = ~np.isin(equation.free, equation.imposed)
        self._stages: list[_Stage] = []
        for form in equation.forms:
            evaluator = FormEvaluator(form, self._places)
            if form.is_inertial:
                self._stages.append(_Stage(evaluator, 1.0, grid.rate, -grid.rate))
                continue
            self._stages.append(_Stage(evaluator, grid.theta, 1.0, 0.0))
            if grid.theta < 1:
                self._stages.append(_Stage(evaluator, 1 - grid.theta, 0.0, 1.0, lag=1))
        self._stages = [stage for stage in self._stages if stage.now or stage.earlier]
        self._derivatives: dict[Hashable, Derivative] = {}

    def widened(self, field: Array) -> tuple[range, Array]:
        """A field as ``[step, own free dof]`` on the steps of a window."""
        return widened_steps(self.partition, unpack(field, len(self.partition.owned)), extra=2)

    def initial_state(self, u: Array) -> Array:
        """The state at t = 0 on all dofs, with the controls that act on it."""
        return initial_state(self.state, self._controls, u)

    def add_value(self, y: Array, u: Array, out: Array) -> None:
        """Add the forms to the residual of the state equation."""
        state = self.state
        window = _Window(self, y, u)
        has_equation = self._has_equation[state.layout.own, None]
        for chunk, steps in enumerate(state.grid.chunks(self.partition.owned)):
            whole = np.zeros((state.equation.size, len(steps)))
            for stage in self._stages:
                stage.evaluator.add_value(window.values(stage, steps), stage.weight, whole)
            out[chunk] += state.s * has_equation * whole[state.equation.own_free]
        clear_padding(out, len(self.partition.owned))

    def require_finite(self, y: Array, u: Array) -> None:
        """Refuse a user's expression that is not finite at this point."""
        window = _Window(self, y, u)
        chunks = self.state.grid.chunks(self.partition.owned)
        values = [(s, window.values(s, steps)) for steps in chunks[:1] for s in self._stages]
        with self.partition.everyone.together():
            for stage, given in values:
                stage.evaluator.require_finite(given)

    def _varies(self, derivative: Derivative, evaluator: FormEvaluator) -> bool:
        form = evaluator.form
        stepwise = {part.control.name for part in self.designs if not part.control.is_static}
        features = {n for n, f in form.features.items() if not f.control or f.control in stepwise}
        features |= {f"adjoint {name}" for name in form.tests}
        return bool(derivative.variables & (form.timed | features))

    def _series(
        self,
        steps: range,
        terms: list[tuple[_Stage, Derivative, float]],
        values: "_ValuesOf",
        is_second: bool = False,
    ) -> Series | None:
        """The sum of some stages' first or second derivatives, each times a factor."""
        terms = [term for term in terms if term[1].nodes and term[2]]
        if not terms:
            return None
        varies = any(self._varies(derivative, s.evaluator) for s, derivative, _ in terms)
        matrices: list[Matrix] = []
        for lanes in self.state.grid.chunks(steps if varies else steps[:1]):
            # Powers such as |s|^1.5 have no second derivative at zero, so those are optional.
            parts = [
                derivative.matrices(values(s, lanes), self.state.s * s.weight * factor, is_second)
                for s, derivative, factor in terms
            ]
            for lane in range(lanes[-1] - lanes[0] + 1):
                first, *others = (part[lane % len(part)] for part in parts)
                matrix = sum(others, first)
                matrices.append(matrix if is_second else self._equations_only(matrix))
        return Series(matrices, steps.start)

    def _equations_only(self, matrix: Matrix) -> Matrix:
        if self._has_equation.all():
            return matrix
        return (sp.diags(1.0 * self._has_equation) @ matrix).tocsr()

    def _equation_steps(self) -> range:
        return replace(self.partition, overlap=self.partition.overlap + 1).widened(
            self.partition.owned
        )

    def jacobian(self, y: Array, u: Array) -> Jacobian:
        """The derivative by the state, on this rank's slabs."""
        window = _Window(self, y, u)
        steps = self._equation_steps()
        growths = [0.0]

        def values(stage: _Stage, lanes: Array) -> Values:
            given = window.values(stage, lanes)
            growths.append(stage.evaluator.growth(given))
            return given

        def now(pick: Callable[[FormEvaluator], Derivative]) -> Series:
            terms = [(stage, pick(stage.evaluator), stage.now) for stage in self._stages]
            return self._series(steps, terms, values) or Series([0 * self.state.mass])

        terms = [(stage, stage.evaluator.by_state, stage.earlier) for stage in self._stages]
        earlier = self._series(steps, terms, window.values)
        diagonal = now(lambda evaluator: evaluator.by_state)
        evaluators = [stage.evaluator for stage in self._stages]
        is_flow = self.state.equation.flow is not None
        return Jacobian(
            now=diagonal,
            earlier=earlier,
            varies=any(self._varies(e.by_state, e) for e in evaluators),
            symmetric=all(evaluator.is_symmetric for evaluator in evaluators),
            growth=0.0 if is_flow else self.partition.everyone.max(max(growths)),
            for_multigrid=(lambda: now(lambda e: e.without_reaction)) if is_flow else None,
        )

    def _by_control(self, evaluator: FormEvaluator, part: Part) -> Derivative:
        if (evaluator, part) not in self._derivatives:
            control = part.control
            if control.into_initial is None:
                names = evaluator.features_of(control.name)
                columns = np.arange(control.size)
            else:
                names = evaluator.states
                columns = np.full(len(self._places), -1)
                columns[control.dofs] = np.arange(control.size)
            self._derivatives[evaluator, part] = evaluator.first_derivative(names, columns)
        return self._derivatives[evaluator, part]

    def couplings(self, y: Array, u: Array) -> Iterator[tuple[Part, Series]]:
        """The negated derivative by each control that the forms depend on, on the free dofs."""
        window = _Window(self, y, u)
        for part in self._controls.parts:
            steps = self.partition.owned
            if part in self.designs:
                terms = [(s, self._by_control(s.evaluator, part), -1.0) for s in self._stages]
            elif part.control.into_initial is not None and steps.start == 0:
                terms = [(s, self._by_control(s.evaluator, part), -s.earlier) for s in self._stages]
                steps = range(1)
            else:
                continue
            if series := self._series(steps, terms, window.values):
                yield part, series

    def _with_adjoint(self, y: Array, u: Array, q: Array) -> "_ValuesOf":
        """The values for second derivatives. An equation beyond the last has the adjoint 0."""
        state = self.state
        window = _Window(self, y, u)
        known, adjoints = self.widened(q)
        adjoints = adjoints * self._has_equation[state.layout.own]

        def values(stage: _Stage, steps: Array) -> Values:
            existing = np.minimum(steps, state.grid.steps - 1)
            whole = np.zeros((state.equation.size, len(steps)))
            own = adjoints[existing - known.start].T * (steps == existing)
            whole[state.equation.free] = state.layout.gather(own)
            return stage.evaluator.with_adjoint(window.values(stage, existing), whole)

        return values

    def _by_own_state(
        self, steps: range, pick: Callable[[FormEvaluator], Derivative], values: "_ValuesOf"
    ) -> list[Series]:
        """Second derivatives by each step's state, which enters its own equation and the next."""
        own = [(stage, pick(stage.evaluator), stage.now) for stage in self._stages]
        following = [(stage, pick(stage.evaluator), stage.earlier) for stage in self._stages]
        both = (
            self._series(steps, own, values, is_second=True),
            self._series(steps, following, lambda s, k: values(s, k + 1), is_second=True),
        )
        return [series for series in both if series]

    def curvature(self, y: Array, u: Array, q: Array) -> list[Series]:
        """The parts of the second derivative by the state of q · c, on this rank's slabs."""
        steps = self.partition.widened(self.partition.owned)
        return self._by_own_state(steps, lambda e: e.curvature, self._with_adjoint(y, u, q))

    def _second(self, evaluator: FormEvaluator, rows: Part | None, columns: Part) -> Derivative:
        if (evaluator, rows, columns) not in self._derivatives:
            self._derivatives[evaluator, rows, columns] = evaluator.second_derivative(
                evaluator.features_of(rows.control.name if rows else None),
                np.arange(rows.control.size) if rows else self._places,
                evaluator.features_of(columns.control.name),
                np.arange(columns.control.size),
            )
        return self._derivatives[evaluator, rows, columns]

    def design_curvature(self, y: Array, u: Array, q: Array) -> DesignCurvature:
        """The other second derivatives. Those across steps, of a wind, are left out."""
        values = self._with_adjoint(y, u, q)
        steps = self.partition.owned
        curvature = DesignCurvature(self._controls)
        static = [part for part in self.designs if part.control.is_static]
        for part in self.designs:
            found = self._by_own_state(
                steps, partial(self._second, rows=None, columns=part), values
            )
            for series in found if part in static else found[:1]:
                own = Series([*map(self.state.layout.rows, series.matrices)], series.first)
                curvature.mixed.append(Coupling(self.state, self.partition, part, own))
        for rows, columns in itertools.product(static, repeat=2):
            terms = [(s, self._second(s.evaluator, rows, columns), 1.0) for s in self._stages]
            if pure := self._series(steps, terms, values, is_second=True):
                curvature.pure.append((rows, columns, sum(pure.matrices[1:], pure.matrices[0])))
        return curvature


_ValuesOf = Callable[[_Stage, Array], Values]


def initial_state(state: StateOperator, controls: ControlSpace, u: Array | None) -> Array:
    """The state at t = 0 on all dofs, with the controls that act on it."""
    initial = state.model.at(state.model.initial, 0.0)
    for part in controls.parts:
        if part.control.into_initial is not None and u is not None:
            initial += part.control.into_initial @ part.by_row(u)[0]
    return initial
