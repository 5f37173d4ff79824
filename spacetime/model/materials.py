"""The coefficients of an equation, each made of ``[problem]`` and the materials that replace it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spacetime.arrays import Array
from spacetime.case.derivative import derivative, substituted
from spacetime.case.expression import STATE, Expression
from spacetime.case.schema import Case, StoredData
from spacetime.case.values import Tensor
from spacetime.errors import InputError
from spacetime.fem import assembly
from spacetime.fem.quadrature import cell_blocks
from spacetime.fem.space import Space, continuous_space
from spacetime.mesh.mesh import Mesh
from spacetime.mesh.selection import select_cells
from spacetime.model.data import NodalData, StateSpace, with_components
from spacetime.model.time_grid import TimeGrid

_ASYMMETRY = 1e-10  # of a tensor's largest entry: more is not rounding
_POSITIVE = ("capacity", "diffusion", "shear", "bulk")


@dataclass(frozen=True)
class Piece:
    """What one table gives for a coefficient."""

    evaluate: Callable[[Array, float], Array]  # from points and a time
    variables: frozenset[str]
    rank: int  # 0 for a scalar, 1 for a vector, 2 for a tensor


def _when(expression: Expression, t: float) -> str:
    return f" at t = {t:.6g}" if "t" in expression.variables else ""


def scalar_piece(expression: Expression, is_positive: bool = False) -> Piece:
    """A scalar coefficient, which may have to be positive wherever it is evaluated."""

    def evaluate(points: Array, t: float) -> Array:
        values = expression(points, t)
        lowest = values.min(initial=np.inf)
        if is_positive and lowest <= 0:
            raise InputError(
                f"{expression.key}: must be positive, but reaches {lowest:.6g}"
                + _when(expression, t)
            )
        return values

    return Piece(evaluate, expression.variables, 0)


def _tensor_piece(tensor: Tensor, key: str, dimension: int) -> Piece:
    entries = tensor.entries(dimension)

    def evaluate(points: Array, t: float) -> Array:
        values = np.zeros((*points.shape[:-1], dimension, dimension))
        for i, j in np.ndindex(dimension, dimension):
            if (entry := entries[i][j]) is not None:
                values[..., i, j] = entry(points, t)
        skew = np.abs(values - values.swapaxes(-1, -2)).max(initial=0)
        if skew > _ASYMMETRY * np.abs(values).max(initial=0):
            raise InputError(f"{key}: the tensor must be symmetric")
        distinct = values if tensor.variables - {"t"} else values[(0,) * (values.ndim - 2)]
        if (lowest := np.linalg.eigvalsh(distinct).min()) <= 0:
            raise InputError(
                f"{key}: the tensor must be positive definite, but has the eigenvalue {lowest:.6g}"
            )
        return values

    return Piece(evaluate, tensor.variables, 2)


def _vector_piece(given: tuple[Expression, ...], dimension: int) -> Piece:
    parts = with_components(given, dimension)
    variables = frozenset().union(*(part.variables for part in parts))
    return Piece(lambda points, t: np.stack([p(points, t) for p in parts], axis=-1), variables, 1)


@dataclass(frozen=True)
class Range:
    """The least and the mean value of a coefficient; of a tensor, of its mean eigenvalue."""

    lowest: float
    mean: float


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A coefficient on the whole mesh: ``pieces[owners[cell]]`` holds in each cell."""

    mesh: Mesh
    owners: Array
    pieces: dict[int, Piece]

    @property
    def variables(self) -> frozenset[str]:
        """The names among x, y, z and t that it depends on."""
        return frozenset().union(*(piece.variables for piece in self.pieces.values()))

    @property
    def rank(self) -> int:
        """0 for a scalar, 1 for a vector, 2 for a tensor."""
        return max((piece.rank for piece in self.pieces.values()), default=0)

    @property
    def is_uniform(self) -> bool:
        """Whether it is one scalar at each time."""
        is_whole = len(self.pieces) == 1 and (self.owners == next(iter(self.pieces))).all()
        return not self.pieces or (is_whole and not self.rank and not self.variables - {"t"})

    def sample(self, points: Array, cells: Array, t: float) -> Array:
        """The values at ``points[cell, point]``; zero where no table gives one."""
        dimension = self.mesh.dimension
        values = np.zeros(points.shape[:-1] + (dimension,) * self.rank)
        owners = self.owners[cells]
        for number, piece in self.pieces.items():
            if (chosen := owners == number).any():
                part = piece.evaluate(points[chosen], t)
                is_isotropic = piece.rank < self.rank
                values[chosen] = part[..., None, None] * np.eye(dimension) if is_isotropic else part
        return values

    def at(self, t: float) -> assembly.Coefficient:
        """The coefficient at one time, as the assembly takes it."""
        if self.is_uniform:
            return float(self.sample(self.mesh.points[None, :1], np.zeros(1, int), t)[0, 0])
        return lambda points, cells: self.sample(points, cells, t)

    def size(self, points: Array, cells: Array, t: float) -> Array:
        """As ``sample``, with a tensor's mean eigenvalue."""
        values = self.sample(points, cells, t)
        return np.trace(values, 0, -2, -1) / self.mesh.dimension if self.rank == 2 else values

    def range(self, times: Array) -> Range:
        """Its range over the mesh at some times."""
        if self.is_uniform:
            values = np.array([self.at(t) for t in times])
            return Range(float(values.min()), float(values.mean()))
        lowest = np.inf
        integral = volume = 0.0
        for block in cell_blocks(self.mesh, 2):
            for t in times if "t" in self.variables else times[:1]:
                values = self.size(block.points, block.cells, t)
                lowest = min(lowest, values.min())
                integral += np.vdot(values, block.weights)
                volume += block.weights.sum()
        return Range(float(lowest), float(integral / volume))


