"""Ipopt, from the casadi wheel, on the assembled programme of a linear case with one control.

python -m jobs.peers.ipopt CASE [table.key=VALUE]...; prints JSON.
"""

import json
import sys
import time

from spacetime.parallel.launch import limit_threads

limit_threads()

import casadi  # noqa: E402
import numpy as np  # noqa: E402
import scipy.sparse as sp  # noqa: E402

import spacetime  # noqa: E402
from spacetime.case.loading import parse_setting  # noqa: E402
from spacetime.model.build import build_model  # noqa: E402
from spacetime.model.constraint import tightest  # noqa: E402
from spacetime.preparation import steady_state  # noqa: E402

_OPTIONS = {
    "ipopt.hessian_constant": "yes",
    "ipopt.jac_c_constant": "yes",
    "ipopt.mu_strategy": "adaptive",
    "ipopt.tol": 1e-6,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "print_time": False,
}


def main(path: str, *settings: str) -> None:
    """Solve a case and print the outcome. The time is that within Ipopt."""
    overrides = dict(map(parse_setting, settings))
    model = build_model(spacetime.load_case(path, overrides), steady_state)
    (control,) = model.controls
    free: dict[str, object] = {"limit": [], "control.lower": None, "control.upper": None}
    kkt = spacetime.assemble_kkt(path, overrides | free)
    _, states, primal, _ = kkt.offsets
    steps = np.arange(model.grid.steps)
    limits = tightest(model.limits, model.equation.size, model.grid.state_times(steps))
    lower, upper = (
        np.r_[of_state[kkt.free].T.ravel(), of_control.T.ravel()]
        for of_state, of_control in zip(limits, control.bounds_at(steps), strict=True)
    )
    # Ipopt's tolerance is absolute, so the cell volumes are scaled away.
    hessian = kkt.matrix[:primal, :primal]
    jacobian = kkt.matrix[primal:, :primal]
    unit = 1 / hessian.diagonal().max()
    rows = 1 / abs(jacobian).max(axis=1).toarray().ravel()
    x = casadi.MX.sym("x", int(primal))
    image = casadi.DM(sp.csc_matrix(unit * hessian)) @ x
    programme = {
        "x": x,
        "f": casadi.dot(x, image / 2 - unit * kkt.rhs[:primal]),
        "g": casadi.DM(sp.csc_matrix(sp.diags(rows) @ jacobian)) @ x - rows * kkt.rhs[primal:],
    }
    solver = casadi.nlpsol("peer", "ipopt", programme, _OPTIONS)
    started = time.perf_counter()
    u = solver(lbx=lower, ubx=upper, lbg=0, ubg=0)["x"].full()[states:, 0]
    summary = {
        "seconds": time.perf_counter() - started,
        "converged": solver.stats()["success"],
        "iterations": solver.stats()["iter_count"],
        "control_cost": u @ hessian[states:, states:] @ u / 2,
    }
    print(json.dumps(summary))


if __name__ == "__main__":
    main(*sys.argv[1:])
