"""L2 errors over space and time against the ``[exact]`` solutions of a case."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from spacetime.arrays import Array
from spacetime.case.expression import Expression
from spacetime.case.schema import Exact
from spacetime.discretization.data import with_components
from spacetime.discretization.problem import ControlProblem
from spacetime.errors import draining
from spacetime.fem.quadrature import cell_blocks, facet_blocks
from spacetime.kkt.solution import Solution
from spacetime.parallel.communicator import Communicator

# Dofs [cell, node], basis values [(cell,) point, node], points and weights.
Rule = tuple[Array, Array, Array, Array]


def _rules(problem: ControlProblem, field: str) -> Iterator[Rule]:
    space, actuator = problem.equation.space, problem.actuator
    assert space is not None
    order = 2 * space.degree + 2
    if field == "control" and actuator.kind == "boundary":
        assert actuator.mask is not None
        for side in facet_blocks(space, space.mesh.boundary[actuator.mask], order):
            yield side.dofs, side.values, side.points, side.weights
    else:
        for block in cell_blocks(space.mesh, order, actuator.mask if field == "control" else None):
            yield space.dofs[block.cells], block.basis(space.degree)[0], block.points, block.weights


def _squares(
    rules: Iterable[Rule], parts: Sequence[Expression], values: Array, times: Array, stride: int
) -> Array:
    """The squared norms of the error and of the exact solution, ``[2, time]``."""
    squares = np.zeros((2, len(times)))
    for dofs, basis, points, weights in rules:
        for component, part in enumerate(parts):
            exact = part.at_times(points, times)
            miss = basis @ values[dofs + component * stride]
            miss -= exact
            squares += [np.einsum("cq,cqt,cqt->t", weights, f, f) for f in (miss, exact)]
    return squares


def _components(
    problem: ControlProblem, field: str, given: Sequence[Expression]
) -> Sequence[Expression]:
    is_amplitude = field == "control" and problem.actuator.dofs is None
    return with_components(
        given, problem.actuator.size if is_amplitude else problem.equation.components
    )


def check_exact(problem: ControlProblem, exact: Exact, steps: range) -> None:
    """Raise now what would otherwise spoil the end of a solve."""
    assert problem.equation.space is not None or not (exact.state or exact.control)
    for field, given in (("state", exact.state), ("control", exact.control)):
        if given and problem.equation.space:
            mesh = problem.equation.space.mesh
            centres = mesh.points[mesh.cells[:: 1 + len(mesh.cells) // 1000]].mean(axis=1)
            is_amplitude = field == "control" and problem.actuator.dofs is None
            for part in _components(problem, field, given):
                part.at_times(
                    np.zeros((1, 0)) if is_amplitude else centres,
                    problem.grid.state_times(np.array(steps)),
                )


def exact_errors(solution: Solution, exact: Exact, comm: Communicator) -> dict[str, float]:
    problem, grid = solution.problem, solution.problem.grid
    equation, actuator = problem.equation, problem.actuator
    errors = {}
    for field, given in (("state", exact.state), ("control", exact.control)):
        if given is None:
            continue
        assert equation.space is not None
        parts = _components(problem, field, given)
        is_amplitude = field == "control" and actuator.dofs is None
        one_point = np.zeros((1, 1), int), np.ones((1, 1)), np.zeros((1, 1, 0)), np.ones((1, 1))
        squares = np.zeros(2)
        chunks = solution.chunks()
        with comm.together(), draining(chunks):
            for chunk in chunks:
                steps = np.array(chunk.steps)
                values, times = chunk.state[:, : len(steps)], grid.state_times(steps)
                if field == "control":
                    values, times = chunk.control[:, : len(steps)], grid.control_times(steps)
                    if not is_amplitude:
                        values, nodal = np.zeros((equation.size, len(steps))), values
                        values[actuator.dofs] = nodal
                rules = [one_point] if is_amplitude else _rules(problem, field)
                stride = 1 if is_amplitude else equation.space.size
                squares += grid.tau * _squares(rules, parts, values, times, stride).sum(axis=1)
        error, size = np.sqrt(comm.sum(squares) / solution.system.layout.ranks)
        errors[field] = float(error)
        if size:
            errors[f"{field}_relative"] = float(error / size)
    return errors
