"""python -m jobs.peers.tao CASE GOAL LIMIT [table.key=VALUE]...; prints JSON.

TAO's own LCL on an estimation case, with our derivatives and state solves. It runs until its
design has an objective of at most GOAL, or for LIMIT seconds.
"""

import json
import sys
import time
from contextlib import ExitStack
from typing import Any

from spacetime.parallel.launch import limit_threads

limit_threads()

import numpy as np  # noqa: E402
from mpi4py import MPI  # noqa: E402, F401  (first, so that PETSc joins the same MPI)
from petsc4py import PETSc  # noqa: E402

from spacetime.arrays import Array  # noqa: E402
from spacetime.case.loading import load_case, parse_setting  # noqa: E402
from spacetime.mesh.domain import Domain  # noqa: E402
from spacetime.optimizers.adapter import ModelProblem  # noqa: E402
from spacetime.optimizers.point import Point, Setting, parts  # noqa: E402
from spacetime.optimizers.problem import ConstrainedProblem  # noqa: E402
from spacetime.parallel.communicator import Communicator  # noqa: E402
from spacetime.preparation import build_problem, rank_grid  # noqa: E402

_SOLVE_RTOL = 1e-4  # the tightest that our own LCL asks of a state solve by default
_FEASIBLE_RTOL = 1e-8  # of the state on which a design is judged
_NO_LIMIT = 10**8  # of iterations and evaluations, so that only the monitor stops TAO


class _Shell:
    """A product and its transpose, under the names that a PETSc matrix calls."""

    def __init__(self, product: Any) -> None:
        self._product = product

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """``out = A x``."""
        out.array[:] = self._product(x.array_r, False).ravel()

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """``out = Aᵀ x``."""
        out.array[:] = self._product(x.array_r, True).ravel()


def _feasible(problem: ConstrainedProblem, y: Array, u: Array) -> Point:
    point = Point(Setting(problem), parts(y, u))
    return point.moved(point.of_state(-point.solve(point.constraint, _FEASIBLE_RTOL)))


def solve(problem: ConstrainedProblem, goal: float, limit: float) -> dict[str, Any]:
    """Run TAO until the objective is at most ``goal``, or for ``limit`` seconds."""
    setting = Setting(problem)
    base = _feasible(problem, *problem.start())
    y, u = base.x.arrays
    convergence: dict[str, Any] = {}

    def at(x: PETSc.Vec) -> Point:
        state, design = np.split(x.array_r.copy(), [y.size])
        return Point(setting, parts(state.reshape(y.shape), design.reshape(u.shape)))

    def objective(_: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        point = at(x)
        gradient.array[:] = np.r_[point.gradient[0].ravel(), point.gradient[1].ravel()]
        return point.objective

    def constraint(_: PETSc.TAO, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = at(x).constraint.ravel()

    def linearize(_: PETSc.TAO, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        nonlocal base
        base = at(x)

    def by_design(v: Array, transposed: bool) -> Array:
        if transposed:
            return base.adjoint(v.reshape(y.shape))[1]
        return base.jacobian(base.of_control(v.reshape(u.shape)))

    def shell(columns: int, product: Any) -> PETSc.Mat:
        return PETSc.Mat().createPython((y.size, columns), _Shell(product)).setUp()

    started = 0.0

    def judge(tao: PETSc.TAO) -> None:
        nonlocal started
        paused = time.perf_counter()
        value = _feasible(problem, *at(tao.getSolution()).x.arrays).objective
        convergence.update(
            iterations=tao.getIterationNumber(),
            linear_iterations=setting.linear_iterations,
            objective=value,
            seconds=paused - started,
            reached=bool(value <= goal),
        )
        started += time.perf_counter() - paused
        if convergence["reached"] or convergence["seconds"] > limit:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    state = shell(y.size, lambda v, t: base.state_product(v.reshape(y.shape), t))
    inverse = shell(y.size, lambda v, t: base.solve(v.reshape(y.shape).copy(), _SOLVE_RTOL, t))
    x = PETSc.Vec().createWithArray(np.r_[y.ravel(), u.ravel()])
    tao = PETSc.TAO().create()
    tao.setType("lcl")
    tao.setSolution(x)
    tao.setObjectiveGradient(objective, x.duplicate())
    tao.setConstraints(constraint, state.createVecLeft())
    tao.setJacobianState(linearize, state, state, inverse)
    tao.setJacobianDesign(lambda *_: None, shell(u.size, by_design))
    tao.setStateDesignIS(PETSc.IS().createStride(y.size), PETSc.IS().createStride(u.size, y.size))
    tao.setTolerances(0, 0, 0)
    tao.setMaximumIterations(_NO_LIMIT)
    tao.setMaximumFunctionEvaluations(_NO_LIMIT)
    tao.setMonitor(judge)
    tao.setFromOptions()
    started = time.perf_counter()
    tao.solve()
    return convergence


if __name__ == "__main__":
    path, goal, limit, *settings = sys.argv[1:]
    case = load_case(path, dict(map(parse_setting, settings)))
    with (
        rank_grid(case, Communicator.alone()) as partition,
        ExitStack() as closing,
    ):
        built = build_problem(case, Domain(case.mesh), partition, closing)
        print(json.dumps(solve(ModelProblem(built), float(goal), float(limit))))
