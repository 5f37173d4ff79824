"""What is measured. States are ``[row, dof]``, a row being a step or an experiment."""

import logging
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.case.readings import Readings, read_readings
from spacetime.case.schema import Estimate
from spacetime.errors import InputError
from spacetime.fem.locate import sampling_matrix
from spacetime.fem.space import Space
from spacetime.model.time_grid import TimeGrid
from spacetime.parallel.communicator import Communicator

log = logging.getLogger(__name__)
_ON_BOUNDARY = 1e-3  # of a cell, for coordinates that were rounded


class Observation(Protocol):
    def misfit(self, states: Array) -> tuple[float, Array]:
        """Half the mean squared miss over all ranks, and its derivative."""


@dataclass(frozen=True)
class DenseData:
    """The whole field, at the rows that have a weight."""

    comm: Communicator
    mass: Matrix
    weights: Array
    data: Array

    def misfit(self, states: Array) -> tuple[float, Array]:
        miss = states - self.data
        derivative = self.weights[:, None] * (self.mass @ miss.T).T
        return self.comm.total(float(np.vdot(miss, derivative))) / 2, derivative


@dataclass(frozen=True)
class SensorData:
    comm: Communicator
    sampling: Matrix  # from this rank's rows, end to end, to all readings
    values: Array  # less what the initial state contributes

    def misfit(self, states: Array) -> tuple[float, Array]:
        miss = self.comm.sum(self.sampling @ states.ravel()) - self.values
        return float(miss @ miss) / 2 / len(miss), (self.sampling.T @ miss).reshape(
            states.shape
        ) / len(miss)


def _require(readings: Readings, is_fine: Array, fault: str) -> None:
    if not is_fine.all():
        first = np.argmin(is_fine)
        cells = ", ".join(
            f"{name} = {column[first]:g}" for name, column in readings.columns.items()
        )
        raise InputError(f"row {readings.rows[first]}: {fault} ({cells})")


def _places(readings: Readings, grid: TimeGrid, experiments: int) -> Array:
    """The fractional row of each reading; the initial state is row -1."""
    columns, count = readings.columns, len(readings.rows)
    if grid.is_steady:
        if "t" in columns:
            _require(
                readings,
                columns["t"] == columns["t"][0],
                "the time changes, but the case is steady",
            )
        if experiments > 1 and "experiment" not in columns:
            raise InputError(f"needs a column 'experiment' for the {experiments} sources")
        numbers = columns.get("experiment", np.ones(count))
        _require(
            readings,
            np.isin(numbers, np.arange(1, experiments + 1)),
            f"experiments count from 1 to {experiments}",
        )
        return numbers - 1
    if "t" not in columns:
        log.warning(
            "estimate.sensors: there is no column t, so the readings are of the end time%s",
            f"; ignored columns: {', '.join(readings.ignored)}" if readings.ignored else "",
        )
    times = columns.get("t", np.full(count, grid.end))
    _require(
        readings,
        (times >= 0) & (times <= grid.end * (1 + 1e-6)),
        f"the time is not within 0 to {grid.end:g}",
    )
    return np.minimum(times / grid.tau, grid.steps).round(9) - 1


def sensor_data(
    estimate: Estimate,
    space: Space,
    grid: TimeGrid,
    rows: range,
    initial: Array,
    comm: Communicator,
) -> SensorData:
    """Between steps the state is interpolated linearly."""
    assert estimate.sensors is not None
    axes = "xyz"[: space.mesh.dimension]
    try:
        readings = read_readings(estimate.sensors, len(axes))
        for extra in set("xyz") & readings.columns.keys() - set(axes):
            column = readings.columns[extra]
            _require(readings, column == column[0], f"{extra} changes, but the mesh has no {extra}")
        points = np.column_stack([readings.columns[axis] for axis in axes])
        in_space, is_inside = sampling_matrix(space, points, _ON_BOUNDARY)
        _require(readings, is_inside, "the sensor lies outside the domain")
        places = _places(readings, grid, len(estimate.sources or [0]))
    except InputError as error:
        raise InputError(f"estimate.sensors: {estimate.sensors}: {error}") from None

    def at_row(row: int) -> Matrix:
        part = sp.diags(np.maximum(1 - np.abs(places - row), 0)) @ in_space
        part.eliminate_zeros()
        return part

    values = readings.columns["value"] - at_row(-1) @ initial
    return SensorData(comm, sp.hstack([at_row(row) for row in rows], "csr"), values)
