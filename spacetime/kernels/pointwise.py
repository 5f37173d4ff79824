"""Finite element functions at the quadrature points of some pieces, which are cells or facets.

A ``table`` is ``(values, piece stride, point stride)``: flat ``[piece, point, node]``, where a
stride of 0 repeats the values. ``dofs`` is flat ``[piece, node]`` and ``weights`` flat
``[piece, point]``. Values at the points are ``[piece · point, lane]``.
"""

from numba import uint64

from spacetime.arrays import Array
from spacetime.kernels.jit import kernel
from spacetime.kernels.simd import filled, load, store


@kernel
def sample(table: tuple, dofs: Array, nodes: int, field: Array, out: Array) -> None:
    """Set ``out`` to a field's values at the points."""
    values, by_piece, by_point = table
    pieces = len(dofs) // nodes
    points = len(out) // pieces
    for piece in range(pieces):
        for point in range(points):
            first = uint64(piece * by_piece + point * by_point)
            total = filled(field, 0)
            for node in range(uint64(nodes)):
                total += values[first + node] * load(field, dofs[uint64(piece * nodes) + node])
            store(out, piece * points + point, total)


@kernel
def integrate(
    table: tuple, dofs: Array, nodes: int, weights: Array, integrand: Array, out: Array
) -> None:
    """Add the integrals against each basis function to a field."""
    values, by_piece, by_point = table
    pieces = len(dofs) // nodes
    points = len(weights) // pieces
    for piece in range(pieces):
        for node in range(nodes):
            dof = dofs[uint64(piece * nodes + node)]
            total = load(out, dof)
            for point in range(points):
                place = uint64(piece * points + point)
                value = values[uint64(piece * by_piece + point * by_point + node)]
                total += weights[place] * value * load(integrand, place)
            store(out, dof, total)


@kernel
def add_products(
    test: tuple,
    trial: tuple,
    rows: int,
    columns: int,
    places: Array,
    weights: Array,
    coefficient: Array,
    out: Array,
) -> None:
    """Add ∫ coefficient · test · trial to the entries ``places[piece, row, column]``, if ≥ 0."""
    left, left_piece, left_point = test
    right, right_piece, right_point = trial
    pieces = len(places) // (rows * columns)
    points = len(weights) // pieces
    for piece in range(pieces):
        for row in range(rows):
            for column in range(columns):
                entry = places[uint64((piece * rows + row) * columns + column)]
                if entry < 0:
                    continue
                total = load(out, entry)
                for point in range(points):
                    place = uint64(piece * points + point)
                    a = left[uint64(piece * left_piece + point * left_point + row)]
                    b = right[uint64(piece * right_piece + point * right_point + column)]
                    total += weights[place] * a * b * load(coefficient, place)
                store(out, entry, total)
