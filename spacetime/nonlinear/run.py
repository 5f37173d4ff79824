"""A case's control problem under one of the optimizers."""

from typing import Any

import numpy as np

from spacetime.backends.interface import Backend
from spacetime.case.schema import Case
from spacetime.discretization.problem import ControlProblem
from spacetime.errors import InputError
from spacetime.nonlinear.problem import NonlinearControl
from spacetime.nonlinear.terms import Term
from spacetime.optimizers.driver import first_iterate, optimize
from spacetime.parallel.partition import Partition
from spacetime.results.fields import ControlAnswer
from spacetime.solver.convergence import Convergence, Monitor, Unknown


def nonlinear_term(case: Case, problem: ControlProblem, steps: range) -> Term | None:
    """Checks that the term and its derivative are finite at the start."""
    if case.problem.is_linear:
        return None
    term = Term(case.problem, problem.equation)
    points, times = term.sampling.points, problem.grid.state_times(np.array(steps))
    for expression, what in zip(term.derivatives, ("", "the derivative of "), strict=False):
        given = {"s": np.zeros(()), "t": times} | {
            "xyz"[a]: points[:, [a]] for a in range(points.shape[1])
        }
        if missing := expression.variables - given.keys():
            raise InputError(
                f"{expression.key}: uses '{min(missing)}', which this mesh does not have"
            )
        if not np.isfinite(expression.evaluate(given)).all():
            raise InputError(
                f"{expression.key}: {what}{expression.typed!r} is not finite at the start, s = 0"
            )
    return term


class NonlinearRun:
    def __init__(
        self, case: Case, problem: ControlProblem, partition: Partition, backend: Backend
    ) -> None:
        self._options, self._name = case.solver, case.optimizer or "lnks"
        with partition.comm.together():
            term = nonlinear_term(case, problem, partition.owned)
            self.problem = NonlinearControl(problem, term, partition, case.solver, backend)
        self._iterate = first_iterate(self.problem)

    @property
    def choices(self) -> dict[str, Any]:
        options = self._options
        own = {"preconditioner": options.preconditioner} if self._name == "lnks" else {}
        return {"optimizer": self._name} | own

    @property
    def unknowns(self) -> dict[str, Unknown]:
        problem, (y, u) = self.problem.problem, self._iterate.point.x.arrays
        steps = self.problem.partition.owned, problem.grid.steps
        return {
            "state": Unknown(y, problem.equation.free, *steps),
            "adjoint": Unknown(self._iterate.p, problem.equation.free, *steps),
            "control": Unknown(u, np.arange(problem.actuator.size), *steps),
        }

    def solve(self, monitor: Monitor, convergence: Convergence) -> Convergence:
        return optimize(
            self._iterate,
            self._name,
            self._options,
            monitor,
            convergence,
            against_control_cost=True,
        )

    def answer(self) -> ControlAnswer:
        y, u = self._iterate.point.x.arrays
        return ControlAnswer(self.problem.solution(y, u, self._iterate.p))
