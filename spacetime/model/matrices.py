"""A control problem from the user's own matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from spacetime.arrays import Array, Matrix
from spacetime.backends.interface import Coarsening
from spacetime.case.schema import Case
from spacetime.errors import InputError
from spacetime.model.control import Control, time_rows
from spacetime.model.data import Load, NodalData
from spacetime.model.equation import (
    Equation,
    Scales,
    remembered,
    solver_order,
    submatrix,
    time_mean,
)
from spacetime.model.model import Model
from spacetime.model.term import FieldTerm
from spacetime.model.time_grid import TimeGrid

# A number, a vector, an array with a row for each step, or a function from t to a vector.
Values = float | Array | Callable[[float], Any] | None


def _is_close(first: Matrix, second: Matrix) -> bool:
    return first.shape == second.shape and abs(first - second).max() <= 1e-12 * abs(first).max()


def _matrix(
    name: str, given: Any, rows: int | None, columns: int | None, is_mass: bool = False
) -> Matrix:
    if np.ndim(given) != 2 or np.iscomplexobj(given):
        raise InputError(f"{name}: must be a real matrix")
    matrix = sp.csr_matrix(given, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    wanted = rows or matrix.shape[0], columns or matrix.shape[is_mass ^ 1]
    if matrix.shape != wanted:
        raise InputError(f"{name}: has shape {matrix.shape}, and {wanted} is needed")
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name}: has entries that are not finite")
    if is_mass and not _is_close(matrix, matrix.T):
        raise InputError(f"{name}: must be symmetric")
    if name == "observed_mass":
        if (matrix.diagonal() < 0).any():
            raise InputError(f"{name}: must be positive semidefinite")
    elif is_mass and not (matrix.diagonal() > 0).all():
        raise InputError(f"{name}: must be positive definite")
    return matrix


def _data(
    name: str, given: Values, size: int, grid: TimeGrid, finite: bool = True
) -> NodalData | None:
    if given is None:
        return None
    array = None if callable(given) else np.asarray(given)
    if array is not None and array.shape not in (
        (),
        (size,),
        (grid.steps, size),
        (grid.steps + 1, size),
    ):
        raise InputError(
            f"{name}: has shape {array.shape}, and ({size},) or {(grid.steps, size)} is needed"
        )

    def at(t: float) -> Array:
        values = given(t) if callable(given) else array
        if array is not None and array.ndim == 2:
            from_end = int(grid.steps - 1 - grid.steps_at(np.array(t)) + 1e-6) * (
                not grid.is_steady
            )
            values = array[max(len(array) - 1 - from_end, 0)]
        values = np.asarray(values, np.float64)
        if values.shape not in ((), (size,)):
            raise InputError(f"{name}: gives shape {values.shape}, and ({size},) is needed")
        if not (np.isfinite(values) if finite else ~np.isnan(values)).all():
            raise InputError(f"{name}: is not finite at t = {t:.6g}")
        return np.broadcast_to(values, size)

    return lambda times: np.column_stack([at(float(t)) for t in times])


def _is_diffusive(symmetric: Matrix) -> bool:
    """Whether every 2 x 2 part is semidefinite, as is not so for a wave in first-order form."""
    diagonal = symmetric.diagonal()
    entries = symmetric.tocoo()
    bounds = diagonal[entries.row] * diagonal[entries.col]
    return bool((diagonal > 0).all() and (entries.data**2 <= (1 + 1e-9) * bounds).all())


def _typical_diffusion(laplacian: Matrix, mass: Matrix) -> float:
    """That of the unit box with the same lowest eigenvalue, roughly."""
    shifted = laplacian + 1e-8 * laplacian.diagonal().sum() / mass.diagonal().sum() * mass
    smooth = cg(shifted, mass @ np.ones(mass.shape[0]), maxiter=50)[0]
    rate = (smooth @ shifted @ smooth) / (smooth @ mass @ smooth)
    return float(rate) / 20 if np.isfinite(rate) and rate > 0 else 1.0


@dataclass(frozen=True)
class UserMatrices:
    """The arguments of ``solve_matrices`` that a case cannot hold."""

    mass: Any
    stiffness: Any
    control: Any
    control_mass: Any
    observed_mass: Any
    fixed: Any
    data: dict[str, Values]

    def _control(self, mass: Matrix, beta: float, grid: TimeGrid) -> Control:
        size = mass.shape[0]
        coupling = mass if self.control is None else _matrix("control", self.control, size, None)
        count = coupling.shape[1]
        cost = mass if _is_close(mass, coupling) else sp.identity(count, format="csr")
        if self.control_mass is not None:
            cost = _matrix("control_mass", self.control_mass, count, count, is_mass=True)
        is_distributed = _is_close(mass, coupling) and _is_close(mass, cost)
        times, weights = time_rows(grid)
        return Control(
            key="control",
            name=None,
            kind="distributed" if is_distributed else "matrix",
            size=count,
            make_mass=lambda: cost,
            beta=beta,
            times=times,
            weights=weights,
            make_coupling=lambda: coupling,
            lower=_data("lower", self.data["lower"], count, grid, finite=False),
            upper=_data("upper", self.data["upper"], count, grid, finite=False),
            region_mass=mass if is_distributed else None,
            dofs=np.arange(size) if is_distributed else None,
        )

    def _equation(self, mass: Matrix, grid: TimeGrid) -> Equation:
        size = mass.shape[0]
        varies = callable(self.stiffness)

        def checked(t: float) -> Matrix:
            return _matrix("stiffness", self.stiffness(t) if varies else self.stiffness, size, size)

        stiffness = remembered(checked, varies)
        fixed = np.ravel([] if self.fixed is None else self.fixed)
        fixed = np.flatnonzero(fixed) if fixed.dtype == bool else fixed.astype(int)
        if len(np.intersect1d(fixed, np.arange(size))) != len(fixed) or len(fixed) == size:
            raise InputError(f"fixed: must be distinct dofs below {size}, and not all of them")
        free = solver_order(abs(mass) + abs(stiffness(grid.end)), fixed)
        mean = time_mean(stiffness, grid.sample_times(varies))
        laplacian = submatrix((mean + mean.T).tocsr() / 2, free)
        fixed_values = _data("fixed_values", self.data["fixed_values"], len(fixed), grid)
        source = _data("source", self.data["source"], size, grid)
        return Equation(
            state=None,
            mass=mass,
            inertia=lambda t: mass,
            stiffness=stiffness,
            free=free,
            fixed=fixed,
            fixed_values=fixed_values if len(fixed) else None,
            loads=[Load(mass, source)] if source else [],
            coarsening=Coarsening(laplacian),
            scales=Scales(diffusion=_typical_diffusion(laplacian, submatrix(mass, free))),
            varies=varies,
            suits_multigrid=_is_diffusive(laplacian),
            symmetric=not varies and _is_close(mean, mean.T),
        )

    def model(self, case: Case) -> Model:
        """The model, with the time grid and the weights of a case."""
        if case.solver.space_ranks > 1:
            raise InputError("solver.space_ranks: needs a mesh to divide")
        grid = TimeGrid(case.time)
        objective = case.objective
        assert objective is not None and objective.beta is not None
        if not isinstance(objective.weight, float):
            raise InputError("weight: must be a number")
        mass = _matrix("mass", self.mass, None, None, is_mass=True)
        size = mass.shape[0]
        equation = self._equation(mass, grid)
        observed = mass
        if self.observed_mass is not None:
            observed = _matrix("observed_mass", self.observed_mass, size, size, is_mass=True)
        target, terminal_target, initial = (
            _data(name, self.data[name], size, grid)
            for name in ("target", "terminal_target", "initial")
        )
        term = FieldTerm(
            key="objective",
            matrix=mass if _is_close(mass, observed) else observed,
            measure=float(observed.sum()),
            weights=objective.weight * grid.state_weights,
            target=target,
            initial_weight=objective.weight * grid.initial_weight,
            terminal_weight=objective.terminal_weight,
            terminal_target=terminal_target or target,
        )
        return Model(equation, grid, [self._control(mass, objective.beta, grid)], [term], initial)