def _with_capacity(table: Any) -> Any:
    """The table with the derivative of its enthalpy as its capacity."""
    if not (enthalpy := table.enthalpy):
        return table
    slope = replace(enthalpy, root=derivative(enthalpy.root, STATE), key=f"{enthalpy.key}'s slope")
    return table.model_copy(update={"capacity": slope})


class Materials:
    """The tables that give coefficients: number 0 is ``[problem]``, the others are materials."""

    def __init__(self, case: Case, mesh: Mesh, grid: TimeGrid) -> None:
        self.mesh = mesh
        self.order = case.mesh.order
        self.contacts = case.contact
        self.tables: list[Any] = [*map(_with_capacity, (case.problem, *case.material))]
        self.keys = ["problem", *(f"material[{k}]" for k in range(1, len(self.tables)))]
        self._grid = grid
        self._boundary = case.boundary
        self._regions = [select_cells(mesh, material.region) for material in case.material]
        self._made: dict[str, Coefficient] = {}

    @cached_property
    def numbers(self) -> Array:
        """For each cell, the last table whose region holds it."""
        return self.owners("region")

    def owners(self, name: str) -> Array:
        """For each cell, the table that gives its value of a key."""
        owners = np.zeros(len(self.mesh.cells), np.int16)
        for number, region in enumerate(self._regions, 1):
            if getattr(self.tables[number], name, None) is not None:
                owners[region] = number
        return owners

    def given(self, name: str) -> list[tuple[str, Any, Array]]:
        """The key, the value and the mask of cells of each table that sets a key anywhere."""
        owners = self.owners(name)
        values = [(k, getattr(self.tables[k], name, None)) for k in np.unique(owners)]
        return [(f"{self.keys[k]}.{name}", v, owners == k) for k, v in values if v is not None]

    def _stores(self, space: Space, mask: Array, values: Array) -> Array:
        """Each node's share in the capacity of some cells, which are at about these values."""
        owners = self.owners("capacity")
        nodes = np.unique(space.dofs[mask])

        def capacity(points: Array, cells: Array) -> Array:
            found = np.empty(points.shape[:-1])
            for number in np.unique(owners[cells]):
                given = self.tables[number].capacity
                root = substituted(given.root, STATE, values[nodes].mean())
                found[owners[cells] == number] = replace(given, root=root)(
                    points[owners[cells] == number]
                )
            return found

        whole = replace(space, mesh=replace(space.mesh, division=None))
        matrix = assembly.mass_matrix(whole, capacity, mask)
        sums = np.ravel(matrix.sum(axis=1))
        # Quadratic simplices have nodes whose basis function has no positive integral.
        return sums if (sums[nodes] > 0.1 * matrix.diagonal()[nodes]).all() else matrix.diagonal()

    def initial(self, state: StateSpace) -> NodalData | None:
        """The initial state. A node between materials takes the mean that keeps their energy."""
        given = [
            (state.data(value, key, self._grid, is_initial=True), mask)
            for key, value, mask in self.given("initial")
        ]
        if len(given) == 1:
            return given[0][0]
        total, weights = np.zeros((2, state.size))
        for data, mask in given:
            values = data(np.zeros(1))[:, 0] if data else np.zeros(state.size)
            stores = np.tile(self._stores(state.space, mask, values), state.components)
            total[: len(stores)] += stores * values[: len(stores)]
            weights[: len(stores)] += stores
        mean = total / np.where(weights > 0, weights, 1)
        return lambda times: np.repeat(mean[:, None], len(times), axis=1)

    @cached_property
    def typical_state(self) -> float:
        """The mean initial state or, if there is none, the mean Dirichlet or ambient value."""
        initial = self.initial(StateSpace(continuous_space(self.mesh, self.order)))
        if initial or not self._grid.is_steady:
            return float(initial(np.zeros(1)).mean()) if initial else 0.0
        walls = [entry.dirichlet or entry.ambient for entry in self._boundary]
        means = [float(wall[0](self.mesh.points).mean()) for wall in walls if wall]
        return float(np.mean(means)) if means else 0.0

    def _at_typical_state(self, part: Any) -> Any:
        """A coefficient that depends on the state enters the linear part at a typical one."""
        if isinstance(part, tuple):
            return tuple(map(self._at_typical_state, part))
        return replace(part, root=substituted(part.root, STATE, self.typical_state))

    def depends_on_state(self, name: str) -> bool:
        """Whether a coefficient does, in which case ``self[name]`` is that of a typical state."""
        return any(STATE in getattr(given, "variables", ()) for _, given, _ in self.given(name))

    def _piece(self, name: str, key: str, given: Any) -> Piece:
        if isinstance(given, StoredData):
            from spacetime.model.stored import vector_field  # h5py is slow to import

            evaluate, varies = vector_field(given, key, self.mesh, self._grid)
            return Piece(evaluate, frozenset("xt" if varies else "x"), 1)
        if isinstance(given, tuple):
            return _vector_piece(given, self.mesh.dimension)
        if isinstance(given, Tensor) and STATE in given.variables:
            given = Tensor(self._at_typical_state(given.parts), given.key)
        if isinstance(given, Tensor) and not given.is_scalar:
            return _tensor_piece(given, key, self.mesh.dimension)
        expression = given.expressions[0] if isinstance(given, Tensor) else given
        if STATE in expression.variables:
            expression = self._at_typical_state(expression)
        is_pure_transport = self.tables[0].equation == "convection-diffusion" and expression.is_zero
        return scalar_piece(
            expression, name in _POSITIVE and not (name == "diffusion" and is_pure_transport)
        )

    def __getitem__(self, name: str) -> Coefficient:
        """The coefficient of that name."""
        if name not in self._made:
            owners = self.owners(name)
            pieces = {
                int(owners[mask][0]): self._piece(name, key, given)
                for key, given, mask in self.given(name)
            }
            self._made[name] = Coefficient(self.mesh, owners, pieces)
        return self._made[name]

    def transport(self, t: float) -> Callable[[Array, Array], Array]:
        """Capacity times wind, as a function of points and their cells."""

        def values(points: Array, cells: Array) -> Array:
            capacity = self["capacity"].sample(points, cells, t)
            return capacity[..., None] * self["wind"].sample(points, cells, t)

        return values

    @property
    def vary_in_time(self) -> bool:
        """Whether any coefficient of the linear part depends on t."""
        names = "capacity", "diffusion", "reaction", "wind"
        variables = [self[name].variables for name in names]
        variables += [contact.conductance.variables for contact in self.contacts]
        return not self._grid.is_steady and any("t" in own for own in variables)
