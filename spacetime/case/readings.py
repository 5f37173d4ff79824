"""Sensor files: a table of places, times and measured values."""

from dataclasses import dataclass
from pathlib import Path

from spacetime.arrays import Array
from spacetime.case.csv_table import bare_names, read_table
from spacetime.errors import InputError

_ALIASES = {
    "time": "t",
    "v": "value",
    "val": "value",
    "values": "value",
    "measurement": "value",
    "reading": "value",
    "source": "experiment",
}
_KNOWN = ("x", "y", "z", "t", "value", "experiment")


@dataclass(frozen=True)
class Readings:
    """A sensor file's columns among x, y, z, t, value and experiment, and the names of the rest."""

    rows: Array  # in the file, from 1
    columns: dict[str, Array]
    ignored: list[str]


def _names(header: str, separator: str) -> list[str]:
    """In lower case and without units. A T is a temperature unless the rest says not."""
    typed = bare_names(header, separator)
    names = [_ALIASES.get(word.lower(), word.lower()) for word in typed]
    has_others = any(name and name not in _KNOWN for name in names)
    is_time = names.count("t") == 1 and ("value" in names or ("X" in typed and has_others))
    pairs = zip(typed, names, strict=True)
    return [word if word == "T" and not is_time else name for word, name in pairs]


def _read_header(line: str, separator: str) -> list[str] | None:
    """The header names x and another known column."""
    names = _names(line, separator)
    columns = [name for name in names if name in _KNOWN or name == "T"]
    is_prose = separator == " " and columns != names
    return names if "x" in names and len(set(columns)) > 1 and not is_prose else None


def read_readings(path: Path, dimension: int) -> Readings:
    """Read the sensor file of a mesh of this dimension. ``InputError`` names a faulty row."""
    table = read_table(path, _read_header, _KNOWN)
    if table is None:
        raise InputError(
            "no row names the columns; the header needs x (y, z), optionally t, and value"
        )
    names = list(table.names)
    others = [name for name in names if name and name not in _KNOWN]
    if "value" not in names and len(others) == 1:
        names[names.index(others.pop())] = "value"
    for name in _KNOWN:
        is_needed = name in ("value", *"xyz"[:dimension])
        if names.count(name) > 1 or (is_needed and name not in names):
            advice = f"; rename one of {', '.join(others)}" if others and name not in names else ""
            raise InputError(
                f"row {table.header_row}: needs one column '{name}', and has "
                f"{names.count(name)}{advice}"
            )
    columns = table.numbers({name: names.index(name) for name in _KNOWN if name in names})
    return Readings(table.row_numbers, columns, others)
