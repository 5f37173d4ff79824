"""The KKT operator as a PETSc Mat and the Schwarz preconditioner as a PC, for a user's own KSP."""

from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.backends.petsc.library import Objects, PETSc
from spacetime.case.schema import Solver
from spacetime.kernels.lanes import unpack
from spacetime.kkt.linearization import Elimination, Linearization
from spacetime.kkt.problem import Problem
from spacetime.kkt.solution import Solution, evaluate_objective
from spacetime.kkt.state import FLOAT
from spacetime.krylov.base import Operator
from spacetime.solver.convergence import MAX_ITERATIONS, Convergence, unobserved
from spacetime.solver.linear import LinearSolver, system_for
from spacetime.solver.preconditioner import CoarseSpaces
from spacetime.solver.routes import FullSpace


class _Shell:
    """The context of a symmetric Python Mat or PC."""

    def __init__(self, system: "PetscSystem", action: Operator, dtype: np.dtype) -> None:
        self._system = system
        self._action = action
        self._dtype = dtype

    def apply(self, _: Any, x: Any, y: Any) -> None:
        given = self._system.packed(x).astype(self._dtype)
        image = np.zeros_like(given)
        self._action(given, image)
        self._system.unpack_into(image, y)

    mult = multTranspose = applyTranspose = apply


class PetscSystem:
    """A rank's part of a Vec is ``[field, own step, own free dof]``: state, then scaled adjoint."""

    def __init__(self, problem: Problem, options: Solver, route: FullSpace) -> None:
        self._problem = problem
        self._objects = Objects()
        partition = problem.partition
        self._steps = len(partition.owned)
        self._elimination = Elimination(Linearization(problem))
        solver = LinearSolver(
            system_for(self._elimination, route), partition, route, CoarseSpaces()
        )
        self._first = problem.first_control()
        y = problem.state.field(partition.owned)
        by_state, by_control = problem.gradient(y, self._first)
        self._loads = -by_control
        forces = -problem.constraint(y, self._first + self._elimination.solve(self._loads))
        b = np.array([-by_state, forces])
        if solver.preconditioner.learns:  # the PC must be fixed, so its coarse level learns now
            x = np.zeros_like(b)
            solver.solve(b, x, options.rtol, MAX_ITERATIONS, unobserved, Convergence())
            solver.preconditioner.freeze()
        comm = partition.everyone.mpi
        sizes = 2 * self._steps * problem.state.layout.count, PETSc.DECIDE
        operator = _Shell(self, solver.exact.apply, FLOAT)
        self.matrix = self._objects.keep(PETSc.Mat().createPython((sizes, sizes), operator, comm))
        self.matrix.setUp()
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        schwarz = _Shell(self, solver.preconditioner.apply, solver.preconditioner.krylov_dtype)
        self.pc = self._objects.keep(PETSc.PC().createPython(schwarz, comm))
        self.pc.setOperators(self.matrix)
        self.solution, self.rhs = map(self._objects.keep, self.matrix.createVecs())
        self.unpack_into(b, self.rhs)

    def packed(self, vec: Any) -> Array:
        """A Vec in the layout of the kernels."""
        fields = vec.array_r.reshape(2, self._steps, -1)
        return np.array([self._problem.state.pack(field) for field in fields])

    def unpack_into(self, vector: Array, vec: Any) -> None:
        """The inverse of ``packed``."""
        vec.array[:] = np.ravel([unpack(field, self._steps) for field in vector])

    def objective(self) -> float:
        """The objective at ``solution``."""
        y, q = self.packed(self.solution)
        loads = self._loads + self._elimination.linearization.loads(q)
        u = self._first + self._elimination.solve(loads)
        return evaluate_objective(Solution(self._problem, y, q, u)).total

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self._objects.destroy()
