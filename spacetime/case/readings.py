"""Sensor files: a table of places, times and measured values."""

import logging
import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from spacetime.arrays import Array
from spacetime.case.csv_numbers import Numbers, read_numbers, to_number, without_gaps
from spacetime.case.csv_table import NUMBER, CsvTable, bare_names, read_table, split_cells
from spacetime.case.text import within_memory
from spacetime.errors import InputError, suggestion

log = logging.getLogger(__name__)

_ALIASES = {"time": "t", "source": "experiment", "points:0": "x", "points:1": "y", "points:2": "z"}
_PLACING = ("x", "y", "z", "t", "experiment")
_KNOWN = (*_PLACING, "value")
# These may head the values, but also a counter or a component of a velocity.
_LIKE_VALUE = ("v", "val", "values", "measurement", "reading")
_LABEL = re.compile(r"((sensor|probe|node|channel)[ _]?)?(id|no\.?|nr\.?|number|name|index)?")
# COMSOL heads a column for each time with "T (K) @ t=0.5".
_AT_TIME = re.compile(rf"@ *(?:t|time) *= *({NUMBER.pattern})(?: s\b)?", re.IGNORECASE)
_SCALED_UNIT = re.compile(r"[\[(/_]([mcµuk]m|ms|min|h)(?![\w/])")
_SAMPLE_ROWS = 100  # enough to tell a column of numbers from one of words


@dataclass(frozen=True)
class Readings:
    """A sensor file's columns among x, y, z, t, value and experiment, and the names of the rest."""

    rows: Array  # in the file, from 1
    columns: dict[str, Array]
    ignored: list[str]


def _typed_names(header: str, separator: str) -> list[str]:
    """Without units. A column of one time is called NAME@TIME."""
    header = "@".join(part.rstrip(" ") for part in _AT_TIME.sub(r"@\1", header).split("@"))
    return bare_names(header, separator)


def _names(typed: list[str], chosen: list[int]) -> list[str]:
    """In lower case. A T is a temperature unless the rest says not."""
    names = [_ALIASES.get(word.lower(), word.lower()) for word in typed]
    has_values = any(name in ("value", *_LIKE_VALUE) for name in names)
    has_others = any(name and name not in _KNOWN for name in names)
    is_time = names.count("t") == 1 and (has_values or ("X" in typed and has_others))
    return [
        "T" if word == "T" and (k in chosen or not is_time) else names[k]
        for k, word in enumerate(typed)
    ]


def _read_header(line: str, separator: str) -> list[str] | None:
    """The header names x and another known column, or else x and no number."""
    names = _names(_typed_names(line, separator), [])
    if "x" not in names or len(set(names) - {""}) < 2:
        return None
    has_known = not set(names).isdisjoint({*_KNOWN, *_LIKE_VALUE, "T"} - {"x"})
    return names if has_known or not any(map(NUMBER.match, names)) else None


def _named_columns(table: CsvTable, typed: list[str], column: str) -> list[int]:
    """Where ``column`` is: as typed, or else without units, or else in another letter case."""
    cells = split_cells(table.header.lstrip("#% "), table.separator)
    bare = "".join(_typed_names(column, "\t")[:1])
    stems = [word if "@" in bare else word.partition("@")[0] for word in typed]
    spellings = (
        [cell == column for cell in cells] if len(cells) == len(typed) else [],
        [stem == bare for stem in stems],
        [stem.lower() == bare.lower() and stem != "t" for stem in stems],
    )
    for flags in spellings:
        if any(flags):
            return [k for k, is_match in enumerate(flags) if is_match]
    raise InputError(f"has no column '{column}'; {suggestion(column, filter(None, stems))}")


def _ask_for_column(table: CsvTable, candidates: list[str]) -> InputError:
    listed = ", ".join(dict.fromkeys(candidates))
    advice = f'; rename one of {listed}, or name it with column = "..." beside sensors'
    return InputError(
        f"row {table.header_row}: needs one column 'value', and has 0{advice if listed else ''}"
    )


