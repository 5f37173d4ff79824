"""Checking a problem's derivatives against finite differences and against each other."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.optimizers.driver import first_iterate
from spacetime.optimizers.point import Parts, Point, parts
from spacetime.optimizers.problem import ConstrainedProblem, NoHessian

TOLERANCE = 1e-5  # well above the error of a central difference, and below any slip in a formula
_FAINT = 1e-7
_DIFFERENCE_STEPS = (1e-2, 1e-4, 1e-6)  # the best counts, since the problem's scale is unknown
_DISTANCE = 0.3  # from the start, where terms often vanish and so hide their errors


@dataclass(frozen=True)
class DerivativeCheck:
    """The relative error of each part."""

    errors: dict[str, float]

    @property
    def wrong(self) -> list[str]:
        """The parts whose error exceeds the tolerance, in the order of the check."""
        return [part for part, error in self.errors.items() if not error <= TOLERANCE]

    def __str__(self) -> str:
        lines = (
            f"{p:28}{e:9.1e}  {'WRONG' if p in self.wrong else 'ok'}"
            for p, e in self.errors.items()
        )
        return "\n".join(lines)


def check_derivatives(problem: ConstrainedProblem, seed: int = 0) -> DerivativeCheck:
    """Compare each derivative with central differences, at a random point near the start.

    Parts are checked in the order in which they rely on each other, so the first wrong one is the
    one to mend.
    """
    start = first_iterate(problem).point
    setting = start.setting
    dot = setting.dot
    rng = np.random.default_rng([seed, setting.comm.rank])

    def random() -> Parts:
        """Through the inner products, which keeps to the entries that the problem uses."""
        x = setting.mass(parts(*(rng.uniform(-0.5, 1, array.shape) for array in start.x.arrays)))
        return parts(*(a / (setting.comm.max(np.abs(a).max(initial=0)) or 1) for a in x.arrays))

    def relative(first: Array | Parts | float, second: Array | Parts | float) -> float:
        def size(v: Array | Parts | float) -> float:
            return abs(v) if isinstance(v, float) else dot(v, v) ** 0.5

        scale = max(size(first), size(second))
        return size(first - second) / scale if scale else 0.0  # type: ignore[operator]

    def against_difference(
        exact: Array | Parts | float, of: Callable[[Point], Array | Parts | float], along: Parts
    ) -> float:
        def quotient(h: float) -> Array | Parts | float:
            return 0.5 / h * (of(point.moved(h * along)) - of(point.moved(-h * along)))  # type: ignore[operator]

        return min(relative(exact, quotient(h)) for h in _DIFFERENCE_STEPS)

    point = start.moved(_DISTANCE * random())
    p = random()[0]
    other = random()
    errors = {}
    directions = {"state": point.of_state(other[0]), "control": point.of_control(other[1])}
    for part, d in directions.items():
        # A slope that is lost in the objective's rounding needs longer steps.
        is_faint = abs(dot(point.gradient, d)) < _FAINT * abs(point.objective)
        errors[f"gradient, {part}"] = min(
            against_difference(dot(point.gradient, along), lambda x: x.objective, along)
            for along in [d, *[1 / _FAINT * d] * is_faint]
        )
    for part, d in directions.items():
        errors[f"jacobian, {part}"] = against_difference(
            point.jacobian(d), lambda x: x.constraint, d
        )
    for part, d in directions.items():
        errors[f"adjoint, {part}"] = against_difference(
            dot(point.adjoint(p), d), lambda x: dot(p, x.constraint), d
        )
    try:
        for part, d in directions.items():
            errors[f"hessian, {part}"] = against_difference(
                parts(*point.linearization.hessian(p, *d.arrays)),
                lambda x: x.lagrangian_gradient(p),
                d,
            )
    except NoHessian:
        pass  # the Hessian is optional, and then is not listed
    errors["approximate_solve, transposed"] = relative(
        dot(p, point.approximate_solve(other[0])), dot(other[0], point.approximate_solve(p, True))
    )
    return DerivativeCheck(errors)
