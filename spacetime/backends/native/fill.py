"""What a sparse LU factorisation will cost, estimated from size and entries alone.

The constants are fits to minimum-degree factors of P1, Q1, discontinuous and Taylor-Hood matrices
on squares and cubes, with up to 66,000 rows. The entries are within 30% there in 2D and a factor
of about two in 3D. Thin domains fill less.
"""

# For each dimension (c, p, q), where L + U has c · rows^p · (entries in a row)^q entries.
_FILL = {1: (1.0, 1.0, 1.0), 2: (1.12, 1.244, 0.807), 3: (0.654, 1.572, 0.447)}
_SECONDS_TO_START = 2e-3
_SECONDS_PER_ROW = 9e-7
_SECONDS_PER_ENTRY = 9e-8  # ordering, copying and the trial solves
_SECONDS_PER_UPDATE = 1e-10  # elimination, whose work grows as entries² / rows


def likely_fill(rows: int, matrix_entries: int, dimension: int) -> float:
    """The likely number of entries of L + U for a finite element matrix on a 1D to 3D mesh."""
    if not rows:
        return 0.0
    constant, of_rows, of_stencil = _FILL[dimension]
    entries = constant * rows**of_rows * (matrix_entries / rows) ** of_stencil
    return float(min(max(entries, matrix_entries), rows**2))


def likely_seconds(rows: int, entries: float) -> float:
    """The time on one core of a ``Factorization`` with so many entries, whatever the machine."""
    elimination = _SECONDS_PER_UPDATE * entries**2 / max(rows, 1)
    return _SECONDS_TO_START + _SECONDS_PER_ROW * rows + _SECONDS_PER_ENTRY * entries + elimination
