"""The nonlinear forms of a model over a rank's steps."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import LANES, clear_padding, lane_steps, unpack
from spacetime.kkt.control_space import ControlSpace, Part
from spacetime.kkt.coupling import Coupling
from spacetime.kkt.design_curvature import DesignCurvature
from spacetime.kkt.forms import Derivative, FormEvaluator, Values
from spacetime.kkt.state import Jacobian, Series, StateOperator
from spacetime.parallel.halo import widened_steps


@dataclass(frozen=True)
class _Stage:
    """``weight`` times a form at ``now · y[k] + earlier · y[k - 1]``, ``lag`` steps before t_k.

    The weight of a form with a rate is divided by the length of the step.
    """

    evaluator: FormEvaluator
    weight: float
    now: float
    earlier: float
    lag: int = 0


class Trajectory:
    """States ``[step, own free dof]`` and designs ``[step, dof]``, from the step ``first`` on."""

    def __init__(
        self, forms: "Forms", first: int, y: Array, initial: Array, designs: dict[str, Array]
    ) -> None:
        self._forms = forms
        self._first = first
        self._y = y
        self._initial = initial
        self._designs = designs

    def state(self, steps: Array) -> Array:
        """``[dof, lane]`` on all dofs. Step -1 is the initial state."""
        state = self._forms.state
        equation = state.equation
        whole = np.zeros((equation.size, len(steps)))
        known = np.maximum(steps, 0)
        whole[equation.free] = state.layout.gather(self._y[np.maximum(known - self._first, 0)].T)
        if equation.fixed_values:
            whole[equation.fixed] = equation.fixed_values(state.grid.state_times(known))
        whole[:, steps < 0] = self._initial[:, None]
        return whole

    def values(self, stage: _Stage, steps: Array) -> Values:
        """What a stage depends on in the equations of some steps."""
        parts = (stage.now, steps), (stage.earlier, steps - 1)
        y = sum(factor * self.state(which) for factor, which in parts if factor)
        designs = {
            name: (rows if len(rows) == 1 else rows[steps - self._first]).T
            for name, rows in self._designs.items()
        }
        grid = self._forms.state.grid
        times = 0.0 * steps if grid.is_steady else grid.state_times(steps - stage.lag)
        values = stage.evaluator.values(np.asarray(y), designs, times)
        return (
            replace(values, factors=grid.rates[steps]) if stage.evaluator.form.has_rate else values
        )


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
                self._stages += [_Stage(evaluator, 1.0, 1.0, -1.0)] * (not grid.is_steady)
                continue
            now, earlier = (1.0, -1.0) if form.is_stored else (grid.theta, 1 - grid.theta)
            self._stages.append(_Stage(evaluator, now, 1.0, 0.0))
            if earlier:
                self._stages.append(_Stage(evaluator, earlier, 0.0, 1.0, lag=1))
        self._stages = [stage for stage in self._stages if stage.now or stage.earlier]
        self._derivatives: dict[Hashable, Derivative] = {}

    def widened(self, field: Array) -> tuple[range, Array]:
        """A field as ``[step, own free dof]`` on the steps that the derivatives read."""
        return widened_steps(self.partition, unpack(field, len(self.partition.owned)), extra=2)

    def _trajectory(self, y: Array, u: Array) -> Trajectory:
        """On this rank's steps, with their overlap and two more on each side."""
        steps, states = self.widened(y)
        designs = {}
        for part in self.designs:
            values = part.by_row(u)
            if not part.control.is_static:
                values = widened_steps(self.partition, values, extra=2)[1]
            designs[str(part.control.name)] = values
        last = states[self.partition.owned.stop - 1 - steps.start]
        if self.state.grid.is_periodic:
            last = self.partition.comm.from_rank(self.partition.comm.size - 1, last)
        return Trajectory(self, steps.start, states, self._before_first(last, u), designs)

    def _before_first(self, last: Array, u: Array) -> Array:
        """The state at t = 0 on all dofs. ``last`` is that of the last step, if periodic."""
        state = self.state
        if not state.grid.is_periodic:
            return initial_state(state, self._controls, u)
        whole = self._whole(last[:, None])
        if values := state.equation.fixed_values:
            whole[state.equation.fixed] = values(np.array([state.grid.end]))
        return whole[:, 0]

    def local(self, first: int, states: Array, u: Array) -> Trajectory:
        """Some of this rank's steps from ``first`` on, of which that one needs no design."""
        designs = {}
        for part in self.designs:
            rows = np.maximum(first + np.arange(len(states)) - part.rows.start, 0)
            chunks, lanes = np.divmod(rows[:1] * 0 if part.control.is_static else rows, part.lanes)
            designs[str(part.control.name)] = part.view(u)[chunks, :, lanes]
        return Trajectory(self, first, states, self._before_first(states[0], u), designs)

    @property
    def reads_earlier(self) -> bool:
        """Whether a step's forms depend on the state of the step before."""
        return any(stage.earlier for stage in self._stages)

    def values(self, trajectory: Trajectory, steps: Array) -> list[Values]:
        """What each stage depends on in one chunk. Collective over the ranks of a slab alone."""
        return [trajectory.values(stage, steps) for stage in self._stages]

    def _scaled(self, whole: Array) -> Array:
        return self.state.s * whole[self.state.equation.own_free]

    def _whole(self, x: Array) -> Array:
        whole = np.zeros((self.state.equation.size, x.shape[1]))
        whole[self.state.equation.free] = self.state.layout.gather(x)
        return whole

    def value(self, values: list[Values]) -> Array:
        """What the forms add to the residual in the chunk of these values."""
        whole = np.zeros((self.state.equation.size, len(values[0].times)))
        for stage, given in zip(self._stages, values, strict=True):
            stage.evaluator.add_value(given, stage.weight, whole)
        return self._in_equations(self._scaled(whole))

    def _in_equations(self, x: Array) -> Array:
        is_all = self._has_equation.all()
        return x if is_all else x * self._has_equation[self.state.layout.own, None]

    def product(self, values: list[Values], x: Array) -> Array:
        """Their derivative by the states of a chunk, times a change of those."""
        given = self._whole(x)
        image = np.zeros_like(given)
        for stage, own in zip(self._stages, values, strict=True):
            change = given if stage.now == 1 else stage.now * given
            if stage.earlier:
                change = change + stage.earlier * np.pad(given[:, :-1], [(0, 0), (1, 0)])
            stage.evaluator.add_product(own, change, True, stage.weight, image)
        return self._in_equations(self._scaled(image))

    def transposed_product(self, values: list[Values], q: Array) -> tuple[Array, Array]:
        """The transpose of ``product``, and the same for the step before the chunk."""
        given = self._whole(self._in_equations(q))
        image = np.zeros((len(given), q.shape[1] + 1))
        for stage, own in zip(self._stages, values, strict=True):
            part = np.zeros_like(given)
            stage.evaluator.add_product(own, given, False, stage.weight, part)
            image[:, 1:] += stage.now * part
            if stage.earlier:
                image[:, :-1] += stage.earlier * part
        image = self._scaled(image)
        return image[:, 1:], image[:, 0]

    def add_value(self, y: Array, u: Array, out: Array) -> None:
        """Add the forms to the residual of the state equation."""
        trajectory = self._trajectory(y, u)
        for chunk, steps in enumerate(self.state.grid.chunks(self.partition.owned)):
            out[chunk] += self.value(self.values(trajectory, steps))
        clear_padding(out, len(self.partition.owned))

    def require_finite(self, values: list[Values]) -> None:
        """Refuse a user's expression that is not finite for these values. Not collective."""
        for stage, given in zip(self._stages, values, strict=True):
            stage.evaluator.require_finite(given)

    def _varies(self, derivative: Derivative, evaluator: FormEvaluator) -> bool:
        form = evaluator.form
        stepwise = {part.control.name for part in self.designs if not part.control.is_static}
        features = {n for n, f in form.features.items() if not f.control or f.control in stepwise}
        features |= {f"adjoint {name}" for name in form.tests}
        is_uneven = form.has_rate and not self.state.grid.is_even
        return is_uneven or bool(derivative.variables & (form.timed | features))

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
        steps = steps if varies else steps[:1]
        for lanes in lane_steps(steps, LANES if len(steps) > 1 else 1):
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
        jacobian = self.jacobian_on(self._trajectory(y, u), self._equation_steps())
        return replace(jacobian, growth=self.partition.everyone.max(jacobian.growth))

    def jacobian_on(self, trajectory: Trajectory, steps: range) -> Jacobian:
        """The same on some steps. Collective over the ranks of a slab alone."""
        growths = [0.0]

        def values(stage: _Stage, lanes: Array) -> Values:
            given = trajectory.values(stage, lanes)
            growths.append(stage.evaluator.growth(given))
            return given

        def now(pick: Callable[[FormEvaluator], Derivative]) -> Series:
            terms = [(stage, pick(stage.evaluator), stage.now) for stage in self._stages]
            return self._series(steps, terms, values) or Series([0 * self.state.mass])

        terms = [(stage, stage.evaluator.by_state, stage.earlier) for stage in self._stages]
        earlier = self._series(steps, terms, trajectory.values)
        diagonal = now(lambda evaluator: evaluator.by_state)
        evaluators = [stage.evaluator for stage in self._stages]
        is_flow = self.state.equation.flow is not None
        return Jacobian(
            now=diagonal,
            earlier=earlier,
            varies=any(self._varies(e.by_state, e) for e in evaluators),
            symmetric=all(evaluator.is_symmetric for evaluator in evaluators),
            growth=0.0 if is_flow else self.state.layout.max(max(growths)),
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
        trajectory = self._trajectory(y, u)
        for part in self._controls.parts:
            steps = self.partition.owned
            if part in self.designs:
                terms = [(s, self._by_control(s.evaluator, part), -1.0) for s in self._stages]
            elif part.control.into_initial is not None and steps.start == 0:
                terms = [(s, self._by_control(s.evaluator, part), -s.earlier) for s in self._stages]
                steps = range(1)
            else:
                continue
            if series := self._series(steps, terms, trajectory.values):
                yield part, series

    def _with_adjoint(self, y: Array, u: Array, q: Array) -> "_ValuesOf":
        """The values for second derivatives. An equation beyond the last has the adjoint 0."""
        state = self.state
        trajectory = self._trajectory(y, u)
        known, adjoints = self.widened(q)
        adjoints = adjoints * self._has_equation[state.layout.own]

        def values(stage: _Stage, steps: Array) -> Values:
            existing = np.minimum(steps, state.grid.steps - 1)
            whole = np.zeros((state.equation.size, len(steps)))
            own = adjoints[existing - known.start].T * (steps == existing)
            whole[state.equation.free] = state.layout.gather(own)
            return stage.evaluator.with_adjoint(trajectory.values(stage, existing), whole)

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

    def curvature(self, y: Array, u: Array, q: Array, is_convex: bool) -> list[Series]:
        """The parts of the second derivative by the state of q · c, on this rank's slabs."""
        steps = self.partition.widened(self.partition.owned)
        pick = attrgetter("convex_curvature" if is_convex else "curvature")
        return self._by_own_state(steps, pick, self._with_adjoint(y, u, q))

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
