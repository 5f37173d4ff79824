"""Tables of numbers in CSV, as people, loggers and spreadsheets save them."""

import csv
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spacetime.arrays import Array
from spacetime.case.text import read_text
from spacetime.errors import InputError

# In the order tried: a comma may also mark decimals, and a space may pad any other separator.
_SEPARATORS = ";\t,| "
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SPREADSHEET_ERROR = re.compile(r"#{3,}|#[¡¿]?[A-ZÀ-Я][A-ZÀ-Я/.0]+[!?]?")
_UNIT = re.compile(r"\s*[\[(][^])]*[])]")
_REMARK = re.compile(r"(?<=[\d.])\s+#\s.*")

# The number of a line in the file, from 1, and its cells.
Row = tuple[int, list[str]]
# From a line and a separator to the names of the columns, or to None if that is not the header.
HeaderReader = Callable[[str, str], list[str] | None]


@dataclass(frozen=True)
class CsvTable:
    """The header of a table and the rows below it, still as text."""

    header_row: int
    names: list[str]
    rows: list[Row]

    @property
    def row_numbers(self) -> Array:
        """The line of the file that holds each row, from 1."""
        return np.array([row for row, _ in self.rows])

    def numbers(self, columns: Mapping[str, int]) -> dict[str, Array]:
        """The numbers in the columns at these positions. ``InputError`` names a faulty row."""
        if not self.rows:
            raise InputError(f"has no readings below its header in row {self.header_row}")
        width = len(self.names)
        for row, cells in self.rows:
            if len(cells) <= max(columns.values()) or any(cells[width:]):
                advice = "; with decimal commas, separate the cells by semicolons"
                raise InputError(
                    f"row {row}: has {len(cells)} cells and the header {width}"
                    + (advice if len(cells) > width else "")
                )
        mark = _decimal_mark(
            [(row, cells[k]) for row, cells in self.rows for k in columns.values()]
        )
        return {
            name: np.array([_number(cells[k], mark, row, name) for row, cells in self.rows])
            for name, k in columns.items()
        }


def split_cells(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes and padding."""
    if separator == " ":
        cells = line.split()
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().replace("−", "-") for cell in cells]


def bare_names(header: str, separator: str) -> list[str]:
    """The cells of a header without a comment sign, and without units: [K], (K) or /K."""
    cells = split_cells(_UNIT.sub("", header.lstrip("# ")), separator)
    return [re.sub(r"\s*[\[(/].*", "", cell).strip("# ") for cell in cells]


def read_table(path: Path, read_header: HeaderReader, numeric: Collection[str]) -> CsvTable | None:
    """The table below the first line that ``read_header`` accepts, under any separator.

    Titles above it, empty rows and comments are skipped. ``numeric`` names the columns that
    cannot hold labels. Returns None if no line is a header.
    """
    lines = read_text(path).split("\n")
    try:
        for header_row, line in enumerate(lines, 1):
            for separator in _SEPARATORS:
                names = read_header(line, separator)
                if names is None:
                    continue
                rows = []
                for row, text in enumerate(lines[header_row:], header_row + 1):
                    cells = split_cells(_REMARK.sub("", text), separator)
                    if _is_data(cells, names, numeric):
                        rows.append((row, cells))
                return CsvTable(header_row, names, rows)
    except csv.Error as error:
        raise InputError(f"is not a CSV file ({error})") from None
    return None


def _is_data(cells: list[str], names: list[str], numeric: Collection[str]) -> bool:
    """A '#' starts a comment, unless it begins an error like #N/A or a label like #3."""
    if not any(cells) or not cells[0].startswith("#"):
        return any(cells)
    is_label = names[0] not in numeric and not cells[0].startswith("# ")
    is_full = len(cells) >= len(names) and any(cell[-1:].isdigit() for cell in cells[1:])
    return is_full and (is_label or bool(_SPREADSHEET_ERROR.fullmatch(cells[0])))


def _decimal_mark(numbers: list[tuple[int, str]]) -> str:
    """The file must keep to one, and show that its commas do not group thousands."""
    with_comma = [(row, cell) for row, cell in numbers if "," in cell]
    with_point = [(row, cell) for row, cell in numbers if "." in cell]
    if not with_comma:
        return "."
    row, cell = with_comma[0]
    if with_point:
        other_row, other = with_point[0]
        raise InputError(
            f"row {row}: '{cell}' has a comma, and '{other}' in row {other_row} a point; use one "
            "decimal mark and no thousands separator"
        )
    if all(_LIKE_THOUSANDS.fullmatch(text) for _, text in with_comma):
        raise InputError(
            f"row {row}: the comma in '{cell}' may mark decimals or thousands; use a point"
        )
    return ","


def _number(cell: str, decimal_mark: str, row: int, name: str) -> float:
    text = cell.lower().replace(decimal_mark, ".")
    if not _NUMBER.fullmatch(text) or not np.isfinite(float(text)):
        raise InputError(f"row {row}: the {name} '{cell}' is not a finite number")
    return float(text)
