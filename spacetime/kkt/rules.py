"""Budgets and limits on rates, as rows of the controls over a rank's steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from spacetime.arrays import Array, Matrix
from spacetime.kkt.control_space import ControlSpace, Part
from spacetime.model.constraint import Constraint
from spacetime.model.model import Model
from spacetime.parallel.halo import on_all_steps

Inverse = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Rule:
    """One constraint's place in the vector of rows, where it is ``[own step, row]``."""

    constraint: Constraint
    parts: list[tuple[Part, Matrix]]
    start: int
    steps: int  # 1 for the run, whose row every rank holds

    @property
    def stop(self) -> int:
        """The end of its place."""
        return self.start + self.steps * self.constraint.size

    def view(self, values: Array) -> Array:
        """Its part of a vector of rows."""
        return values[self.start : self.stop].reshape(self.steps, -1)


class Rules:
    """B, for all constraints on the controls. A rate's row is the change in a step.

    Methods are collective over the ranks in time.
    """

    def __init__(self, model: Model, controls: ControlSpace) -> None:
        self._grid = model.grid
        self._controls = controls
        self._owned = controls.partition.owned
        self.each: list[Rule] = []
        self.size = 0
        for constraint in model.rules:
            matrices = constraint.on_controls
            parts = [
                (p, matrices[p.control.key]) for p in controls.parts if p.control.key in matrices
            ]
            steps = 1 if constraint.over == "run" else len(self._owned)
            self.each.append(Rule(constraint, parts, self.size, steps))
            self.size = self.each[-1].stop

    def over(self, *kinds: str) -> list[Rule]:
        """The rules of some kinds."""
        return [rule for rule in self.each if rule.constraint.over in kinds]

    def vector(self, values: Callable[[Rule], Array | float]) -> Array:
        """A vector of rows from the values of each rule, which are broadcast."""
        rows = np.empty(self.size)
        for rule in self.each:
            rule.view(rows)[...] = values(rule)
        return rows

    @cached_property
    def is_counted(self) -> Array:
        """Which rows this rank adds to a sum over the ranks in time."""
        is_first = self._controls.comm.rank == 0
        return self.vector(lambda rule: is_first or rule.constraint.over != "run") > 0

    def _sides(self, rule: Rule) -> Array:
        constraint = rule.constraint
        steps = np.array(self._owned[: rule.steps])
        sides = np.array(constraint.at(self._grid.state_times(steps))).swapaxes(1, 2)
        if constraint.over == "rate":
            ((part, _),) = rule.parts
            sides = sides * self._grid.lengths[steps, None] + self._controls.before(part)
            if steps[0] == 0 and part.control.before is None and not self._grid.is_periodic:
                sides[:, 0] = [[-np.inf], [np.inf]]
        return sides

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper side of every row."""
        sides = {rule: self._sides(rule) for rule in self.each}
        return self.vector(lambda r: sides[r][0]), self.vector(lambda r: sides[r][1])

    def by_step(self, rule: Rule, u: Array) -> Array:
        """A rule's rate or total in each own step, in the units of the case."""
        if rule.constraint.over == "rate":
            part = rule.parts[0][0]
            changes = self._controls.changes(part, u) - self._controls.before(part)
            is_linked = part.control.before is not None or self._grid.is_periodic
            changes[0] *= is_linked or self._owned.start > 0
            return changes * self._grid.rates[self._owned, None]
        totals = np.zeros((len(self._owned), rule.constraint.size))
        for part, B in rule.parts:
            totals += part.by_row(u) @ B.T
        return totals

    def _of(self, rule: Rule, u: Array) -> Array:
        if rule.constraint.over == "rate":
            return self._controls.changes(rule.parts[0][0], u)
        totals = self.by_step(rule, u)
        if rule.constraint.over == "step":
            return totals
        return self._controls.comm.sum(self._grid.lengths[self._owned] @ totals)[None]

    def values(self, u: Array) -> Array:
        """B u."""
        return self.vector(lambda rule: self._of(rule, u))

    def _add(self, rule: Rule, values: Array, out: Array) -> None:
        controls = self._controls
        if rule.constraint.over == "run":
            values = self._grid.lengths[self._owned, None] * values
        for part, B in rule.parts:
            if rule.constraint.over == "rate":
                part.view(out)[...] += controls.spread(part, values)
            elif part.control.is_static:
                part.view(out)[...] += part.pack(controls.comm.sum(values.sum(axis=0))[None] @ B)
            else:
                part.view(out)[...] += part.pack(values @ B)

    def transposed(self, values: Array) -> Array:
        """Bᵀ times a vector of rows."""
        out = np.zeros(self._controls.size)
        for rule in self.each:
            self._add(rule, rule.view(values), out)
        return out

    def ranges(self, widths: Array) -> Array:
        """About how far each row moves, if each control moves by its width. All are positive."""

        def moved(rule: Rule) -> Array:
            is_rate = rule.constraint.over == "rate"
            return rule.parts[0][0].by_row(widths) if is_rate else np.abs(self._of(rule, widths))

        lower, upper = self.bounds
        ranges = self.vector(moved)
        sides = np.abs(np.nan_to_num([lower, upper], posinf=0, neginf=0)).max(axis=0, initial=0)
        ranges = np.where(ranges > 0, ranges, np.where(sides > 0, sides, 1.0))
        return np.minimum(ranges, np.where(upper > lower, upper - lower, np.inf))

    def excess(self, u: Array) -> Array:
        """How far each row lies beyond its sides; negative within."""
        lower, upper = self.bounds
        values = self.values(u)
        return np.maximum(lower - values, values - upper)

    def violation(self, u: Array) -> float:
        """The largest excess, over the size of its rule's sides or else of its terms."""
        if not self.each:
            return 0.0
        excess = self.excess(u)
        sizes = self.ranges(np.abs(u))
        found = [(rule.view(excess).max(), rule.view(sizes).max()) for rule in self.each]
        worst, size = self._controls.comm.maxima(np.ravel(found)).reshape(-1, 2).T
        return max(float(np.max(worst / size)), 0.0)

    def on_all_steps(self, values: Array | None) -> Iterator[tuple[Rule, Array]]:
        """Each rule with its part of a vector of rows, from all ranks; none without a vector."""
        for rule in self.each if values is not None else ():
            own = rule.view(np.asarray(values))
            is_whole = rule.constraint.over == "run"
            yield rule, own if is_whole else on_all_steps(own, self._controls.partition)

    def _gathered(self, rules: list[Rule], values: Callable[[Rule], Array]) -> Array:
        """The rows of some rules on all ranks, one rule after another."""
        partition = self._controls.partition
        found = (
            values(r) if r.constraint.over == "run" else on_all_steps(values(r), partition)
            for r in rules
        )
        return np.concatenate([own.ravel() for own in found])

    def _scattered(self, rules: list[Rule], whole: Array) -> Array:
        """Bᵀ times rows in the order of ``_gathered``."""
        out = np.zeros(self._controls.size)
        for rule in rules:
            is_run = rule.constraint.over == "run"
            own, whole = np.split(whole, [1 if is_run else self._grid.steps])
            self._add(rule, (own if is_run else own[self._owned])[:, None], out)
        return out

    def _capacitance(self, rules: list[Rule], respond: Inverse, is_local: bool) -> Array:
        """The matrix of ``respond``. If steps do not interact, one product serves them all."""
        counts = [1 if rule.constraint.over == "run" else self._grid.steps for rule in rules]
        owners = np.repeat(range(len(rules)), counts)
        if not is_local:
            return np.array([respond(unit) for unit in np.eye(len(owners))])
        steps = np.concatenate([np.arange(count) for count in counts])
        is_run = np.repeat([rule.constraint.over == "run" for rule in rules], counts)
        responses = np.array([respond(1.0 * (owners == k)) for k in range(len(rules))])[owners]
        return np.where(
            is_run[:, None],
            responses,
            np.where(is_run, responses.T, responses * (steps[:, None] == steps)),
        )

    def stiffened(
        self, inverse: Inverse, links: Array, rules: list[Rule], is_local: bool
    ) -> Inverse:
        """From the inverse of R to that of R + Bᵀ diag(links) B for some budgets, after Woodbury.

        ``is_local`` says that R does not couple steps.
        """
        if not rules:
            return inverse
        roots = np.sqrt(self._gathered(rules, lambda rule: rule.view(links)))

        def rows(u: Array) -> Array:
            return self._gathered(rules, lambda rule: self._of(rule, u))

        matrix = self._capacitance(
            rules, lambda v: rows(inverse(self._scattered(rules, v))), is_local
        )
        factors = scipy.linalg.lu_factor(
            np.eye(len(roots)) + roots[:, None] * matrix * roots, check_finite=False
        )

        def solve(loads: Array) -> Array:
            free = inverse(loads)
            forces = roots * scipy.linalg.lu_solve(factors, roots * rows(free), check_finite=False)
            return free - inverse(self._scattered(rules, forces))

        return solve