def _guessed_columns(table: CsvTable, typed: list[str], path: Path) -> list[int]:
    """Where the values are, if the header and the first rows leave no doubt."""
    names = table.names
    if "value" in names:
        return [k for k, name in enumerate(names) if name == "value"]
    others = [k for k, name in enumerate(names) if name and name not in _PLACING]
    timed = [k for k in others if "@" in names[k]]
    if len({typed[k].partition("@")[0] for k in timed}) == 1:
        return timed
    likely = [k for k in others if names[k] in _LIKE_VALUE] or others
    if len(likely) != 1 or _LABEL.fullmatch(names[likely[0]]):
        raise _ask_for_column(table, [typed[k].partition("@")[0] for k in others])
    sample = [cells for _, cells in islice(table.rows(), _SAMPLE_ROWS)]

    def numbers(k: int) -> Array:
        found = np.array([to_number(cells[k]) for cells in sample if k < len(cells)])
        return found[~np.isnan(found)]

    values = numbers(likely[0])
    rivals = [k for k in others if k not in likely and not _LABEL.fullmatch(names[k])]
    rivals = [k for k in rivals if len(numbers(k))]
    is_counter = names[likely[0]] in _LIKE_VALUE and (np.diff(values) == 1).all()
    if is_counter and "T" in typed:
        rivals.append(typed.index("T"))  # beside a counter, it is hardly the time
    if rivals and (values == values.round()).all():
        raise _ask_for_column(table, [typed[k] for k in likely + rivals])
    if rivals:
        log.warning(
            "%s: takes the values from '%s', not from '%s'; column = \"...\" chooses",
            path,
            typed[likely[0]],
            typed[rivals[0]],
        )
    return likely


def _read_columns_of_times(table: CsvTable, placing: dict[str, int], chosen: list[int]) -> Numbers:
    """One reading for each row and each column headed NAME@TIME."""
    times = [to_number(table.names[k].partition("@")[2]) for k in chosen]
    has_parameters = any("=" in name for name in table.names)
    if has_parameters or "t" in placing or np.isnan(times).any() or len(set(times)) < len(times):
        raise InputError(
            f"row {table.header_row}: each column with '@' needs a time of its own, as in "
            "'T @ t=0.5', and no other parameter or column t; export one solution"
        )
    measured = {f"value at t = {t!r}": k for t, k in zip(times, chosen, strict=True)}
    wide = read_numbers(table, placing | measured, measured)
    columns = {name: np.tile(wide.columns[name], len(times)) for name in placing}
    columns["t"] = np.repeat(times, len(wide.rows))
    columns["value"] = np.concatenate([wide.columns[name] for name in measured])
    return Numbers(np.tile(wide.rows, len(times)), columns)


@within_memory()
def read_readings(path: Path, dimension: int, column: str | None = None) -> Readings:
    """Read the sensor file of a mesh of this dimension. ``InputError`` names a faulty row.

    ``column`` is the heading of the values. Gaps among them are skipped, with a notice.
    """
    table = read_table(path, _read_header, (*_KNOWN, "T"))
    if table is None:
        raise InputError(
            "no row names the columns; the header needs x (y, z), optionally t, and value"
        )
    typed = _typed_names(table.header, table.separator)
    if column is None:
        chosen = _guessed_columns(table, typed, path)
    else:
        chosen = _named_columns(table, typed, column.strip())
    names = _names(typed, chosen)
    has_times = all("@" in names[k] for k in chosen)
    counts = {
        name: [n for k, n in enumerate(names) if k not in chosen].count(name) for name in _PLACING
    }
    counts["value"] = 1 if has_times else len(chosen)
    for name, count in counts.items():
        if count > 1 or (not count and name in tuple("xyz"[:dimension])):
            raise InputError(f"row {table.header_row}: needs one column '{name}', and has {count}")
    rest = {name: k for k, name in enumerate(names) if name and k not in chosen}
    placing = {name: rest[name] for name in _PLACING if name in rest}
    if has_times:
        numbers = _read_columns_of_times(table, placing, chosen)
    else:
        numbers = read_numbers(table, placing | {"value": chosen[0]}, ["value"])
    if unit := _SCALED_UNIT.search(" [".join([table.header, *table.units])):
        log.warning(
            "%s: numbers in '%s' are not converted, so the case must use that unit", path, unit[1]
        )
    numbers = without_gaps(numbers, path)
    return Readings(numbers.rows, numbers.columns, [name for name in rest if name not in placing])
