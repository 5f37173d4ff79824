"""An estimate, as reports and result files see it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spacetime.arrays import Array
from spacetime.case.schema import Exact
from spacetime.estimation.problem import Estimation
from spacetime.kkt.solution import Objective
from spacetime.parallel.communicator import Communicator
from spacetime.results.fields import FieldLayout, Rows, on_space


@dataclass(frozen=True)
class EstimationAnswer:
    problem: Estimation
    y: Array
    u: Array
    p: Array
    truth: Array | None
    data: Array | None
    first_design_row: int
    unknowns: int

    def _coefficient(self, design: Array) -> Array:
        return design if self.problem.model.coefficient.is_wind else np.exp(design)

    def layouts(self) -> dict[str, FieldLayout]:
        """The experiments of a steady problem are stored as the times 0, 1, 2 and so on."""
        model, grid = self.problem.model, self.problem.model.grid
        rows = np.arange(model.row_count)
        states = on_space(model.space, 1.0 * rows if grid.is_steady else grid.state_times(rows))
        times = states.times if model.coefficient.is_wind else states.times[-1:]
        design = replace(states, times=times, components=model.coefficient.components)
        layouts = {
            "fields/state": states
            if grid.is_steady
            else replace(states, times=np.r_[0, states.times]),
            "fields/control": design,
            "fields/adjoint": states,
            "fields/coefficient": design,
        }
        layouts |= {} if self.truth is None else {"fields/truth": design}
        return layouts | ({} if self.data is None else {"target": states})

    def rows(self) -> Iterator[Rows]:
        model, first = self.problem.model, self.problem.model.rows.start
        if first == 0 and not model.grid.is_steady:
            yield "fields/state", 0, model.initial[None]
        yield "fields/state", first + (not model.grid.is_steady), model.whole(self.y)
        yield "fields/adjoint", first, model.whole(self.p, with_boundary_values=False)
        if self.data is not None:
            yield "target", first, self.data
        designs = {"control": self.u, "coefficient": self._coefficient(self.u)}
        designs |= {} if self.truth is None else {"truth": self._coefficient(self.truth)}
        for name, values in designs.items() if len(self.u) else ():
            by_node = values.reshape(len(values), model.coefficient.components, -1).swapaxes(1, 2)
            yield f"fields/{name}", self.first_design_row, by_node

    def objective(self, comm: Communicator) -> Objective:
        misfit, regularisation = self.problem.costs(self.y, self.u)
        return Objective(misfit, 0.0, regularisation)

    def errors(self, exact: Exact, comm: Communicator) -> dict[str, float]:
        if self.truth is None:
            return {}
        model, true = self.problem.model, self._coefficient(self.truth)
        fields = (
            f.reshape(-1, model.space.size).T for f in (self._coefficient(self.u) - true, true)
        )
        duration = model.grid.tau if model.coefficient.is_wind else 1.0
        error, size = np.sqrt(
            duration * comm.sum([np.vdot(f, model.equation.mass @ f) for f in fields])
        )
        return {"coefficient": float(error)} | (
            {"coefficient_relative": float(error / size)} if size else {}
        )
