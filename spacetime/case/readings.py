"""Sensor files: CSV as people and spreadsheets save it."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spacetime.arrays import Array
from spacetime.case.text import read_text
from spacetime.errors import InputError

_ALIASES = {
    "time": "t", "v": "value", "val": "value", "values": "value", "measurement": "value",
    "reading": "value", "source": "experiment",
}  # fmt: skip
_KNOWN = ("x", "y", "z", "t", "value", "experiment")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SPREADSHEET_ERROR = re.compile(r"#{3,}|#[¡¿]?[A-ZÀ-Я][A-ZÀ-Я/.0]+[!?]?")
_UNIT = re.compile(r"\s*[\[(][^])]*[])]")
_REMARK = re.compile(r"(?<=[\d.])\s+#\s.*")
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Readings:
    rows: Array  # in the file, from 1
    columns: dict[str, Array]
    ignored: list[str]


def _cells(line: str, separator: str) -> list[str]:
    cells = (
        line.split()
        if separator == " "
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    )
    return [cell.strip().replace("−", "-") for cell in cells]


def _names(header: str, separator: str) -> list[str]:
    """Without case, a comment sign or units. A T is a temperature unless the rest says not."""
    cells = _cells(_UNIT.sub("", header.lstrip("# ")), separator)
    typed = [re.sub(r"\s*[\[(/].*", "", cell).strip("# ") for cell in cells]
    names = [_ALIASES.get(word.lower(), word.lower()) for word in typed]
    has_others = any(name and name not in _KNOWN for name in names)
    is_time = names.count("t") == 1 and ("value" in names or ("X" in typed and has_others))
    pairs = zip(typed, names, strict=True)
    return [word if word == "T" and not is_time else name for word, name in pairs]


def _is_reading(cells: list[str], names: list[str]) -> bool:
    """A '#' starts a comment, unless it begins an error like #N/A or a label like #3."""
    if not any(cells) or not cells[0].startswith("#"):
        return any(cells)
    is_label = names[0] not in _KNOWN and not cells[0].startswith("# ")
    is_full = len(cells) >= len(names) and any(cell[-1:].isdigit() for cell in cells[1:])
    return is_full and (is_label or bool(_SPREADSHEET_ERROR.fullmatch(cells[0])))


def _table(lines: list[str]) -> tuple[int, list[str], list[Row]]:
    """The header is the first line that names x and another known column, under any separator."""
    for start, line in enumerate(lines):
        for separator in ";\t,| ":
            names = _names(line, separator)
            columns = [name for name in names if name in _KNOWN or name == "T"]
            is_prose = separator == " " and columns != names
            if "x" in names and len(set(columns)) > 1 and not is_prose:
                rows = [
                    (k, _cells(_REMARK.sub("", text), separator))
                    for k, text in enumerate(lines[start + 1 :], start + 2)
                ]
                return start + 1, names, [(k, c) for k, c in rows if _is_reading(c, names)]
    raise InputError("no row names the columns; the header needs x (y, z), optionally t, and value")


def _decimal_mark(numbers: list[tuple[int, str]]) -> str:
    """The file must keep to one, and show that its commas do not group thousands."""
    with_comma, with_point = ([(k, c) for k, c in numbers if mark in c] for mark in ",.")
    if with_comma and with_point:
        (row, cell), (other_row, other) = with_comma[0], with_point[0]
        raise InputError(
            f"row {row}: '{cell}' has a comma, and '{other}' in row {other_row} a point; use one "
            "decimal mark and no thousands separator"
        )
    if with_comma and all(_LIKE_THOUSANDS.fullmatch(cell) for _, cell in with_comma):
        row, cell = with_comma[0]
        raise InputError(
            f"row {row}: the comma in '{cell}' may mark decimals or thousands; use a point"
        )
    return "," if with_comma else "."


def read_readings(path: Path, dimension: int) -> Readings:
    try:
        header_row, names, rows = _table(read_text(path).split("\n"))
    except csv.Error as error:
        raise InputError(f"is not a CSV file ({error})") from None
    others = [name for name in names if name and name not in _KNOWN]
    if "value" not in names and len(others) == 1:
        names[names.index(others.pop())] = "value"
    for name in _KNOWN:
        is_needed = name in ("value", *"xyz"[:dimension])
        if names.count(name) > 1 or (is_needed and name not in names):
            advice = f"; rename one of {', '.join(others)}" if others and name not in names else ""
            raise InputError(
                f"row {header_row}: needs one column '{name}', and has {names.count(name)}{advice}"
            )
    if not rows:
        raise InputError(f"has no readings below its header in row {header_row}")
    used = {name: names.index(name) for name in _KNOWN if name in names}
    for row, cells in rows:
        if len(cells) <= max(used.values()) or any(cells[len(names) :]):
            advice = "; with decimal commas, separate the cells by semicolons"
            raise InputError(
                f"row {row}: has {len(cells)} cells and the header {len(names)}"
                + (advice if len(cells) > len(names) else "")
            )
    mark = _decimal_mark([(row, cells[k]) for row, cells in rows for k in used.values()])

    def number(row: int, name: str, cell: str) -> float:
        text = cell.lower().replace(mark, ".")
        if not _NUMBER.fullmatch(text) or not np.isfinite(float(text)):
            raise InputError(f"row {row}: the {name} '{cell}' is not a finite number")
        return float(text)

    columns = {name: np.array([number(r, name, c[k]) for r, c in rows]) for name, k in used.items()}
    return Readings(np.array([row for row, _ in rows]), columns, others)
