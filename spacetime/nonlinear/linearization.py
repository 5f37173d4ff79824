"""Derivatives of a nonlinear control problem, and the preconditioners built on them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import LANES, lane_steps, pack, unpack
from spacetime.kkt.operator import Blocks, KKTOperator
from spacetime.kkt.solution import full_state
from spacetime.kkt.system import KKTSystem
from spacetime.optimizers.point import Parts, Setting, parts
from spacetime.optimizers.problem import Linearization
from spacetime.parallel.halo import widened_steps
from spacetime.preconditioners.matching import match
from spacetime.preconditioners.state_solver import StateSolver, StateSolvers
from spacetime.solver.plan import choose_plan
from spacetime.solver.preconditioner import Preconditioner

if TYPE_CHECKING:
    from spacetime.nonlinear.problem import NonlinearControl


class ControlLinearization(Linearization):
    def __init__(self, control: "NonlinearControl", y: Array) -> None:
        self._control, self._y, self._terms = control, y, control.terms_at(y)

    def _whole(self, x: Array) -> Array:
        equation = self._control.problem.equation
        whole = np.zeros((len(x), equation.size, LANES))
        whole[:, equation.free] = x
        return whole

    def _nonlinear(self, action: str, *fields: Array) -> Array | float:
        chunks = zip(self._terms, *map(self._whole, fields), strict=False)
        return self._control.on_free([getattr(term, action)(*given) for term, *given in chunks])

    def jacobian(self, dy: Array, du: Array) -> Array:
        return (
            self._control.stepped(dy, True)
            - self._control.coupled(du)
            + self._nonlinear("jacobian", dy)
        )

    def adjoint(self, p: Array) -> tuple[Array, Array]:
        return self._control.stepped(p, False) + self._nonlinear(
            "adjoint", p
        ), -self._control.coupled_back(p)

    def hessian(self, p: Array, dy: Array, du: Array) -> tuple[Array, Array]:
        by_state, by_control = self._control.curvature(dy, du)
        return by_state + self._nonlinear("hessian", p, dy), by_control

    @cached_property
    def _system(self) -> KKTSystem:
        """The linear problem at this point, on this rank's slabs with their overlap."""
        control, partition, problem = self._control, self._control.partition, self._control.problem
        if control.term is None:
            return control.system
        wide, states = widened_steps(partition, unpack(self._y, len(partition.owned)), extra=1)
        matrices: dict[int, Matrix] = {}
        whole, growth = np.zeros((problem.equation.size, LANES)), 0.0
        for lanes, chunk in zip(lane_steps(wide), pack(states), strict=True):
            term = control.term.at(
                full_state(problem, lanes, chunk, whole), problem.grid.state_times(lanes)
            )
            for lane, step in enumerate(np.unique(lanes)):
                matrix, rate = term.matrix(lane)
                matrices[step], growth = problem.equation.on_free(matrix), max(growth, rate)
        # Within a step the time derivative keeps the operator definite, up to its own rate.
        growth = problem.equation.growth + max(
            partition.comm.max(growth) - problem.grid.rate / 2, 0
        )
        problem = replace(problem, equation=replace(problem.equation, growth=growth))
        return KKTSystem(problem, control.system.backend, matrices.__getitem__)

    @cached_property
    def _cycle(self) -> StateSolver:
        system = self._system
        solvers = StateSolvers(system, sp.csr_matrix(system.mass.shape), np.dtype(float))
        return solvers.on(self._control.partition.owned)

    def approximate_solve(self, b: Array, transposed: bool) -> Array:
        control = self._control
        scaled = control.system.scale / control.problem.grid.tau * b
        return control.pipeline.sweep(self._cycle, scaled, not transposed)

    def schwarz(self, setting: Setting) -> Callable[[Parts], Parts]:
        """Schwarz in time for the Newton system, through the elimination of the control."""
        control, system, partition = self._control, self._system, self._control.partition
        matching, tau, beta = match(system), system.grid.tau, control.problem.beta
        plan = replace(
            choose_plan(system, partition, control.options, False), single_precision=False
        )
        preconditioner = Preconditioner(
            KKTOperator(Blocks(system, float), partition), partition, plan, matching
        )

        def apply(r: Parts) -> Parts:
            held = control.inverse_control_mass(r[1]) / beta
            given = (
                np.array(
                    [r[0] / system.objective_scale, system.scale * (r[2] + control.coupled(held))]
                )
                / tau
            )
            solved = np.zeros_like(given)
            preconditioner.apply(given, solved)
            setting.block_applications += preconditioner.take_block_applications()
            dp = system.objective_scale * system.scale * solved[1]
            return parts(
                solved[0], held + control.inverse_control_mass(control.coupled_back(dp)) / beta, dp
            )

        return apply
