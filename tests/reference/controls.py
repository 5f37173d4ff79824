"""A control: how it enters the equations of the steps 0 … n, what it costs, and its bounds."""

import numpy as np
import scipy.sparse as sp

from reference.objective import Square


def amplitude_loads(space, entry):
    loads = [space.load(space.basis, shape, 0.0) for shape in entry.get("shapes", [])]
    parts = [{"region": region} for region in entry.get("regions", [])]
    parts += [{"on": on} for on in entry.get("surfaces", [])]
    for part in parts:
        load = space.load(space.part(part)[0], 1, 0.0)
        loads.append(load / load.sum())
    return sp.csr_matrix(np.column_stack(loads))


class Control:
    def __init__(self, space, grid, entry, beta, equation):
        fixed = equation.fixed
        self.space = space
        self.kind = entry.get("kind", "distributed")
        if self.kind == "amplitude":
            self.points = None
            self.action = amplitude_loads(space, entry)
            mass = sp.identity(self.action.shape[1])
            stiffness = 0 * mass
        else:
            basis, self.dofs = space.part(entry)
            self.points = space.basis.doflocs[:, self.dofs[:: space.components]].T
            extend = space.injection(self.dofs)
            load = space.matrix(basis) @ extend
            self.action = extend if self.kind in ("dirichlet", "initial") else load
            mass = extend.T @ load
            gradient = "tangential" if "on" in entry else "gradient"
            stiffness = extend.T @ space.matrix(basis, gradient) @ extend
        self.width = mass.shape[0]

        # `repeat` takes the unknowns to the control's values at its times.
        self.times = grid.times[:1] if self.kind == "initial" else grid.times[1:]
        weights = sp.diags([1.0] if self.kind == "initial" else grid.weights)
        count = len(self.times)
        rows = np.ones((count, 1)) if entry.get("constant") else np.eye(count)
        identity = sp.identity(self.width)
        self.repeat = sp.kron(rows, identity, "csr")
        self.size = self.repeat.shape[1]
        self.placement = np.eye(grid.steps + 1, count, 0 if self.kind == "initial" else -1) @ rows

        def price(key, default=0):
            return space.evaluate.number(entry.get(key, default))

        reference = self._values(entry.get("reference", 0))
        # `change @ u - start` has the change in each step, and `linked` says where that counts.
        before = rows[-1:] * grid.periodic
        self.change = change = sp.kron(np.diff(rows, axis=0, prepend=before), identity, "csr")
        self.start = np.zeros((count, self.width))
        self.start[0] = self._values(entry.get("before", 0))[0]
        self.linked = np.r_[grid.periodic or "before" in entry, np.ones(count - 1, bool)]
        rate = sp.kron(sp.diags(self.linked / grid.lengths[:count]), price("rate_cost") * mass)
        self.totals = np.ravel(mass.sum(axis=0))
        prices = self._values(entry.get("price", 0)) * grid.lengths[:count, None] * self.totals
        self.prices = self.repeat.T @ prices.ravel()
        self.max_rate = self._values(entry.get("max_rate", "1e999"))
        self.costs = [
            Square(self.repeat, reference.ravel(), sp.kron(weights, price("beta", beta) * mass)),
            Square(self.repeat, 0, sp.kron(weights, price("gradient_cost") * stiffness)),
            Square(change, self.start.ravel(), rate),
        ]

        lower = self._values(entry.get("lower", "-1e999"))
        upper = self._values(entry.get("upper", "1e999"))
        if self.kind == "dirichlet":
            walls = np.array([equation.dirichlet_values(t)[self.dofs] for t in self.times])
            lower, upper, reference = (
                np.where(fixed[self.dofs], walls, values) for values in (lower, upper, reference)
            )
            self.action = self.action @ sp.diags(1.0 * ~fixed[self.dofs])
        self.uncontrolled = reference[: rows.shape[1]].ravel()
        self.lower = lower.max(axis=0) if entry.get("constant") else lower.ravel()
        self.upper = upper.min(axis=0) if entry.get("constant") else upper.ravel()

    def _values(self, expression):
        """[time, dof]"""
        if self.kind != "amplitude":
            return np.array([self.space.interpolate(expression, t)[self.dofs] for t in self.times])
        parts = expression if isinstance(expression, list) else [expression] * self.width
        nowhere = np.zeros(0)
        return np.array([[self.space.evaluate(e, nowhere, t) for e in parts] for t in self.times])
