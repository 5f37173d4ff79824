"""Inexact composite-step trust-region SQP, after Ridzal's slides.

A step is a dogleg towards feasibility plus a projected Steihaug-Toint step towards optimality.
The four kinds of augmented system stop by the slides' four rules, whose nominal tolerance is
tightened whenever inexact projections have spoilt a step.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Solver
from spacetime.optimizers.augmented import Augmented
from spacetime.optimizers.line_search import rounding
from spacetime.optimizers.point import Iterate, Parts, Point, Setting

_NORMAL_SHARE = 0.8  # of the radius
_CG_RTOL, _MOST_CG = 1e-2, 200
_TIGHTEST = 1e-10


def _to_boundary(setting: Setting, start: Parts, direction: Parts, radius: float) -> float:
    a, b = setting.inner(direction, direction), setting.inner(start, direction)
    return float((-b + np.sqrt(max(b * b + a * (radius**2 - setting.inner(start, start)), 0))) / a)


@dataclass
class _Subproblem:
    point: Point
    p: Array
    system: Augmented
    radius: float
    tolerance: float

    def __post_init__(self) -> None:
        self.setting = self.point.setting
        self.constraint = self.system.scaled(self.point.constraint)
        self.gradient = self.point.lagrangian_gradient(self.p)
        self.cg_iterations = 0

    def model(self, step: Parts) -> float:
        return self.setting.dot(self.gradient + 0.5 * self.point.hessian(self.p, step), step)

    def normal_step(self) -> Parts:
        setting, system, radius = self.setting, self.system, _NORMAL_SHARE * self.radius
        descent = -1.0 * system.adjoint(self.constraint)
        image, size = system.jacobian(descent), setting.norm(descent)
        if size == 0:
            return descent
        length = size**2 / setting.state_norm(image) ** 2
        if length * size >= radius:
            return radius / size * descent
        cauchy, remaining = length * descent, self.constraint + length * image
        goal = self.tolerance * setting.state_norm(remaining)  # rule 1
        rest, _ = system.solve(-1.0 * cauchy, -remaining, goal)
        if setting.norm(cauchy + rest) <= radius:
            return cauchy + rest
        return cauchy + _to_boundary(setting, cauchy, rest, radius) * rest

    def tangential_step(self, normal: Parts) -> Parts:
        """Inexact projections break the short recurrence, so all directions are kept."""
        setting, step, first_size = self.setting, 0.0 * normal, None
        residual = setting.riesz(self.gradient + self.point.hessian(self.p, normal))
        earlier: list[tuple[Parts, Parts, float]] = []
        for _ in range(_MOST_CG):
            size = setting.norm(residual)
            residual, _ = self.system.solve(  # rule 2
                residual,
                None,
                lambda z, size=size: self.tolerance * min(setting.norm(z), size),  # type: ignore[misc]
            )
            size = setting.norm(residual)
            first_size = first_size or size
            if size <= _CG_RTOL * first_size:
                break
            direction = -1.0 * residual
            for old, image, curvature in earlier:
                direction = direction - setting.dot(direction, image) / curvature * old
            slope = setting.inner(residual, direction)
            if slope > -0.5 * size**2:  # the projections' errors have overtaken the residual
                if size > 10 * _CG_RTOL * first_size:
                    self.tolerance = max(self.tolerance / 10, _TIGHTEST)
                break
            image = self.point.hessian(self.p, direction)
            curvature = setting.dot(direction, image)
            self.cg_iterations += 1
            limit = _to_boundary(setting, normal + step, direction, self.radius)
            if curvature <= 0 or -slope / curvature >= limit:
                return step + limit * direction
            step = step - slope / curvature * direction
            residual = residual - slope / curvature * setting.riesz(image)
            earlier.append((direction, image, curvature))
        return step

    def restored(self, normal: Parts, tangential: Parts) -> Parts:
        norm, radius = self.setting.norm, self.radius
        bound = min(radius**2, self.tolerance * norm(tangential))
        return self.system.solve(tangential, None, lambda t: min(bound, radius * norm(normal + t)))[
            0
        ]  # rule 3

    def step(self) -> Parts:
        while True:
            normal = self.normal_step()
            rough = self.tangential_step(normal)
            step, base = normal + self.restored(normal, rough), self.model(normal)
            promised, kept = base - self.model(normal + rough), base - self.model(step)
            if (
                abs(kept - promised) <= 0.25 * abs(promised) + 1e-6 * abs(base)
                or self.tolerance <= _TIGHTEST
            ):
                return step
            self.tolerance /= 10


def _multiplier(point: Point, p: Array, system: Augmented, tolerance: float) -> Array:
    gradient = point.setting.riesz(point.lagrangian_gradient(p))
    goal = min(1e4, tolerance * point.setting.norm(gradient))  # rule 4
    return p + system.multiplier(system.solve(-1.0 * gradient, None, goal)[1])


def sqp(iterate: Iterate, options: Solver) -> Iterator[dict[str, float]]:
    setting, tolerance = iterate.point.setting, options.linear_rtol
    radius, penalty = max(1.0, setting.norm(iterate.point.x)), 1.0
    solves: list[int] = []
    system = Augmented(iterate.point, solves)
    iterate.p = _multiplier(iterate.point, iterate.p, system, tolerance)
    while True:
        point, p = iterate.point, iterate.p
        problem = _Subproblem(point, p, system, radius, tolerance)
        step = problem.step()
        trial, tolerance = point.moved(step), problem.tolerance
        size, ratio = setting.norm(step), 0.0
        if np.isfinite(trial.merit(p, 1.0)):
            new_system = Augmented(trial, solves)
            new_p = _multiplier(trial, p, new_system, tolerance)
            linear = point.constraint + point.jacobian(step)
            before, expected, after = (
                setting.state_norm(problem.system.scaled(c)) ** 2
                for c in (point.constraint, linear, trial.constraint)
            )
            predicted = -problem.model(step) - setting.dot(new_p - p, linear)
            if before > expected:
                penalty = max(penalty, -2.2 * predicted / (before - expected))
            predicted += penalty * (before - expected)
            actual = point.merit(p, 0.0) - trial.merit(new_p, 0.0) + penalty * (before - after)
            noise = rounding(point.objective)
            ratio = (
                1.0
                if max(abs(actual), abs(predicted)) <= noise
                else actual / predicted
                if predicted > 0
                else 0.0
            )
        if is_accepted := ratio > 1e-8:
            iterate.point, iterate.p, system = trial, new_p, new_system
            radius = max(radius, (7 if ratio > 0.9 else 2 if ratio > 0.8 else 0) * size)
        else:
            radius = size / 2
        figures = {"radius": radius, "accepted": float(is_accepted), "cg": problem.cg_iterations}
        yield figures | {"systems": len(solves), "tolerance": tolerance}
        solves.clear()
