"""Convex quadratic programs with equations and simple bounds, solved exactly."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

EQUILIBRATIONS = 12
REFINEMENTS = 4
SOLVED = 1e-12  # the backward error of every row
PATIENCE = 10  # block exchanges without progress, before single ones take over
MAX_EXCHANGES = 2000
PATH_STEPS = 60


def unit_free_scale(matrix):
    """From the diagonal, and for rows without one from their neighbours.

    Ruiz's iteration alone may settle where a Hessian in small units is lost beside the equations.
    """
    sizes = abs(matrix)
    diagonal = sizes.diagonal()
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=diagonal > 0)
    while True:
        peaks = (sizes @ sp.diags(scale)).max(axis=1).toarray().ravel()
        is_new = (scale == 0) & (peaks > 0)
        if not is_new.any():
            return np.where(scale > 0, scale, 1)
        scale[is_new] = 1 / peaks[is_new]


def solve_sparse(matrix, rhs):
    """For data in any units: a second scaling is tried if the first leaves rows unsolved."""
    matrix = matrix.tocsr()

    def backward_error(x):
        sizes = abs(matrix) @ np.abs(x) + np.abs(rhs)
        errors = np.abs(rhs - matrix @ x) / np.where(sizes > 0, sizes, 1)
        # A row that sets one unknown to zero has an error of 1 for any rounding.
        return errors[np.diff(matrix.indptr) > 1].max(initial=0)

    x = solve_scaled(matrix, rhs, np.ones(len(rhs)))
    if backward_error(x) > SOLVED:
        other = solve_scaled(matrix, rhs, unit_free_scale(matrix))
        return min(x, other, key=backward_error)
    return x


def solve_scaled(matrix, rhs, scale):
    """LU with Ruiz's equilibration from a first scale, and iterative refinement."""
    for _ in range(EQUILIBRATIONS):
        scaled = abs(sp.diags(scale) @ matrix @ sp.diags(scale))
        scale /= np.sqrt(scaled.max(axis=1).toarray().ravel())
    factors = splu((sp.diags(scale) @ matrix @ sp.diags(scale)).tocsc())
    precise = matrix.astype(np.longdouble)
    x = np.zeros(len(rhs))
    for _ in range(REFINEMENTS):
        x += scale * factors.solve(scale * (rhs - precise @ x).astype(float))
    return x


def guess_sides(matrix, right, z, lower, upper):
    """The active bounds by a plain path-following method, where pivoting would take too long."""
    bounds = np.array([lower, upper])
    sides, entries = np.nonzero(np.isfinite(bounds) & (lower < upper))
    signs = 1 - 2 * sides
    size = len(lower)
    margin = np.minimum((upper - lower) / 4, np.abs(z[:size]).max())
    z = np.r_[np.clip(z[:size], lower + margin, upper - margin), z[size:]]
    free = np.r_[lower < upper, np.ones(len(z) - size, bool)]
    slack = first_slack = signs * (z[entries] - bounds[sides, entries])
    multiplier = first_multiplier = np.abs((matrix @ z - right)[entries] * slack).max() / slack
    for _ in range(PATH_STEPS):
        centre = 0.2 * np.mean(slack * multiplier) / slack
        barrier = sp.diags(np.bincount(entries, multiplier / slack, len(z)))
        load = right - matrix @ z + np.bincount(entries, signs * centre, len(z))
        step = np.zeros(len(z))
        step[free] = solve_sparse((matrix + barrier).tocsr()[free][:, free], load[free])
        slack_step = signs * step[entries]
        multiplier_step = centre - multiplier * (1 + slack_step / slack)
        length = 1 / max(1, *(-1.01 * slack_step / slack), *(-1.01 * multiplier_step / multiplier))
        z = z + length * step
        slack = slack + length * slack_step
        multiplier = multiplier + length * multiplier_step
    side = np.where(lower == upper, -1, 0)
    is_active = slack / first_slack < multiplier / first_multiplier
    side[entries[is_active]] = -signs[is_active]
    return side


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
    has_guessed = False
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
        if patience <= 0 and not has_guessed:
            side = guess_sides(matrix, right, z, lower, upper)
            has_guessed = True
            continue
        exchanged = wrong if patience > 0 else wrong[-1:]
        side[exchanged] = wanted[exchanged]
    raise RuntimeError("the active set does not settle")
