"""L-BFGS-B on bounded amplitudes, with Newton's method and PyAMG in each time step.

The residuals and matrices are the product's, so that only the solvers differ.
"""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
import pyamg
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import bicgstab

from spacetime.arrays import Array
from spacetime.kernels.lanes import LANES, unpack
from spacetime.kkt.linearization import Linearization
from spacetime.kkt.problem import Problem
from spacetime.kkt.solution import scaled_objective
from spacetime.model.model import Model
from spacetime.preparation import problem_alone
from spacetime.stepping.window import Window

_RTOL = 1e-7


class _Sweeps:
    """One multigrid hierarchy, of the linear part, preconditions all steps."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._cycle = pyamg.smoothed_aggregation_solver(problem.state.now(0)).aspreconditioner()

    def _states(self, u: Array) -> tuple[Array, list]:
        problem = self._problem
        steps = problem.partition.steps
        forces = unpack(np.array([problem.forces(u, c) for c in range(-(-steps // LANES))]), steps)
        states = [problem.initial_state(u)[problem.model.equation.free]]
        jacobians = []
        for k in range(steps):
            window = Window(problem, u, range(k, k + 1), states[-1], forces[k][:, None].copy())
            y = 2 * states[-1] - states[max(k - 1, 0)]
            residual = window.residual(y[:, None].copy())
            jacobians.append(window.typical()[0].now(k))
            for _ in range(20):
                change = bicgstab(jacobians[-1], residual[:, 0], rtol=1e-3, M=self._cycle)[0]
                y = y + change
                if np.linalg.norm(change) <= _RTOL**0.5 * np.linalg.norm(y) / 10:
                    break
                residual = window.residual(y[:, None].copy())
            states.append(y)
        return problem.state.pack(np.array(states[1:])), jacobians

    def evaluate(self, u: Array) -> tuple[float, Array]:
        problem = self._problem
        y, jacobians = self._states(u)
        descent = problem.descent(y, u)
        q = unpack(np.array([descent(chunk) for chunk in range(len(y))]), len(jacobians))
        later = np.zeros(q.shape[1])
        for k in reversed(range(len(q))):
            b = q[k] + problem.state.before(0).T @ later
            q[k] = later = bicgstab(jacobians[k].T, b, later, rtol=_RTOL, M=self._cycle)[0]
        loads = Linearization(problem).loads(problem.state.pack(q))
        return scaled_objective(problem, y, u), problem.controls.gradient(u) - loads


def lbfgsb(model: Model, judge: Callable[[float], None]) -> None:
    """From the middle of the bounds. ``judge`` hears each objective, and may stop the method."""
    with ExitStack() as closing:
        problem = problem_alone(model, closing)
        sweeps = _Sweeps(problem)
        lower, upper = problem.controls.bounds
        unit = upper.max()
        sizes: list[float] = []

        def evaluate(scaled: Array) -> tuple[float, Array]:
            value, gradient = sweeps.evaluate(unit * scaled)
            judge(problem.scaling.objective * value)
            sizes.append(value)
            return value / sizes[0], unit * gradient / sizes[0]

        options = {"maxcor": 30, "ftol": 0, "gtol": 0}
        bounds = Bounds(lower / unit, upper / unit)
        start = (lower + upper) / (2 * unit)
        minimize(evaluate, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
