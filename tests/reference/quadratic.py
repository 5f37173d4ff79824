"""Convex quadratic programs with equations and simple bounds, solved exactly."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

EQUILIBRATIONS = 12
REFINEMENTS = 4
PATIENCE = 10  # block exchanges without progress, before single ones take over
MAX_EXCHANGES = 2000


def solve_sparse(matrix, rhs):
    """LU with Ruiz's equilibration and iterative refinement, for data in any units."""
    matrix = matrix.tocsr()
    scale = np.ones(len(rhs))
    for _ in range(EQUILIBRATIONS):
        scaled = abs(sp.diags(scale) @ matrix @ sp.diags(scale))
        scale /= np.sqrt(scaled.max(axis=1).toarray().ravel())
    factors = splu((sp.diags(scale) @ matrix @ sp.diags(scale)).tocsc())
    precise = matrix.astype(np.longdouble)
    x = np.zeros(len(rhs))
    for _ in range(REFINEMENTS):
        x += scale * factors.solve(scale * (rhs - precise @ x).astype(float))
    return x


def minimise(hessian, gradient, jacobian, rhs, lower, upper):
    """Minimise x·hessian·x/2 + gradient·x with jacobian x = rhs; return x and the multiplier.

    Block principal pivoting with Murty's rule as its safeguard (Júdice and Pires) ends at a
    point that satisfies the optimality conditions. Limits on the state are more bounds, and an
    L1 cost is a linear term in a control that is split into its positive and negative parts.
    """
    size = len(gradient)
    matrix = sp.bmat([[hessian, jacobian.T], [jacobian, None]], "csr")
    right = np.concatenate([-gradient, rhs])
    side = np.where(lower == upper, -1, 0)  # -1 at the lower bound, 1 at the upper
    fewest = size + 1
    patience = PATIENCE
    for _ in range(MAX_EXCHANGES):
        z = np.zeros(len(right))
        z[:size] = np.select([side < 0, side > 0], [lower, upper])
        free = np.concatenate([side == 0, np.ones(len(rhs), bool)])
        z[free] = solve_sparse(matrix[free][:, free], (right - matrix @ z)[free])
        x = z[:size]
        slope = (matrix @ z - right)[:size]
        released = (side * slope > 0) & (lower < upper)
        wanted = np.select([x < lower, x > upper, released], [-1, 1, 0], side)
        wrong = np.flatnonzero(wanted != side)
        if not len(wrong):
            return x, z[size:]
        patience = PATIENCE if len(wrong) < fewest else patience - 1
        fewest = min(fewest, len(wrong))
        exchanged = wrong if patience > 0 else wrong[-1:]
        side[exchanged] = wanted[exchanged]
    raise RuntimeError("the active set does not settle")
