"""A control from a result file, which may be on another mesh or time grid."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.errors import InputError
from spacetime.fem.locate import sampling_up_to_wall
from spacetime.fem.space import space_of_cells
from spacetime.fem.surface import SAME, from_surface
from spacetime.hdf5 import open_hdf5, reading
from spacetime.model.control import Control
from spacetime.model.time_grid import TimeGrid


def _transfer(group: Any, control: Control) -> Matrix:
    """From the stored nodes, or amplitudes, to those of the control."""
    support = control.support
    shape = group["values"].shape[1:]
    if support is None:
        if "points" in group or shape != (control.size,):
            raise InputError(f"is not the {control.size} amplitude(s) of {control.key}")
        return sp.identity(control.size, format="csr")
    points = support.space.points[support.nodes]
    components = shape[1] if len(shape) > 1 else 1
    if "points" not in group or components != support.components:
        raise InputError(f"is not a field like that of {control.key}")
    stored = group["points"][()]
    if (
        stored.shape == points.shape
        and np.abs(stored - points).max() <= SAME * np.abs(points).max()
    ):
        return sp.identity(len(points), format="csr")
    cells = group["cells"][()]
    space = space_of_cells(stored, group["cells"].attrs["type"], cells)
    if stored.shape[1] != points.shape[1] or (space is None) != (support.facets is not None):
        raise InputError(f"does not lie on the same kind of place as {control.key}")
    matrix, is_found = (
        sampling_up_to_wall(space, points, support.space.mesh, True)[:2]
        if space
        else from_surface(stored, cells, points)
    )
    if not is_found.any():
        raise InputError(f"lies nowhere near {control.key}")
    return (sp.diags(1.0 * is_found) @ matrix).tocsr()  # a control is zero outside its region


def _shares(stored: Array, ends: Array, control: Control, grid: TimeGrid, row: int) -> Array:
    """How much each stored row adds to one of the control's, given their times and steps' ends."""
    if len(stored) == 1:
        return np.ones(1)
    if control.is_static:
        return np.full(len(stored), 1 / len(stored))
    if ends[-1] < grid.end * (1 - SAME):
        raise InputError(f"ends at t = {ends[-1]:.6g}, and this case at {grid.end:.6g}")
    if control.kind == "dirichlet":
        place = np.interp(control.times[row], stored, np.arange(len(stored))).round(9)
        return np.maximum(1 - np.abs(place - np.arange(len(stored))), 0)
    # A stored value acts throughout its step, so the mean over this step keeps the energy.
    covered = np.clip(grid.steps_at(np.r_[0, ends]) + 1 - row, 0, 1).round(9)
    return np.diff(covered)


def stored_control(path: Path, name: str, control: Control, grid: TimeGrid, rows: range) -> Array:
    """Some rows of the control that a result stores under ``name``, as ``[row, dof]``."""
    with open_hdf5(path) as file, reading(path):
        names = [field for field in file["fields"] if field.startswith("control")]
        if name not in names and not (name == "control" and len(names) == 1):
            raise InputError(f"--control: {path}: has no '{name}'; it has: {', '.join(names)}")
        name = name if name in names else names[0]
        group = file["fields"][name]
        try:
            transfer = _transfer(group, control)
            times = group["times"][()]
            ends = file["fields/state/times"][-len(times) :]
            shares = [_shares(times, ends, control, grid, row) for row in rows]
        except InputError as error:
            raise InputError(f"--control: {path}: its {name} {error}") from None
        values = []
        for weights in shares:
            (used,) = np.nonzero(weights)
            mean = np.tensordot(weights[used], group["values"][used], 1)
            values.append((transfer @ mean).T.ravel())
    return np.array(values)
