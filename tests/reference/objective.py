"""The time grid, and the terms of the objective as squares in the states y_0 … y_n."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from reference.expressions import read_table


class Grid:
    def __init__(self, case, evaluate):
        table = case.get("time", {})
        if table.get("scheme", "backward-euler") != "backward-euler":
            raise NotImplementedError("only backward Euler")
        self.steady = not table
        self.periodic = table.get("periodic", False)
        ends = [
            0.0,
            *map(evaluate.number, np.ravel(table.get("times", table.get("end", 1))).tolist()),
        ]
        counts = np.broadcast_to(table.get("steps", 1), len(ends) - 1)
        self.lengths = np.repeat(np.diff(ends) / counts, counts)
        self.steps = len(self.lengths)
        self.times = np.r_[0, np.cumsum(self.lengths)] * (not self.steady)
        self.weights = self.lengths.copy()
        if table.get("weights") == "trapezoid":
            self.weights[[0, -1]] /= 2


@dataclass
class Square:
    """Half the square of `operator @ x - data` in the seminorm of `weight`."""

    operator: sp.spmatrix
    data: np.ndarray
    weight: sp.spmatrix

    def value(self, x):
        miss = self.operator @ x - self.data
        return miss @ (self.weight @ miss) / 2

    def gradient(self, x):
        return self.operator.T @ (self.weight @ (self.operator @ x - self.data))

    def hessian(self):
        return self.operator.T @ self.weight @ self.operator


def field_term(space, grid, entry):
    matrix = space.matrix(space.part(entry)[0], entry.get("quantity", "state"))
    target = entry.get("target", 0)
    targets = [space.interpolate(target, t) for t in grid.times[1:]]
    targets.append(space.interpolate(entry.get("terminal_target", target), grid.times[-1]))
    weights = np.append(
        space.evaluate.number(entry.get("weight", 1)) * grid.weights,
        space.evaluate.number(entry.get("terminal_weight", 0)),
    )
    steps = sp.identity(grid.steps + 1, format="csr")[[*range(1, grid.steps + 1), grid.steps]]
    return Square(
        sp.kron(steps, sp.identity(space.size), "csr"),
        np.concatenate(targets),
        sp.kron(sp.diags(weights), matrix, "csr"),
    )


def sensor_term(space, grid, entry, folder):
    table = read_table(folder / entry["sensors"])
    places = np.array([table[axis] for axis in "xyz"[: space.mesh.dim()]])
    probes = space.basis.probes(places).tocsr()
    rows = []
    for k, reading in enumerate(table):
        hats = np.eye(grid.steps + 1)
        if "t" in table.dtype.names:
            shares = [np.interp(reading["t"], grid.times, hat) for hat in hats]
        else:
            shares = hats[-1]
        rows.append(sp.kron(np.array([shares]), probes[k], "csr"))
    weight = space.evaluate.number(entry.get("weight", 1)) / len(table)
    return Square(sp.vstack(rows), table["value"], weight * sp.identity(len(table)))


def terms(space, grid, case, folder):
    return [
        sensor_term(space, grid, entry, folder)
        if "sensors" in entry
        else field_term(space, grid, entry)
        for entry in [case.get("objective", {}), *case.get("term", [])]
    ]
