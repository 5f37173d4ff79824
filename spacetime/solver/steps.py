"""The linear system of a Newton step, and the choice of its solver.

Q dy + Eᵀ dq           = b[0]
E dy - N du            = b[1]
(R + D) du - Nᵀ dq     = loads
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Solver
from spacetime.kkt.accuracy import StepGauge
from spacetime.kkt.ensemble import Ensemble, EnsembleLinearization
from spacetime.kkt.linearization import Elimination, Linearization
from spacetime.kkt.problem import Problem
from spacetime.preconditioners.matching import match
from spacetime.preconditioners.state_solver import is_singular, suits_factors
from spacetime.preconditioners.sweeps import EnsembleSweeps, Sweeps
from spacetime.solver.condensed import CondensedSolver, Directions
from spacetime.solver.convergence import Convergence, Monitor, unobserved
from spacetime.solver.linear import LinearSolver
from spacetime.solver.plan import MAX_ITERATIONS
from spacetime.solver.preconditioner import CoarseSpaces

_SHARP_ITERATIONS = 3


@dataclass
class Step:
    """A change of state and adjoint, ``[2, chunk, dof, lane]``, and one of the controls."""

    x: Array
    u: Array

    def add(self, length: float, other: "Step") -> None:
        """Add a multiple of another step in place."""
        self.x += length * other.x
        self.u += length * other.u

    def copy(self) -> "Step":
        """An independent copy."""
        return Step(self.x.copy(), self.u.copy())

    def zeros(self) -> "Step":
        """Zeros of the same shapes."""
        return Step(np.zeros_like(self.x), np.zeros_like(self.u))


def sweeps_of(linearization: Linearization) -> Sweeps:
    """The solver of a linearised state equation, made once."""
    if isinstance(linearization, EnsembleLinearization):
        members = linearization.members
        return linearization.state.shared(
            "sweeps", lambda: EnsembleSweeps(linearization.problem, map(sweeps_of, members))
        )
    state = linearization.state
    return state.shared("sweeps", lambda: Sweeps(state, linearization.partition))


class StepSolver:
    """The solver for one linearisation and one D. ``schwarz`` is None if it is condensed."""

    def __init__(self, solvers: "StepSolvers", elimination: Elimination) -> None:
        self._elimination = elimination
        self._linearization = linearization = elimination.linearization
        self._solvers = solvers
        self.schwarz: LinearSolver | None = None
        self._condensed: CondensedSolver | None = None
        if solvers.condenses(elimination):
            sweeps = sweeps_of(linearization)
            self._condensed = CondensedSolver(
                elimination, sweeps, solvers.directions, solvers.gauge
            )
        else:
            partition = linearization.partition
            self.schwarz = LinearSolver(
                elimination.system(), partition, solvers.options, solvers.spaces
            )
        self._report()

    @property
    def is_indefinite(self) -> bool:
        """Whether the last solve has shown the Hessian not to be positive."""
        return self._condensed is not None and self._condensed.is_indefinite

    def _report(self) -> None:
        solver = self.schwarz or self._condensed
        assert solver is not None
        self._solvers.choices = solver.choices
        self._solvers.is_condensed = self.schwarz is None

    def solve(
        self,
        load: Step,
        step: Step,
        rtol: float,
        convergence: Convergence | None = None,
        limit: int = MAX_ITERATIONS,
        monitor: Monitor = unobserved,
        is_rough: bool = False,
        **truncation: Any,
    ) -> Convergence:
        """Improve ``step`` in place. Empty controls stand for ones that follow from the adjoint.

        Without a ``convergence`` to continue, it is an inner solve. A rough one is only the
        preconditioned load, if the last solve has shown the preconditioner to be nearly exact.
        ``truncation`` takes the keywords by which a condensed solve may end early.
        """
        is_inner = convergence is None
        convergence = convergence or Convergence()
        if self._condensed:
            arguments = rtol, limit, monitor, convergence
            self._condensed.solve(load.x, load.u, step.x, step.u, *arguments, **truncation)
            return convergence
        assert self.schwarz is not None
        b = load.x
        if len(load.u):
            b = b.copy()
            self._linearization.add_forces(self._elimination.solve(load.u), b[1])
        if is_rough and self._solvers.is_sharp and not self.schwarz.plan.single_precision:
            convergence.block_applications += self.schwarz.estimate(b, step.x)
            convergence.judge(rtol, rtol)
        else:
            self.schwarz.solve(b, step.x, rtol, limit, monitor, convergence, is_inner)
            self._solvers.is_sharp = convergence.iterations <= _SHARP_ITERATIONS
        if len(load.u):
            step.u[...] = self._elimination.solve(load.u + self._linearization.loads(step.x[1]))
        self._report()
        return convergence


class StepSolvers:
    """Makes the solver of each Newton step, and keeps what they learn for the next."""

    def __init__(
        self, problem: Problem, options: Solver, spaces: CoarseSpaces | None = None
    ) -> None:
        self.problem = problem
        self.options = options
        self.gauge = StepGauge(problem, options.rtol)
        self.spaces = spaces or CoarseSpaces()
        self.directions = Directions(problem.controls)
        self.choices: dict[str, Any] = {}  # of the last solver, as is the next
        self.is_condensed = False
        self.is_sharp = False

    def condenses(self, elimination: Elimination) -> bool:
        """Whether to solve on the controls: if slabs cannot, or if there is only one step."""
        controls = self.problem.model.controls
        if any(c.is_static or c.kind == "coefficient" for c in controls):
            return True
        if isinstance(self.problem, Ensemble):
            return True
        if self.options.slab_solver != "auto":
            return False
        if all(control.rate_cost for control in controls):
            return True
        state = elimination.linearization.state
        if (
            self.problem.model.limits
            or not state.grid.is_steady
            or is_singular(state)
            or not suits_factors(state, 1)
        ):
            return False
        if not state.equation.suits_multigrid:  # no shift makes waves definite
            return True
        system = elimination.system().local
        is_distributed = system.nodal is not None and system.nodal.is_distributed
        return not is_distributed or match(system, self.problem.partition).shift is None

    def __call__(self, linearization: Linearization, shift: Array | None = None) -> StepSolver:
        """The solver with the diagonal D, whose infinite entries hold their dofs."""
        return StepSolver(self, Elimination(linearization, shift))
