"""A case with full observation, distributed control and backward Euler, as plain SciPy data."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyamg
import scipy.sparse as sp
from scipy.sparse.linalg import bicgstab, cg, splu

import spacetime
from spacetime.arrays import Array, Matrix
from spacetime.discretization.problem import discretize
from spacetime.kernels.lanes import unpack
from spacetime.kkt.rhs import right_hand_side
from spacetime.kkt.system import KKTSystem
from spacetime.preconditioners.steady import uncontrolled_state

# From a right side and a guess to the solution.
StepSolver = Callable[[Array, Array], Array]


class Finished(Exception):
    pass


@dataclass
class Peer:
    """``[[D ⊗ M, Eᵀ], [E, -D⁻¹ ⊗ M]] [y, q] = b`` with ``(E y)[k] = now y[k] - before y[k-1]``."""

    case: spacetime.Case
    reference: Path
    accuracy: float
    limit: float  # seconds

    def __post_init__(self) -> None:
        self.started = time.perf_counter()
        self.system = system = KKTSystem(discretize(self.case, uncontrolled_state))
        self.M, self.now, self.before = system.mass, system.now(0), system.before(0)
        self.weights = system.state_weights[:, None]
        steps = self.case.steps
        self.b = np.array([unpack(part, steps) for part in right_hand_side(system, range(steps))])
        self.iterations, self.error = 0, np.inf
        with self.off_the_clock(), spacetime.open_result(self.reference) as result:
            control = np.atleast_3d(result["control"].values[()]).swapaxes(1, 2).reshape(steps, -1)
            self._control = control[:, system.equation.free[: system.field_size]]

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        paused = time.perf_counter()
        yield
        self.started += time.perf_counter() - paused

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def judge(self, q: Array) -> None:
        with self.off_the_clock():
            control = q[:, : self.system.field_size] * self.system.control_from_adjoint[:, None]
            self.error = float(
                np.linalg.norm(control - self._control) / np.linalg.norm(self._control)
            )
        self.iterations += 1
        if self.error <= self.accuracy or self.seconds > self.limit:
            raise Finished

    def sweep(self, solve: StepSolver, b: Array, forward: bool) -> Array:
        """Time stepping; each step starts from the extrapolation of the two before."""
        x, last, older = np.empty_like(b), np.zeros(b.shape[1]), np.zeros(b.shape[1])
        for step in range(len(b))[:: 1 if forward else -1]:
            x[step] = solve(b[step] + self.before @ last, 2 * last - older)
            last, older = x[step], last
        return x

    def step_solvers(self, matrix: Matrix, rtol: float | None) -> tuple[StepSolver, StepSolver]:
        """For a matrix and its transpose: to ``rtol``, or else one V-cycle.

        A flow in 2D is fastest with one sparse factorisation; the 3D cases are with PyAMG.
        """
        equation = self.system.equation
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
            return lambda b, guess: krylov(A, b, guess, rtol=rtol, M=cycle)[0]

        forward = solver(matrix)
        return forward, forward if equation.symmetric else solver(matrix.T.tocsr())
