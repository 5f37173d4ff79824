"""An estimation case from its mesh to its result."""

from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.case.expression import Expression
from spacetime.case.schema import Case
from spacetime.discretization.control import cell_mass
from spacetime.discretization.problem import state_data
from spacetime.errors import InputError
from spacetime.estimation.answer import EstimationAnswer
from spacetime.estimation.model import Model
from spacetime.estimation.observation import DenseData, sensor_data
from spacetime.estimation.problem import Estimation
from spacetime.mesh.mesh import Mesh
from spacetime.mesh.selection import select_cells
from spacetime.optimizers.driver import first_iterate, optimize
from spacetime.optimizers.point import Point, parts
from spacetime.parallel.partition import Partition
from spacetime.solver.convergence import Convergence, Monitor, Unknown


def _row_weights(case: Case, model: Model) -> Array:
    """Of the mean over the rows that are sampled."""
    assert case.estimate is not None
    grid = model.grid
    sampled: Array = np.ones(model.row_count)
    if case.estimate.times:
        steps = np.array(case.estimate.times) / grid.tau
        if (
            np.abs(steps - steps.round()) > 1e-6
        ).any() or not 1 <= steps.round().min() <= steps.round().max() <= grid.steps:
            raise InputError(
                f"estimate.times: must be multiples of the step {grid.tau:g}, up to the end"
            )
        sampled = 1.0 * np.isin(np.arange(1, grid.steps + 1), steps.round())
    return sampled[model.rows.start : model.rows.stop] / sampled.sum()


class EstimationRun:
    def __init__(self, case: Case, mesh: Mesh, partition: Partition) -> None:
        assert case.estimate is not None
        self._case, estimate, comm = case, case.estimate, partition.comm
        with comm.together():
            self._model = model = Model(case, mesh, partition)
            first = Expression.parse(0) if model.coefficient.is_wind else case.problem.diffusion
            guess = model.design_of((first,))
            self._truth = model.design_of(estimate.truth) if estimate.truth else None
            self.problem = Estimation(model, guess, case.objective.beta, case.objective.weight)
            weights, self._data = _row_weights(case, model), None
            if estimate.sensors:
                self.problem.observation = sensor_data(
                    estimate, model.space, model.grid, model.rows, model.initial, comm
                )
            elif self._truth is None:
                target = state_data(
                    case.objective.target, "objective.target", model.equation, model.grid
                )
                if target is None or model.row_count > case.steps:
                    raise InputError(
                        "estimate: needs data: sensors, a truth, or for one source an "
                        "objective.target"
                    )
                self._data = target(model.times).T.copy()
            observed = cell_mass(model.equation, select_cells(mesh, case.objective.region))
        self._iterate = first_iterate(self.problem)
        if not estimate.sensors:
            if self._data is None:
                self._data = model.whole(self._state_for(self._truth))
            self.problem.observation = DenseData(comm, observed, weights, self._data)
        self._iterate.point.x[0][...] = self._state_for(guess)

    def _state_for(self, design: Array | None) -> Array:
        assert design is not None
        point = Point(self._iterate.point.setting, parts(self.problem.start()[0], design))
        return -point.solve(point.constraint, 1e-10)

    @property
    def _design_rows(self) -> tuple[range, int]:
        model = self._model
        return (
            (model.rows, model.row_count)
            if model.coefficient.is_wind
            else (range(model.comm.rank == 0), 1)
        )

    @property
    def choices(self) -> dict[str, Any]:
        model = self._model
        return {
            "optimizer": self._case.optimizer,
            "state_variables": model.row_count * model.space.size,
            "design_variables": self._design_rows[1]
            * model.coefficient.components
            * model.space.size,
        }

    @property
    def unknowns(self) -> dict[str, Unknown]:
        model, (y, u) = self._model, self._iterate.point.x.arrays
        layout = model.equation.free, model.rows, model.row_count
        return {
            "state": Unknown(y, *layout),
            "adjoint": Unknown(self._iterate.p, *layout),
            "control": Unknown(u, np.arange(u.shape[1]), *self._design_rows),
        }

    def solve(self, monitor: Monitor, convergence: Convergence) -> Convergence:
        return optimize(
            self._iterate, self._case.optimizer or "lcl", self._case.solver, monitor, convergence
        )

    def answer(self) -> EstimationAnswer:
        y, u = self._iterate.point.x.arrays
        sizes = self.choices
        unknowns = 2 * sizes["state_variables"] + sizes["design_variables"]
        return EstimationAnswer(
            self.problem,
            y,
            u,
            self._iterate.p,
            self._truth,
            self._data,
            self._design_rows[0].start,
            unknowns,
        )
