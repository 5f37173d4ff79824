"""What a careful user would write: L-BFGS-B with bounds, CG without, or for a few heaters on a
large mesh their impulse responses and a dense programme.

python -m jobs.peers.on_control CASE OPTIMUM SECONDS [table.key=VALUE]...; prints JSON. It stops
once its objective is within ``ACCURACY`` of OPTIMUM, or after SECONDS of solving.
"""

import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from spacetime.parallel.launch import limit_threads

limit_threads()

import numpy as np  # noqa: E402
from scipy.linalg import cholesky, solve_triangular  # noqa: E402
from scipy.optimize import Bounds, lsq_linear, minimize  # noqa: E402
from scipy.sparse.linalg import splu  # noqa: E402

from jobs.peers import nonlinear  # noqa: E402
from jobs.peers.stepping import ReducedObjective  # noqa: E402
from spacetime.arrays import Array  # noqa: E402
from spacetime.case.loading import load_case, parse_setting  # noqa: E402
from spacetime.model.build import build_model  # noqa: E402
from spacetime.preparation import steady_state  # noqa: E402

ACCURACY = 1e-4  # of the objective, relative
_MANY_DOFS = 20_000
_CORRECTIONS = 30  # pairs that L-BFGS-B keeps; SciPy's 10 are few for an ill-conditioned Hessian
# Is given the objective after each iteration, and raises StopIteration to end the method.
Judge = Callable[[float], None]


def conjugate_gradients(objective: ReducedObjective, judge: Judge) -> None:
    """CG in the inner product of the control's cost, from a control of zero."""
    control = objective.control
    cost = splu(control.hessian.tocsc())

    def precondition(residual: Array) -> Array:
        return cost.solve(residual.T).T / control.weights[:, None]

    u = np.zeros(objective.shape)
    miss = objective.uncontrolled
    residual = -objective.gradient(u, miss)
    direction = precondition(residual)
    square = np.vdot(residual, direction)
    while square > 0:
        response = objective.response(direction)
        image = objective.gradient(direction, response)
        step = square / np.vdot(direction, image)
        u = u + step * direction
        miss = miss + step * response
        judge(objective.value(u, miss))
        residual = residual - step * image
        preconditioned = precondition(residual)
        older = square
        square = np.vdot(residual, preconditioned)
        direction = preconditioned + square / older * direction


def _units(objective: ReducedObjective) -> Array:
    """A unit for each value of the control, which takes the mesh and the case's units out.

    In these the control's norm is near the Euclidean one, and the Hessian is 1 along the first
    gradient, as the first step of L-BFGS-B assumes.
    """
    control = objective.control
    units = 1 / np.sqrt(np.outer(control.weights, control.mass.diagonal()))
    gradient = units * objective.gradient(np.zeros(objective.shape), objective.uncontrolled)
    direction = units * gradient / np.linalg.norm(gradient)
    return units / np.sqrt(2 * objective.value(direction, objective.response(direction)))


def lbfgsb(objective: ReducedObjective, judge: Judge) -> None:
    """SciPy's L-BFGS-B on the scaled control, with its own stopping tests turned off."""
    size = objective.value(np.zeros(objective.shape), objective.uncontrolled)
    units = np.sqrt(size) * _units(objective)
    lower, upper = objective.control.bounds_at(np.arange(objective.shape[0]))

    def evaluate(scaled: Array) -> tuple[float, Array]:
        u = units * scaled.reshape(objective.shape)
        miss = objective.uncontrolled + objective.response(u)
        return objective.value(u, miss) / size, (units * objective.gradient(u, miss)).ravel() / size

    never = np.iinfo(np.int32).max
    minimize(
        evaluate,
        np.zeros(units.size),
        method="L-BFGS-B",
        jac=True,
        bounds=Bounds((lower.T / units).ravel(), (upper.T / units).ravel()),
        callback=lambda intermediate_result: judge(size * intermediate_result.fun),
        options={"maxcor": _CORRECTIONS, "ftol": 0, "gtol": 0, "maxiter": never, "maxfun": never},
    )


def impulses(objective: ReducedObjective, judge: Judge) -> None:
    """Bounded least squares on the dense Hessian of a few amplitudes."""
    hessian, gradient = objective.by_impulses()
    root = cholesky(hessian)
    lower, upper = objective.control.bounds_at(np.arange(objective.shape[0]))
    b = -solve_triangular(root, gradient, trans="T")
    u = lsq_linear(root, b, (lower.T.ravel(), upper.T.ravel()), tol=1e-12).x
    judge(
        objective.value(0 * u.reshape(objective.shape), objective.uncontrolled)
        + u @ (gradient + hessian @ u / 2)
    )


def main(path: str, optimum: str, limit: str, *settings: str) -> None:
    """Solve a case and print the outcome. The time counts the factorisation, but no assembly."""
    model = build_model(load_case(path, dict(map(parse_setting, settings))), steady_state)
    errors = [np.inf]
    started = time.perf_counter()

    def judge(value: float) -> None:
        errors.append(abs(float(value) / float(optimum) - 1))
        if errors[-1] <= ACCURACY or time.perf_counter() - started > float(limit):
            raise StopIteration

    name, method = ("L-BFGS-B", lbfgsb) if model.has_inequalities else ("CG", conjugate_gradients)
    if model.controls[0].kind == "amplitude" and model.equation.size > _MANY_DOFS:
        name, method = "impulse responses", impulses
    with suppress(StopIteration):
        if model.is_linear:
            method(ReducedObjective(model), judge)
        else:
            name = "L-BFGS-B"
            nonlinear.lbfgsb(model, judge)
    summary = {
        "method": name,
        "seconds": time.perf_counter() - started,
        "iterations": len(errors) - 1,
        "error": errors[-1],
        "reached": errors[-1] <= ACCURACY,
    }
    print(json.dumps(summary))


if __name__ == "__main__":
    main(*sys.argv[1:])
