"""SciPy's MINRES on the whole system, with the matched Schur complement preconditioner."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from jobs.peers.problem import Peer
from spacetime.arrays import Array
from spacetime.krylov.chebyshev import jacobi_spectrum

_CHEBYSHEV_STEPS = 8  # of each mass solve; a fixed number keeps the preconditioner linear
_NEVER = 1e-16  # a tolerance that leaves the stopping to the peer's judge
_PRESSURE_WEIGHT = 1e-10  # stands in for the zero block that the pressure has in the objective


def solve(peer: Peer) -> None:
    """Iterate until the peer is finished. One V-cycle stands for each time step's solve."""
    M = peer.M
    weights = peer.weights
    shape = peer.b.shape
    size = peer.field_size
    forward, backward = peer.step_solvers(peer.now + M, None)
    mass = M[:size, :size]
    low, high = jacobi_spectrum(mass)
    jacobi = 2 / (low + high) / mass.diagonal()[:, None]
    radius = (high - low) / (high + low)

    def mass_solve(b: Array) -> Array:
        older = np.zeros_like(b)
        x = jacobi * b
        omega = 2.0
        for _ in range(_CHEBYSHEV_STEPS - 1):
            omega = 1 / (1 - radius**2 * omega / 4)
            newer = older + omega * (x - older + jacobi * (b - mass @ x))
            older = x
            x = newer
        return x

    def apply(vector: Array) -> Array:
        y, q = vector.reshape(shape)
        out = np.array([weights * (y @ M) + q @ peer.now, y @ peer.now.T - (q @ M) / weights])
        out[0, :-1] -= q[1:] @ peer.before
        out[1, 1:] -= y[:-1] @ peer.before
        return out.ravel()

    def precondition(vector: Array) -> Array:
        first, second = vector.reshape(shape)
        out = np.empty(shape)
        out[0, :, :size] = mass_solve(np.ascontiguousarray(first[:, :size].T)).T / weights
        out[0, :, size:] = first[:, size:] / _PRESSURE_WEIGHT
        h = peer.sweep(forward, second, True)
        middle = weights * (h @ M)
        middle[:, size:] = _PRESSURE_WEIGHT * h[:, size:]
        out[1] = peer.sweep(backward, middle, False)
        return out.ravel()

    A = LinearOperator((peer.b.size,) * 2, apply, dtype=float)
    P = LinearOperator((peer.b.size,) * 2, precondition, dtype=float)
    minres(A, peer.b.ravel(), M=P, rtol=_NEVER, callback=lambda x: peer.judge(x.reshape(shape)[1]))
