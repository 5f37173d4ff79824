"""The equation whose coefficient is sought. States are ``[row, free dof]``.

A row is a time step, or an experiment of a steady problem. The design has one row for each step
if it is a wind, and otherwise a single row, which lives on the first rank.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from spacetime.arrays import Array
from spacetime.backends.native.backend import NativeBackend
from spacetime.backends.native.multigrid import Multigrid
from spacetime.case.expression import Expression
from spacetime.case.schema import Case
from spacetime.discretization.boundary import Conditions
from spacetime.discretization.data import coefficient, with_components
from spacetime.discretization.problem import build_equation, state_data
from spacetime.errors import InputError
from spacetime.estimation.coefficient import Coefficient
from spacetime.fem.assembly import stiffness_matrix
from spacetime.kernels.lanes import pack, unpack
from spacetime.kernels.steps import StepMatrices
from spacetime.mesh.mesh import Mesh
from spacetime.model.time_grid import TimeGrid
from spacetime.optimizers.problem import Linearization
from spacetime.parallel.partition import Partition
from spacetime.parallel.pipeline import Pipeline


class Model:
    def __init__(self, case: Case, mesh: Mesh, partition: Partition) -> None:
        assert case.estimate is not None
        self.comm, self.grid = partition.comm, (grid := TimeGrid(case.time))
        self.equation = equation = build_equation(case, mesh, case.boundary)
        assert equation.space is not None
        self.space = space = equation.space
        if equation.varies:
            raise InputError("problem: with [estimate], the known coefficients cannot depend on t")
        self.coefficient = Coefficient(space, equation.mass, case.estimate.coefficient == "wind")
        self.known = equation.stiffness(0.0)
        if not self.coefficient.is_wind:
            self.known = stiffness_matrix(space, 0.0, coefficient(case.problem.reaction, 0.0))
            self.known += Conditions(space, case.boundary).robin_matrix(0.0)
            if grid.is_steady and not len(equation.fixed) and not self.known.count_nonzero():
                raise InputError(
                    "boundary: a steady estimation needs a Dirichlet or Robin condition, or a "
                    "reaction"
                )

        sources = case.estimate.sources or ()
        self.rows = range(len(sources)) if sources else partition.owned
        self.row_count = len(sources) or grid.steps
        self.times = grid.state_times(np.array(self.rows))
        self.forcing = np.zeros((space.size, len(self.rows)))
        for load in equation.loads:
            self.forcing += load.matrix @ load.values(self.times)
        for row, source in enumerate(sources):
            self.forcing[:, row] += equation.mass @ source(space.points)
        self._lifted = np.zeros((len(self.rows), space.size))
        if equation.fixed_values:
            self._lifted[:, equation.fixed] = equation.fixed_values(self.times).T
        initial = state_data(case.problem.initial, "problem.initial", equation, grid)
        self.initial = initial(np.zeros(1))[:, 0] if initial else np.zeros(space.size)
        self._entering = self.initial.copy()
        if self.rows.start > 0:
            self._entering[:] = 0
            if equation.fixed_values:
                self._entering[equation.fixed] = equation.fixed_values(self.times[:1] - grid.tau)[
                    :, 0
                ]
        self.inertia = grid.rate * equation.on_free(equation.mass)
        self.pipeline = Pipeline(partition, self.inertia, self.inertia, len(self.rows))
        self.backend = NativeBackend(equation.coarsening)

    def design_of(self, given: tuple[Expression, ...]) -> Array:
        """This rank's part of the design that some expressions describe."""
        points, parts = self.space.points, with_components(given, self.coefficient.components)
        if self.coefficient.is_wind:
            return np.concatenate([part.at_times(points, self.times) for part in parts]).T.copy()
        if "t" in parts[0].variables or not (parts[0](points) > 0).all():
            raise InputError(f"{parts[0].key}: must be positive and cannot depend on t")
        return np.log(parts[0](points))[None][: self.comm.rank == 0]

    def shared(self, design: Array) -> Array:
        return (
            design if self.coefficient.is_wind else self.comm.sum(design.sum(axis=0, keepdims=True))
        )

    def groups(self, design: Array) -> Iterator[tuple[Array, slice]]:
        """Each row of a shared design, with the rows of the state that it acts on."""
        for row, values in enumerate(design):
            yield values, slice(row, row + 1) if self.coefficient.is_wind else slice(None)

    def whole(self, y: Array, with_boundary_values: bool = True) -> Array:
        states = self._lifted * with_boundary_values
        states[:, self.equation.free] = y
        return states

    def inertial(self, y: Array, forward: bool) -> Array:
        """The time differences of the free dofs, or their transpose."""
        in_time = slice(None, None, 1 if forward else -1)
        terms = (self.inertia @ y[in_time].T).T
        terms[1:] = terms[1:] - terms[:-1]
        terms[0] -= self.pipeline.inflow(y[in_time][-1], forward)
        return terms[in_time]

    @cached_property
    def _given(self) -> Array:
        """All of the equation that depends on neither the state nor the design."""
        changes = np.diff(self._lifted, axis=0, prepend=self._entering[None])
        return (self.grid.rate * (self.equation.mass @ changes.T) - self.forcing).T

    def residual(self, y: Array, design: Array) -> Array:
        states, terms = self.whole(y), self._given.copy()
        for values, rows in self.groups(self.shared(design)):
            terms[rows] += (
                self.known @ states[rows].T + self.coefficient.matrix(values) @ states[rows].T
            ).T
        return self.grid.tau * (terms[:, self.equation.free] + self.inertial(y, True))


