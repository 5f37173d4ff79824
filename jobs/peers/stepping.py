"""The objective as a function of the control, by time stepping with sparse factors or PyAMG."""

from collections.abc import Callable

import numpy as np
import pyamg
import scipy.sparse as sp
from scipy.sparse.linalg import cg, splu

from spacetime.arrays import Array, Matrix
from spacetime.kernels.lanes import unpack, zeros
from spacetime.kkt import rhs
from spacetime.model.data import at_time
from spacetime.model.model import Model

_MOST_FACTORISED = 20_000  # dofs in 3D, beyond which SuperLU takes longer than the whole solve
_RTOL = 1e-8


def step_solver(matrix: Matrix, is_large: bool) -> Callable[[Array, Array, bool], Array]:
    """From a right side, a guess and the direction in time to a step's solution."""
    if not is_large:
        # The pattern is symmetric, and this ordering has far less fill than the default.
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return lambda b, _, forward: factors.solve(b, "N" if forward else "T")
    cycle = pyamg.smoothed_aggregation_solver(matrix.tocsr()).aspreconditioner()
    return lambda b, guess, _: cg(matrix, b, guess, rtol=_RTOL, M=cycle)[0]


def _require_supported(model: Model) -> None:
    """Refuse a case of which some part would be ignored."""
    equation = model.equation
    (term,) = model.field_terms
    (control,) = model.controls
    needs = {
        "a linear equation with constant coefficients": model.is_linear and not equation.varies,
        "backward Euler on equal steps": model.grid.theta == 1 and model.grid.is_even,
        "an open boundary for a flow": not (equation.flow and equation.flow.enclosed),
        "one term, without a terminal weight": len(model.terms) == 1 and not term.terminal_weight,
        "a control that varies in time": not control.is_static,
        "a control that is a load": control.kind != "dirichlet",
        "no reference and no rate cost": not (control.reference or control.rate_cost),
    }
    for need, is_met in needs.items():
        if not is_met:
            raise ValueError(f"this peer needs {need}")


class ReducedObjective:
    """J(u) for one term and one control, with the matrices that the product assembles.

    A control is ``[step, dof]``. A *miss* is the state less its target, ``[step, observed dof]``;
    that of the control u is ``uncontrolled + response(u)``.
    """

    def __init__(self, model: Model) -> None:
        _require_supported(model)
        equation = model.equation
        grid = model.grid
        free = equation.free
        (self._term,) = model.field_terms
        (self.control,) = model.controls
        assert self.control.coupling is not None
        self.shape = grid.steps, self.control.size
        self._coupling = at_time(self.control.coupling, 0.0)[free].tocsc()
        self._before = equation.on_free(grid.mean_rate * equation.inertia(0.0))
        self._after = self._before.T.tocsr()
        now = self._before + equation.on_free(equation.stiffness(0.0))
        if equation.constraint is not None:
            now += equation.on_free(equation.constraint)
        is_solid = equation.space is not None and equation.space.mesh.dimension == 3
        is_large = is_solid and equation.symmetric and not equation.flow
        self._solve = step_solver(now, is_large and len(free) > _MOST_FACTORISED)

        observed = np.unique(self._term.matrix.nonzero()[0])
        self._norm = self._term.matrix[observed][:, observed]
        self._observation = sp.eye(equation.size, format="csr")[observed][:, free]
        self.uncontrolled = self._uncontrolled_miss(model)[:, observed]

    def _uncontrolled_miss(self, model: Model) -> Array:
        equation = model.equation
        grid = model.grid
        steps = range(grid.steps)
        forcing = zeros((len(grid.chunks(steps)), len(equation.free), grid.lanes), np.float64)
        rhs.add_data(rhs.forcing(model, 1.0), steps, forcing)
        times = grid.state_times(np.array(steps))
        miss = np.zeros((grid.steps, equation.size))
        miss[:, equation.free] = self._sweep(unpack(forcing, grid.steps), forward=True)
        if equation.fixed_values:
            miss[:, equation.fixed] = equation.fixed_values(times).T
        return miss - self._term.target(times).T if self._term.target else miss

    def _sweep(self, loads: Array, forward: bool) -> Array:
        """Step the state forward from zero, or the adjoint backward."""
        link = self._before if forward else self._after
        x = np.empty(loads.shape)
        last = np.zeros(loads.shape[1])
        older = last
        for step in range(len(loads))[:: 1 if forward else -1]:
            x[step] = self._solve(loads[step] + link @ last, 2 * last - older, forward)
            older = last
            last = x[step]
        return x

    def response(self, u: Array) -> Array:
        """What a control adds to the miss. This takes one forward sweep."""
        return self._sweep(u @ self._coupling.T, forward=True) @ self._observation.T

    def by_impulses(self) -> tuple[Array, Array]:
        """The dense Hessian, and the gradient at zero, from one sweep for each amplitude."""
        steps, count = self.shape
        pulses = np.zeros((count, steps, count))
        pulses[range(count), 0, range(count)] = 1
        responses = np.stack([self.response(pulse) for pulse in pulses], axis=1)
        flat = responses.reshape(steps * count, -1)
        weighted = flat @ self._norm
        products = (weighted @ flat.T).reshape(steps, count, steps, count)
        slopes = (weighted @ self.uncontrolled.T).reshape(steps, count, steps)
        hessian = np.zeros_like(products)
        gradient = np.zeros(self.shape)
        for k, weight in enumerate(self._term.weights):
            hessian[: k + 1, :, : k + 1] += weight * products[k::-1, :, k::-1]
            gradient[: k + 1] += weight * slopes[k::-1, :, k]
        costs = np.kron(np.diag(self.control.weights), self.control.hessian.toarray())
        return hessian.reshape(costs.shape) + costs, gradient.ravel()

    def _tracked(self, miss: Array) -> Array:
        return self._term.weights[:, None] * (miss @ self._norm)

    def _priced(self, u: Array) -> Array:
        return self.control.weights[:, None] * (u @ self.control.hessian)

    def value(self, u: Array, miss: Array) -> float:
        """The objective of a control and its miss."""
        return float(np.vdot(miss, self._tracked(miss)) + np.vdot(u, self._priced(u))) / 2

    def gradient(self, u: Array, miss: Array) -> Array:
        """The gradient at a control and its miss, by one backward sweep.

        With ``response(u)`` for the miss, this is the Hessian times u.
        """
        adjoint = self._sweep(self._tracked(miss) @ self._observation, forward=False)
        return self._priced(u) + adjoint @ self._coupling
