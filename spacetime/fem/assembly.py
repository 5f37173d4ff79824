"""Finite element matrices.

All cells of a block are integrated by one matrix product of their geometry with a reference
tensor, which is several times faster and leaner than a general form compiler.
"""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.fem.quadrature import CellQuadrature, cell_blocks, facet_blocks
from spacetime.fem.space import Space
from spacetime.mesh.mesh import Facets

# A function of points[..., axis], or a constant.
Coefficient = Callable[[Array], Array] | float
LocalMatrices = tuple[Array, Array, Array]  # row dofs, column dofs, [cell, row, column]


def values_at(coefficient: Coefficient, points: Callable[[], Array]) -> Array | float:
    return coefficient(points()) if callable(coefficient) else coefficient


def quadrature_order(space: Space, *coefficients: Coefficient) -> int:
    return 2 * space.degree + 2 * any(map(callable, coefficients))


def gather(shape: tuple[int, int], blocks: Iterable[LocalMatrices]) -> Matrix:
    parts = []
    for rows, columns, local in blocks:
        i = np.repeat(rows, columns.shape[1], axis=1).ravel()
        j = np.tile(columns, rows.shape[1]).ravel()
        parts.append(sp.csr_matrix((local.ravel(), (i, j)), shape))
    while len(parts) > 1:  # in pairs, so that no entry is copied once per block
        parts = [sum(parts[k + 1 : k + 2], parts[k]) for k in range(0, len(parts), 2)]
    return parts[0] if parts else sp.csr_matrix(shape)


def _contract(geometry: Array, reference: Array) -> Array:
    """Sum ``[cell, ...]`` against ``[..., row, column]``."""
    return np.tensordot(geometry, reference, geometry.ndim - 1)


def local_mass(space: Space, block: CellQuadrature, density: Array | float) -> Array:
    values = block.basis(space.degree)[0]
    return _contract(block.weights * density, np.einsum("qi,qj->qij", values, values))


def local_stiffness(space: Space, block: CellQuadrature, diffusion: Array | float) -> Array:
    gradients = block.basis(space.degree)[1]
    metric = block.inverse @ block.inverse.swapaxes(-1, -2)
    geometry = (block.weights * diffusion)[..., None, None] * metric
    return _contract(geometry, np.einsum("qia,qjb->qabij", gradients, gradients))


def local_derivative(test: Space, trial: Space, block: CellQuadrature, direction: Array) -> Array:
    """Of ``(direction · ∇trial) test``."""
    geometry = block.weights[..., None] * (block.inverse @ direction[..., None])[..., 0]
    values, gradients = block.basis(test.degree)[0], block.basis(trial.degree)[1]
    return _contract(geometry, np.einsum("qi,qja->qaij", values, gradients))


def over_cells(
    test: Space, trial: Space, order: int, local: Callable[[CellQuadrature], Array],
    mask: Array | None = None,
) -> Matrix:  # fmt: skip
    if division := test.mesh.division:
        mask = division.assembled if mask is None else mask & division.assembled
    blocks = cell_blocks(test.mesh, order, mask)
    return gather(
        (test.size, trial.size),
        ((test.dofs[b.cells], trial.dofs[b.cells], local(b)) for b in blocks),
    )


def mass_matrix(space: Space, density: Coefficient = 1.0, mask: Array | None = None) -> Matrix:
    def local(block: CellQuadrature) -> Array:
        return local_mass(space, block, values_at(density, lambda: block.points))

    return over_cells(space, space, quadrature_order(space, density), local, mask)


def basis_integrals(space: Space) -> Array:
    integrals = np.zeros(space.size)
    for block in cell_blocks(space.mesh, 2 * space.degree):
        np.add.at(integrals, space.dofs[block.cells], block.weights @ block.basis(space.degree)[0])
    return integrals


def stiffness_matrix(space: Space, diffusion: Coefficient, reaction: Coefficient = 0.0) -> Matrix:
    def local(block: CellQuadrature) -> Array:
        matrices = local_stiffness(space, block, values_at(diffusion, lambda: block.points))
        if reaction:
            matrices += local_mass(space, block, values_at(reaction, lambda: block.points))
        return matrices

    return over_cells(space, space, quadrature_order(space, diffusion, reaction), local)


def derivative_matrix(test: Space, trial: Space, direction: Callable[[Array], Array]) -> Matrix:
    def local(block: CellQuadrature) -> Array:
        return local_derivative(test, trial, block, direction(block.points))

    return over_cells(test, trial, test.degree + trial.degree + 1, local)


def facet_products(weights: Array, test: Array, trial: Array) -> Array:
    return (weights[..., None] * test).swapaxes(1, 2) @ trial


def facet_mass_matrix(space: Space, facets: Facets, density: Coefficient = 1.0) -> Matrix:
    def local_matrices() -> Iterable[LocalMatrices]:
        for block in facet_blocks(space, facets, quadrature_order(space, density)):
            weights = block.weights * (density(block.points) if callable(density) else density)
            yield block.dofs, block.dofs, facet_products(weights, block.values, block.values)

    matrix = gather((space.size, space.size), local_matrices())
    matrix.eliminate_zeros()
    return matrix
