"""A case with full observation, distributed control and backward Euler, as plain SciPy data."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pyamg
import scipy.sparse as sp
from scipy.sparse.linalg import bicgstab, cg, splu

import spacetime
from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import unpack
from spacetime.model.build import build_model
from spacetime.preparation import problem_alone, steady_state

# From a right side and a guess to the solution.
StepSolver = Callable[[Array, Array], Array]


class Finished(Exception):
    """Ends a peer that is accurate enough, or out of time."""


class Peer:
    """``[[D ⊗ M, Eᵀ], [E, -D⁻¹ ⊗ M]] [y, q] = b`` with ``(E y)[k] = now y[k] - before y[k-1]``.

    The control is to come within ``accuracy`` of that in the result file ``reference``, in at most
    ``limit`` seconds. Fields are ``[step, free dof]``, and ``weights`` is the diagonal of D.
    """

    def __init__(
        self,
        case: spacetime.Case,
        reference: Path,
        accuracy: float,
        limit: float,
        closing: ExitStack,
    ) -> None:
        self._started = time.perf_counter()
        self._limit = limit
        self.accuracy = accuracy
        self.iterations = 0
        self.error = np.inf
        model = build_model(case, steady_state)
        problem = problem_alone(model, closing)
        scaling = problem.scaling
        (term,) = model.field_terms
        (control,) = model.controls
        self._equation = model.equation
        self.field_size = problem.state.field_size
        self.M = problem.state.mass
        self.now = problem.state.now(0)
        self.before = problem.state.before(0)
        self.weights = term.weights[:, None] / scaling.objective
        self.b = np.array([unpack(part, case.steps) for part in problem.rhs])
        costs = control.beta * control.weights[:, None]
        self._control_per_adjoint = scaling.tau * scaling.adjoint / costs
        with self.off_the_clock(), spacetime.open_result(reference) as result:
            stored = np.atleast_3d(result["control"].values[()])
            by_step = stored.swapaxes(1, 2).reshape(case.steps, -1)
            self._control = by_step[:, model.equation.free[: self.field_size]]

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        """Leave the time of a block out of ``seconds``."""
        paused = time.perf_counter()
        yield
        self._started += time.perf_counter() - paused

    @property
    def seconds(self) -> float:
        """The time of the set-up and the iterations so far."""
        return time.perf_counter() - self._started

    def judge(self, q: Array) -> None:
        """Count an iteration, and raise ``Finished`` if its adjoint will do or time is up."""
        with self.off_the_clock():
            miss = q[:, : self.field_size] * self._control_per_adjoint - self._control
            self.error = float(np.linalg.norm(miss) / np.linalg.norm(self._control))
        self.iterations += 1
        if self.error <= self.accuracy or self.seconds > self._limit:
            raise Finished

    def sweep(self, solve: StepSolver, b: Array, forward: bool) -> Array:
        """Time stepping; each step starts from the extrapolation of the two before."""
        x = np.empty_like(b)
        last = np.zeros(b.shape[1])
        older = np.zeros(b.shape[1])
        for step in range(len(b))[:: 1 if forward else -1]:
            x[step] = solve(b[step] + self.before @ last, 2 * last - older)
            older = last
            last = x[step]
        return x

    def step_solvers(self, matrix: Matrix, rtol: float | None) -> tuple[StepSolver, StepSolver]:
        """For a matrix and its transpose: to ``rtol``, or else one V-cycle.

        A flow in 2D is fastest with one sparse factorisation; the 3D cases are with PyAMG.
        """
        equation = self._equation
        if equation.flow:
            pinned = matrix + sp.csr_matrix(([1.0], ([matrix.shape[0] - 1],) * 2), matrix.shape)
            factors = splu(pinned.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            return (lambda b, _: factors.solve(b),) * 2

        def solver(A: Matrix) -> StepSolver:
            if equation.symmetric:
                cycle = pyamg.smoothed_aggregation_solver(A).aspreconditioner()
            else:
                blocks = A.tobsr((equation.coarsening.block,) * 2)
                cycle = pyamg.smoothed_aggregation_solver(
                    blocks,
                    np.ones((A.shape[0], 1)),
                    symmetry="nonsymmetric",
                    improve_candidates=None,
                ).aspreconditioner()
            krylov = cg if equation.symmetric else bicgstab
            if rtol is None:
                return lambda b, _: cycle @ b

            def solve(b: Array, guess: Array) -> Array:
                x, failure = krylov(A, b, guess, rtol=rtol, M=cycle)
                if failure:
                    raise RuntimeError(f"{krylov.__name__} failed on a time step: {failure}")
                return x

            return solve

        forward = solver(matrix)
        return forward, forward if equation.symmetric else solver(matrix.T.tocsr())
