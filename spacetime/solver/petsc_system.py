"""The KKT operator as a PETSc Mat and the Schwarz preconditioner as a PC, for a user's own KSP."""

from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.backends.petsc.library import Objects, PETSc
from spacetime.kernels.lanes import pack, unpack
from spacetime.kkt.solution import Solution, evaluate_objective
from spacetime.krylov.base import Operator
from spacetime.solver.linear_run import LinearRun


class _Shell:
    """The context of a symmetric Python Mat or PC."""

    def __init__(self, system: "PetscSystem", action: Operator, dtype: np.dtype) -> None:
        self._system, self._action, self._dtype = system, action, dtype

    def apply(self, _: Any, x: Any, y: Any) -> None:
        given = self._system.packed(x).astype(self._dtype)
        image = np.zeros_like(given)
        self._action(given, image)
        self._system.unpack_into(image, y)

    mult = multTranspose = applyTranspose = apply


class PetscSystem:
    """A rank's part of a Vec is ``[field, own step, own free dof]``: state, then scaled adjoint."""

    def __init__(self, run: LinearRun) -> None:
        self._run, self._objects = run, Objects()
        solver, comm = run.solver, run.partition.everyone.mpi
        self._steps = len(run.partition.owned)
        sizes = 2 * self._steps * solver.system.layout.count, PETSc.DECIDE
        operator = _Shell(self, solver.exact.apply, np.dtype(float))
        self.matrix = self._objects.keep(PETSc.Mat().createPython((sizes, sizes), operator, comm))
        self.matrix.setUp()
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        schwarz = _Shell(self, solver.preconditioner.apply, solver.plan.krylov_dtype)
        self.pc = self._objects.keep(PETSc.PC().createPython(schwarz, comm))
        self.pc.setOperators(self.matrix)
        self.solution, self.rhs = map(self._objects.keep, self.matrix.createVecs())
        self.unpack_into(run.rhs, self.rhs)

    def packed(self, vec: Any) -> Array:
        return np.array([pack(field) for field in vec.array_r.reshape(2, self._steps, -1)])

    def unpack_into(self, vector: Array, vec: Any) -> None:
        vec.array[:] = np.ravel([unpack(field, self._steps) for field in vector])

    def objective(self) -> float:
        """At ``solution``."""
        run = self._run
        solution = Solution(run.solution.system, run.partition.owned, self.packed(self.solution))
        return evaluate_objective(solution, run.partition.everyone).total

    def destroy(self) -> None:
        self._objects.destroy()
