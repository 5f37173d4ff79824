"""Minimise |y - target|²/2 + beta |u|²/2 subject to y + y³ = u, on any number of ranks."""

import numpy as np
from mpi4py import MPI

import spacetime


class Cubic(spacetime.ConstrainedProblem):
    comm = MPI.COMM_WORLD
    control_curvature = beta = 0.01
    target = np.array_split(np.linspace(0, 1, 100), comm.size)[comm.rank]

    def start(self):
        return np.zeros_like(self.target), np.zeros_like(self.target)

    def objective(self, y, u):
        return self.comm.allreduce(np.sum((y - self.target) ** 2 + self.beta * u**2) / 2)

    def gradient(self, y, u):
        return y - self.target, self.beta * u

    def constraint(self, y, u):
        return y + y**3 - u

    def linearize(self, y, u):
        return Derivatives(y)


class Derivatives(spacetime.Linearization):
    def __init__(self, y):
        self.y, self.slope = y, 1 + 3 * y**2

    def jacobian(self, dy, du):
        return self.slope * dy - du

    def adjoint(self, p):
        return self.slope * p, -p

    def approximate_solve(self, b, transposed):
        return b / self.slope

    def hessian(self, p, dy, du):
        return (1 + 6 * self.y * p) * dy, Cubic.beta * du


check = spacetime.check_derivatives(Cubic())
optimum = spacetime.optimize(Cubic(), "lnks", rtol=1e-8)
if Cubic.comm.rank == 0:
    print(check)
    print("converged:", optimum.converged, "objective:", optimum.objective)