class ModelLinearization(Linearization):
    def __init__(self, model: Model, y: Array, design: Array) -> None:
        self._model, self._states, self._design = model, model.whole(y), model.shared(design)
        self._groups = list(model.groups(self._design))
        self._matrices = [model.coefficient.matrix(values) for values, _ in self._groups]

    def state_product(self, x: Array, transposed: bool) -> Array:
        model, whole = self._model, self._model.whole(x, with_boundary_values=False)
        terms = (model.known @ whole.T).T
        for matrix, (_, rows) in zip(self._matrices, self._groups, strict=True):
            terms[rows] += ((matrix.T if transposed else matrix) @ whole[rows].T).T
        return model.grid.tau * (terms[:, model.equation.free] + model.inertial(x, not transposed))

    def jacobian(self, dy: Array, du: Array) -> Array:
        model, terms = self._model, np.zeros_like(self._states)
        for (values, rows), change in zip(self._groups, model.shared(du), strict=True):
            terms[rows] = (model.coefficient.derivative(values, change) @ self._states[rows].T).T
        return self.state_product(dy, False) + model.grid.tau * terms[:, model.equation.free]

    def adjoint(self, p: Array) -> tuple[Array, Array]:
        model, tests = self._model, self._model.whole(p, with_boundary_values=False)
        by_design = np.array(
            [
                model.coefficient.adjoint(v, tests[rows], self._states[rows])
                for v, rows in self._groups
            ]
        )
        if not model.coefficient.is_wind:
            by_design = model.comm.sum(by_design)[: model.comm.rank == 0]
        return self.state_product(p, True), model.grid.tau * by_design

    @cached_property
    def _cycle(self) -> Multigrid:
        model, equation = self._model, self._model.equation
        blocks = [
            model.inertia + equation.on_free(model.known + matrix) for matrix in self._matrices
        ]
        steps = StepMatrices(blocks, [model.inertia], symmetric=not model.coefficient.is_wind)
        return model.backend.state_cycle(steps, np.dtype(float), equation.free_layout)

    def approximate_solve(self, b: Array, transposed: bool) -> Array:
        model = self._model
        return unpack(
            model.pipeline.sweep(self._cycle, pack(b / model.grid.tau), not transposed), len(b)
        )
