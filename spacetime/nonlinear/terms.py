"""Nonlinear terms n(y), integrated at quadrature points. Arrays are ``[dof, lane]``."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.case.derivative import derivative
from spacetime.case.expression import STATE, Expression
from spacetime.case.schema import Problem
from spacetime.discretization.equation import Equation
from spacetime.fem.quadrature import cell_blocks
from spacetime.fem.space import Space
from spacetime.kernels.matrices import BatchedMatrix


class Sampling:
    """A space's values (number 0) and derivatives (from 1) at all quadrature points."""

    def __init__(self, space: Space, order: int, derivatives: int) -> None:
        tables: list[list[Matrix]] = [[] for _ in range(1 + derivatives)]
        weights, points = [], []
        for block in cell_blocks(space.mesh, order):
            values, gradients = block.basis(space.degree)
            slopes = np.moveaxis(gradients @ block.inverse, -1, 0)[:derivatives]
            dofs = np.broadcast_to(
                space.dofs[block.cells][:, None], (*block.weights.shape, values.shape[1])
            )
            indptr = values.shape[1] * np.arange(block.weights.size + 1)
            for table, entries in zip(tables, [values, *slopes], strict=True):
                data = np.broadcast_to(entries, dofs.shape).flatten()
                table.append(
                    sp.csr_matrix((data, dofs.flatten(), indptr), (len(indptr) - 1, space.size))
                )
            weights.append(block.weights.ravel())
            points.append(block.points.reshape(-1, space.mesh.dimension))
        self.size, self.points, self.weights = (
            space.size,
            np.concatenate(points),
            np.concatenate(weights),
        )
        self.matrices = [sp.vstack(table, "csr") for table in tables]
        self._forward = [BatchedMatrix(matrix, float) for matrix in self.matrices]
        self._backward = [
            BatchedMatrix(matrix.T @ sp.diags(self.weights), float) for matrix in self.matrices
        ]

    def at_points(self, y: Array, which: int = 0) -> Array:
        return self._forward[which] @ y

    def integrate(self, values: Array, which: int = 0) -> Array:
        return self._backward[which] @ values

    def form(self, coefficient: Array, which: int = 0) -> Matrix:
        """Of (coefficient · trial function, or its derivative) · test function."""
        return (
            self.matrices[0].T.tocsr()
            @ self.matrices[which].multiply((self.weights * coefficient)[:, None]).tocsr()
        )


class Linearised(Protocol):
    """A term at one chunk of states."""

    def value(self) -> Array: ...

    def jacobian(self, dy: Array) -> Array: ...

    def adjoint(self, p: Array) -> Array: ...

    def hessian(self, p: Array, dy: Array) -> Array: ...

    def matrix(self, lane: int) -> tuple[Matrix, float]:
        """The Jacobian, or what multigrid can take of it, and its most negative reaction."""


class Reaction:
    """g(y, x, t) for a scalar state."""

    def __init__(self, term: "Term", y: Array, times: Array) -> None:
        self._sampling = sampling = term.sampling
        self._given = {STATE: sampling.at_points(y), "t": times}
        self._given |= {
            name: sampling.points[:, [axis]]
            for axis, name in enumerate("xyz"[: sampling.points.shape[1]])
        }
        self._expressions, self._known = term.derivatives, dict[int, Array]()

    def _derivative(self, order: int) -> Array:
        if order not in self._known:
            self._known[order] = self._expressions[order].evaluate(self._given)
        return self._known[order]

    def value(self) -> Array:
        return self._sampling.integrate(self._derivative(0))

    def jacobian(self, dy: Array) -> Array:
        return self._sampling.integrate(self._derivative(1) * self._sampling.at_points(dy))

    def adjoint(self, p: Array) -> Array:
        return self.jacobian(p)

    def hessian(self, p: Array, dy: Array) -> Array:
        at_points = self._sampling.at_points
        # Powers such as |s|^1.5 have no second derivative at zero; Gauss-Newton stands in there.
        curvature = np.nan_to_num(self._derivative(2), posinf=0, neginf=0)
        return self._sampling.integrate(curvature * at_points(p) * at_points(dy))

    def matrix(self, lane: int) -> tuple[Matrix, float]:
        reaction = self._derivative(1)[:, lane]
        return self._sampling.form(reaction), -float(reaction.min())


class Convection:
    """Σ_j y_j ∂_j y_i over the components of the state: y y_x for a scalar."""

    def __init__(self, term: "Term", y: Array, times: Array) -> None:
        self._sampling, self._equation = term.sampling, term.equation
        self._axes = range(term.equation.components)
        self._y = self._sampled(y)

    def _sampled(self, y: Array, derivatives: bool = True) -> Array:
        """``[component, value or derivative, point, lane]``."""
        size, count = self._sampling.size, 1 + derivatives * len(self._axes)
        return np.array(
            [
                [self._sampling.at_points(y[i * size :][:size], k) for k in range(count)]
                for i in self._axes
            ]
        )

    def _integrated(self, values: list[Array], fluxes: list[list[Array]] | None = None) -> Array:
        rows = [self._sampling.integrate(part) for part in values]
        for i, flux in enumerate(fluxes or ()):
            rows[i] += sum(self._sampling.integrate(part, 1 + j) for j, part in enumerate(flux))
        return np.concatenate([*rows, np.zeros((self._equation.pressure_size, rows[0].shape[1]))])

    def _carried(self, wind: Array, field: Array) -> Array:
        return np.einsum("jql,ijql->iql", wind[:, 0], field[:, 1:])

    def _transposed(self, y: Array, p: Array) -> Array:
        weights = self._sampled(p, derivatives=False)[:, 0]
        fluxes = [[weight * y[j, 0] for j in self._axes] for weight in weights]
        return self._integrated([*np.einsum("iql,ijql->jql", weights, y[:, 1:])], fluxes)

    def value(self) -> Array:
        return self._integrated([*self._carried(self._y, self._y)])

    def jacobian(self, dy: Array) -> Array:
        change = self._sampled(dy)
        return self._integrated([*self._carried(self._y, change) + self._carried(change, self._y)])

    def adjoint(self, p: Array) -> Array:
        return self._transposed(self._y, p)

    def hessian(self, p: Array, dy: Array) -> Array:
        return self._transposed(self._sampled(dy), p)

    def matrix(self, lane: int) -> tuple[Matrix, float]:
        """For a flow, Picard's operator: the rest of the Jacobian is far from definite."""
        y, form = self._y[..., lane], self._sampling.form
        carried = sum(form(y[j, 0], 1 + j) for j in self._axes)
        if self._equation.flow:
            return self._equation.for_all_components(carried), 0.0
        return carried + form(y[0, 1]), -float(y[0, 1].min()) / 2


class Term:
    def __init__(self, problem: Problem, equation: Equation) -> None:
        assert equation.space is not None
        self.equation, self.derivatives = equation, list[Expression]()
        if given := problem.nonlinearity:
            first = derivative(given.root, STATE)
            roots = given.root, first, derivative(first, STATE)
            self.derivatives = [Expression(given.typed, root, given.key) for root in roots]
        order = 4 if given else 3 * equation.space.degree
        self.sampling = Sampling(equation.space, order, 0 if given else equation.components)

    def at(self, y: Array, times: Array) -> Linearised:
        return (Reaction if self.derivatives else Convection)(self, y, times)
