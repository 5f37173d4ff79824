"""Drive the KKT operator and the Schwarz preconditioner from your own KSP.

mpiexec -n 2 python own_ksp.py heat.toml -ksp_monitor
"""

import sys

from mpi4py import MPI

import petsc4py  # isort: skip

import spacetime

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

with spacetime.petsc_system(sys.argv[1], MPI.COMM_WORLD) as system:
    ksp = PETSc.KSP().create(MPI.COMM_WORLD)
    ksp.setPC(system.pc)
    ksp.setOperators(system.matrix)
    ksp.setType("fgmres")  # the preconditioner is indefinite, and may be inexact
    ksp.setTolerances(rtol=1e-10)
    ksp.setFromOptions()
    ksp.solve(system.rhs, system.solution)
    PETSc.Sys.Print(f"{ksp.getIterationNumber()} iterations, objective {system.objective():.10g}")
    ksp.destroy()
