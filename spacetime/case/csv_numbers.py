"""The numbers below a table's header, read block by block so that memory grows with the file."""

import logging
import math
import re
from array import array
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spacetime.arrays import Array
from spacetime.case.csv_table import NUMBER, CsvTable, Row
from spacetime.errors import InputError

log = logging.getLogger(__name__)

# What loggers, spreadsheets and R write in place of a missing reading, in lower case.
_GAP = re.compile(r"|[-+]?nan|#?n/?a|#nv|null|none|-+")
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# The label of a row that a spreadsheet has computed from the others.
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|average|mean):?", re.IGNORECASE)
_NOT_PLAIN = re.compile(r"[^-+.0-9eE,;| \t\n]")


@dataclass(frozen=True)
class Numbers:
    """Some columns of a table, by name. A gap is NaN."""

    rows: Array  # the line of the file that holds each, from 1
    columns: dict[str, Array]


class _DecimalMarks:
    """A file must keep to one decimal mark, and show that its commas do not group thousands."""

    def __init__(self) -> None:
        self.first: dict[str, tuple[int, str]] = {}
        self._may_group_thousands = True

    def note(self, row: int, cell: str) -> None:
        if "." in cell:
            self.first.setdefault(".", (row, cell))
        if "," in cell:
            self.first.setdefault(",", (row, cell))
            if self._may_group_thousands and not _LIKE_THOUSANDS.fullmatch(cell):
                self._may_group_thousands = False
        if len(self.first) > 1:
            row, cell = self.first[","]
            other_row, other = self.first["."]
            raise InputError(
                f"row {row}: '{cell}' has a comma, and '{other}' in row {other_row} a point; use "
                "one decimal mark and no thousands separator"
            )

    def require_clear(self) -> None:
        if "," in self.first and self._may_group_thousands:
            row, cell = self.first[","]
            raise InputError(
                f"row {row}: the comma in '{cell}' may mark decimals or thousands; use a point"
            )


def to_number(cell: str) -> float:
    """The finite number in a cell, with either decimal mark, or else NaN."""
    text = cell.replace(",", ".")
    number = float(text) if NUMBER.fullmatch(text) else math.nan
    return number if math.isfinite(number) else math.nan


def _plain_block(lines: list[str], table: CsvTable) -> Array | None:
    """All cells of lines that hold only finite numbers with decimal points, or else None."""
    if not lines[0].strip() or _NOT_PLAIN.search("\n".join(lines)):
        return None
    try:
        cells = np.loadtxt(lines, delimiter=table.separator.strip(" ") or None, ndmin=2)
    except ValueError:
        return None
    is_whole = cells.shape == (len(lines), len(table.names)) and np.isfinite(cells).all()
    return cells if is_whole else None


def _parse_row(
    row: Row, columns: Mapping[str, int], measured: Collection[str], marks: _DecimalMarks
) -> list[float]:
    line, cells = row
    numbers = []
    for name, k in columns.items():
        cell = cells[k]
        number = to_number(cell)
        marks.note(line, cell)
        if math.isnan(number):
            # A row without any reading may lack its place and time too.
            excusing = [name] if name in measured else measured
            is_gap = _GAP.fullmatch(cell.lower()) and all(
                _GAP.fullmatch(cells[columns[other]].lower()) for other in excusing
            )
            if not is_gap:
                raise InputError(f"row {line}: the {name} '{cell[:40]}' is not a finite number")
        numbers.append(number)
    return numbers


def read_numbers(table: CsvTable, columns: Mapping[str, int], measured: Collection[str]) -> Numbers:
    """The columns at these positions, of which those named in ``measured`` may have gaps.

    ``InputError`` names a faulty row.
    """
    positions = list(columns.values())
    last = max(positions)
    width = len(table.names)
    marks = _DecimalMarks()
    rows = array("q")
    numbers = array("d")
    for first, lines in table.blocks():
        # The fast reader does not report decimal marks, so it waits until they are settled.
        is_settled = "." in marks.first or not any("." in line for line in lines)
        plain = _plain_block(lines, table) if is_settled else None
        if plain is not None:
            rows.extend(range(first, first + len(lines)))
            numbers.frombytes(plain[:, positions].tobytes())
            continue
        for row, cells in table.rows_of(first, lines):
            if _SUMMARY.fullmatch(cells[0]):
                raise InputError(f"row {row}: '{cells[0]}' sums up other rows; delete or rename it")
            if len(cells) <= last or any(cells[width:]):
                advice = "; with decimal commas, separate the cells by semicolons"
                raise InputError(
                    f"row {row}: has {len(cells)} cells and the header {width}"
                    + (advice if len(cells) > width else "")
                )
            rows.append(row)
            numbers.extend(_parse_row((row, cells), columns, measured, marks))
    if not rows:
        raise InputError(f"has no readings below its header in row {table.header_row}")
    marks.require_clear()
    by_column = np.frombuffer(numbers).reshape(len(rows), -1).T
    return Numbers(np.frombuffer(rows, np.int64), dict(zip(columns, by_column, strict=True)))


def without_gaps(numbers: Numbers, path: Path) -> Numbers:
    """Leave out the rows whose "value" is a gap, with a notice."""
    is_gap = np.isnan(numbers.columns["value"])
    if is_gap.all():
        raise InputError("has no readings: every value is empty or NaN")
    if not is_gap.any():
        return numbers
    first = numbers.rows[is_gap].min()
    log.warning("%s: skipped %d gap(s) in the values, from row %d", path, is_gap.sum(), first)
    columns = {name: column[~is_gap] for name, column in numbers.columns.items()}
    return Numbers(numbers.rows[~is_gap], columns)
