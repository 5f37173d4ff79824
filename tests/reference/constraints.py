"""Limits, budgets and rates for a linear scalar equation, as a dense programme in the controls."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from reference.expressions import listed


def has_constraints(case):
    has_rates = any("max_rate" in entry for entry in listed(case.get("control", {})))
    return has_rates or "limit" in case or "budget" in case


def _limit(problem, entry):
    space = problem.space
    grid = problem.grid
    basis, dofs = space.part(entry)
    rows = space.injection(dofs).T
    in_time = sp.eye(grid.steps, grid.steps + 1, 1)
    if entry.get("quantity") == "mean":
        shares = space.load(basis, 1, 0.0)
        rows = sp.csr_matrix(shares / shares.sum())
        dofs = dofs[:1]
    if entry.get("quantity") == "rate":
        in_time = sp.diags(1 / grid.lengths) @ (in_time - sp.eye(grid.steps, grid.steps + 1))
    sides = [
        np.ravel([space.interpolate(entry.get(key, far), t)[dofs] for t in grid.times[1:]])
        for key, far in (("lower", "-1e999"), ("upper", "1e999"))
    ]
    return sp.kron(in_time, rows).toarray(), *sides


def _budget(problem, entry, names):
    grid = problem.grid
    counted = listed(entry.get("control", names))
    rows = np.hstack(
        [
            (name in counted) * np.kron(np.eye(grid.steps), control.totals) @ control.repeat
            for name, control in zip(names, problem.controls, strict=True)
        ]
    )
    rows = grid.lengths[None] @ rows if entry.get("over") == "run" else rows
    times = grid.times[1:][: len(rows)]
    sides = [
        np.array([problem.space.evaluate(entry.get(key, far), np.zeros(0), t) for t in times])
        for key, far in (("lower", "-1e999"), ("upper", "1e999"))
    ]
    return rows, *sides


def _least_distance(hessian, gradient, rows, least):
    """The minimum subject to `rows @ u >= least`, after Lawson and Hanson. Or None."""
    root = scipy.linalg.cholesky(hessian)
    free = -scipy.linalg.cho_solve((root, False), gradient)
    turned = scipy.linalg.solve_triangular(root, rows.T, trans="T")
    sizes = np.linalg.norm(turned, axis=0)
    acts = sizes > 1e-13 * sizes.max()
    gaps = (least - rows @ free)[acts] / sizes[acts]
    if gaps.max() <= 0:
        return free
    matrix = np.vstack([turned[:, acts] / sizes[acts], gaps / gaps.max()])
    wanted = np.eye(len(matrix))[-1]
    residual = matrix @ nnls(matrix, wanted, maxiter=100 * matrix.shape[1])[0] - wanted
    if np.linalg.norm(residual) < 1e-7:
        return None
    return free - scipy.linalg.solve_triangular(root, gaps.max() * residual[:-1] / residual[-1])


def constrained_minimum(problem, case):
    """All unknowns of `problem` at the optimum. Raises ValueError if the constraints conflict."""
    matrix, load = problem.linear_equations(hold_flux=False)
    states = problem.sizes[0]
    factors = splu(matrix[:, :states].tocsc())
    offset = factors.solve(load)
    response = -factors.solve(matrix[:, states:].toarray())
    controls = problem.controls
    hessian = response.T @ sum(term.hessian() for term in problem.terms) @ response
    hessian += sp.block_diag([sum(cost.hessian() for cost in c.costs) for c in controls]).toarray()
    gradient = response.T @ sum(term.gradient(offset) for term in problem.terms)
    gradient += np.concatenate(
        [c.prices + sum(cost.gradient(np.zeros(c.size)) for cost in c.costs) for c in controls]
    )
    bounds = (np.concatenate([getattr(c, side) for c in controls]) for side in ("lower", "upper"))
    found = [(np.eye(len(gradient)), *bounds)]
    for entry in listed(case.get("limit", [])):
        rows, lower, upper = _limit(problem, entry)
        found.append((rows @ response, lower - rows @ offset, upper - rows @ offset))
    names = [entry.get("name") for entry in listed(case.get("control", {}))]
    found += [_budget(problem, entry, names) for entry in listed(case.get("budget", []))]
    most = [
        np.where(c.linked[:, None], c.max_rate * problem.grid.lengths[: len(c.times), None], np.inf)
        for c in controls
    ]
    most, start = (
        np.concatenate([a.ravel() for a in own]) for own in (most, [c.start for c in controls])
    )
    found.append(
        (sp.block_diag([c.change for c in controls]).toarray(), start - most, start + most)
    )
    rows, lower, upper = map(np.concatenate, zip(*found, strict=True))
    least = np.r_[lower, -upper]
    is_given = np.isfinite(least)
    u = _least_distance(hessian, gradient, np.vstack([rows, -rows])[is_given], least[is_given])
    if u is None:
        raise ValueError("the constraints cannot be met")
    return np.r_[offset + response @ u, u]
