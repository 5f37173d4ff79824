"""Lagrange-Newton-Krylov-Schur (Biros and Ghattas): Newton's method on the optimality conditions.

Each step is a truncated symmetric QMR solve in the full space, then a line search in point and
multiplier on the augmented Lagrangian. Along negative curvature the step is taken again without
the constraint's second derivatives, and if that fails too, by quasi-Newton reduced SQP.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Solver
from spacetime.kernels.lanes import LANES
from spacetime.krylov.base import LinearSystem, Workspace
from spacetime.krylov.qmr import symmetric_qmr
from spacetime.optimizers.lbfgs import LBFGS
from spacetime.optimizers.line_search import backtrack
from spacetime.optimizers.point import Iterate, Parts, Point, parts
from spacetime.optimizers.rsqp import ReducedSteps

_MOST_KRYLOV = 400
_WINDOW = 20
Action = Callable[[Parts], Parts]


def _reduced_space(point: Point, bfgs: LBFGS) -> Action:
    """The factors of quasi-Newton reduced SQP, with approximate state solves."""

    def apply(r: Parts) -> Parts:
        dp = point.approximate_solve(r[0], transposed=True)
        du = bfgs.solve(r[1] - point.adjoint(dp)[1])
        return parts(point.approximate_solve(r[2] - point.jacobian(point.of_control(du))), du, dp)

    return apply


@dataclass(frozen=True)
class _Flat:
    """State, control and multiplier in the one array that QMR works on."""

    like: Parts

    def join(self, x: Parts) -> Array:
        flat = np.concatenate([array.ravel() for array in x.arrays])
        return np.pad(flat, (0, LANES - len(flat) % LANES))

    def split(self, flat: Array) -> Parts:
        pieces = np.split(flat, np.cumsum([array.size for array in self.like.arrays]))
        return parts(*(p.reshape(a.shape) for p, a in zip(pieces, self.like.arrays, strict=False)))

    def operator(self, action: Action) -> Callable[[Array, Array], None]:
        return lambda x, out: np.copyto(out, self.join(action(self.split(x))))


class _Curvature:
    """The Hessian for a given multiplier, which watches the directions that it is applied to."""

    def __init__(self, point: Point, multiplier: Array) -> None:
        self._point, self._multiplier = point, multiplier
        self._lowest: tuple[float, Array | None] = 0.0, None

    def __call__(self, step: Parts) -> Parts:
        image, setting = self._point.hessian(self._multiplier, step), self._point.setting
        if (curvature := setting.dot(step, image)) < 0:
            quotient = curvature / setting.inner(step, step)
            self._lowest = min(self._lowest, (quotient, step[1].copy()), key=lambda pair: pair[0])
        return image

    def is_positive(self, step: Parts) -> bool:
        """Along the step, and along the constraint in the most suspect direction seen.

        The step alone can hide a part that leads to a saddle point.
        """
        point, dot = self._point, self._point.setting.dot
        if not dot(step, self(step)) > 0:
            return False
        if (du := self._lowest[1]) is None:
            return True
        tangent = parts(-point.solve(point.jacobian(point.of_control(du)), 1e-3), du)
        return dot(tangent, self(tangent)) >= 0


def _newton_step(
    iterate: Iterate, hessian: Action, precondition: Action, forcing: float, window: int
) -> Parts:
    """Stops when the estimated error of each of the three parts is ``forcing`` times its size."""
    point, setting, error_per_norm = iterate.point, iterate.point.setting, np.inf

    def kkt(v: Parts) -> Parts:
        step = parts(v[0], v[1])
        return parts(*(hessian(step) + point.adjoint(v[2])).arrays, point.jacobian(step))

    def sizes(flat_vector: Array) -> Array:
        v = flat.split(flat_vector)
        return np.sqrt(
            np.abs(
                [setting.dot(*pair) for pair in zip(v.arrays, setting.mass(v).arrays, strict=True)]
            )
        )

    def observe(z: Array, norm: float) -> None:
        nonlocal error_per_norm
        reached = sizes(x)
        floor = np.maximum(reached, 1e-8 * np.maximum(reached.max(), current))
        error_per_norm = (
            float(np.max(sizes(z) / floor)) / norm if reached.any() and norm else np.inf
        )

    flat = _Flat(b := -1.0 * parts(*point.lagrangian_gradient(iterate.p).arrays, point.constraint))
    system = LinearSystem(flat.operator(kkt), flat.operator(precondition), setting.comm)
    x, iterations = 0 * flat.join(b), 0
    current = 1e-4 * sizes(flat.join(parts(*point.x.arrays, iterate.p)))
    for _ in range(10):  # restarts after a breakdown
        r = flat.join(b - kkt(flat.split(x)))
        z = flat.join(precondition(flat.split(r)))
        for estimate in symmetric_qmr(system, r, z, x, 1.0, window, Workspace(), observe):
            iterations += 1
            setting.linear_iterations += 1
            if not estimate or estimate * error_per_norm <= forcing or iterations >= _MOST_KRYLOV:
                return flat.split(x)
    return flat.split(x)


def _search(iterate: Iterate, newton: Parts, penalty: float) -> tuple[float, float]:
    """Move along the step if it can be made one of descent; return its length and the penalty."""
    point, p, setting = iterate.point, iterate.p, iterate.point.setting
    step, dp = parts(newton[0], newton[1]), newton[2]
    coupling = setting.dot(point.constraint, dp)
    slope = setting.dot(point.lagrangian_gradient(p), step) + coupling
    progress = -setting.residual_dot(point.constraint, point.jacobian(step))
    if progress > 0:
        penalty = max(penalty / 4, 4 * max(coupling, slope, 0.0) / progress)
    slope -= penalty * progress
    if not slope < 1e-13 * abs(point.objective):
        return 0.0, penalty
    iterate.point, length = backtrack(
        point, step, lambda trial, a: trial.merit(p + a * dp, penalty), min(slope, 0)
    )
    iterate.p = p + length * dp
    return length, penalty


def lnks(iterate: Iterate, options: Solver) -> Iterator[dict[str, float]]:
    setting = iterate.point.setting
    bfgs, fallback = (
        LBFGS(setting, options.history, rescale=False),
        ReducedSteps(iterate, options.history),
    )
    penalty, forcing = 0.0, 0.03
    while True:
        point, p = iterate.point, iterate.p
        schwarz = getattr(point.linearization, "schwarz", None)
        uses_schwarz = schwarz is not None and options.preconditioner == "schwarz"
        precondition = schwarz(setting) if schwarz and uses_schwarz else _reduced_space(point, bfgs)
        window = _WINDOW if uses_schwarz and options.slab_solver == "minres" else 0
        length, kind = 0.0, 0
        for kind, weights in enumerate((p, 0 * p)):  # noqa: B007
            hessian = _Curvature(point, weights)
            newton = _newton_step(iterate, hessian, precondition, forcing, window)
            if hessian.is_positive(step := parts(newton[0], newton[1])):
                length, penalty = _search(iterate, newton, penalty)
            if length:
                break
        if not length:
            length, kind = fallback.step(), 2
        elif not uses_schwarz:
            tangent = parts(
                -point.approximate_solve(point.jacobian(point.of_control(step[1]))), step[1]
            )
            curved = hessian(tangent)
            bfgs.update(
                step[1], curved[1] - point.adjoint(point.approximate_solve(curved[0], True))[1]
            )
        # Newton's error is about the square of the relative step, so more would be wasted.
        relative_step = setting.norm(step) / (setting.norm(iterate.point.x) or 1.0)
        forcing = float(np.clip(relative_step**2, 1e-4, 0.03)) if length == 1 else 0.03
        yield {"step": length, "fallback": kind}
