"""Functions of time from a logger's CSV file."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spacetime.arrays import Array
from spacetime.case.csv_numbers import read_numbers, without_gaps
from spacetime.case.csv_table import CsvTable, bare_names, read_table, split_cells
from spacetime.case.text import within_memory
from spacetime.errors import InputError, suggestion

log = logging.getLogger(__name__)
_TIME_NAMES = ("t", "time")
_TIME_WORD = re.compile(rf"\b({'|'.join(_TIME_NAMES)})(\b|_)", re.IGNORECASE)
_NOT_SECONDS = re.compile(r"\b([mµun]s|min(ute)?s?|h|hrs?|hours?|d|days?)\b", re.IGNORECASE)
# A name, with the unit in brackets that may follow it after a space.
_SPACED_CELL = re.compile(r"[^\s\[(]+(?:\s*[\[(][^])]*[])])?")
# Of the end time: what a logger that prints six digits may have rounded away.
_TIME_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Series:
    """A function of time that is linear between its rows. ``times`` increase."""

    times: Array
    values: Array

    def __call__(self, t: Array) -> Array:
        """The values at the times ``t``."""
        return np.asarray(np.interp(t, self.times, self.values))

    def require_cover(self, end: float) -> None:
        """Raise ``InputError`` unless the rows reach from t = 0 to ``end``."""
        slack = _TIME_TOLERANCE * end
        if self.times[0] > slack:
            raise InputError(f"starts at t = {self.times[0]:.10g}, but the case starts at t = 0")
        if self.times[-1] < end - slack:
            raise InputError(
                f"ends at t = {self.times[-1]:.10g}, but the case runs to t = {end:.10g}"
            )


def _bare(name: str) -> str:
    return "".join(bare_names(name, "\t")[:1])


def _matches(names: list[str], column: str) -> list[int]:
    """Where ``column`` is: as typed, or else without units, or else in another letter case."""
    spellings = (
        [name == column for name in names],
        [_bare(name) == column for name in names],
        # A lower-case t is the time, and never stands for a missing temperature T.
        [
            column.lower() in (name.lower(), _bare(name).lower()) and _bare(name) != "t"
            for name in names
        ],
    )
    found = next((flags for flags in spellings if any(flags)), [])
    return [k for k, is_match in enumerate(found) if is_match]


def _time_columns(names: list[str], taken: list[int]) -> list[int]:
    """A capital T is the time only if no other column can be."""
    free = [k for k in range(len(names)) if k not in taken]
    times = [k for k in free if _bare(names[k]).lower() in _TIME_NAMES]
    return [k for k in times if _bare(names[k]) != "T"] or times


def _header_cells(line: str, separator: str) -> list[str]:
    """With their units, which may be all that tells two columns apart."""
    line = line.lstrip("#% ")
    if separator == " ":
        return _SPACED_CELL.findall(line)
    return split_cells(line, separator)


def _find_table(path: Path, column: str) -> CsvTable:
    """The header is the first line that names both the time and ``column``."""
    near_misses = []

    def read_header(line: str, separator: str) -> list[str] | None:
        if not _TIME_WORD.search(line):  # spares a long log the slower tests below
            return None
        names = _header_cells(line, separator)
        found = _matches(names, column)
        if len(names) < 2 or not _time_columns(names, []):
            return None
        if found and (len(found) > 1 or _time_columns(names, found)):
            return names
        if not found:
            near_misses.append(names)
        return None

    table = read_table(path, read_header, (*_TIME_NAMES, column))
    if table is not None:
        return table
    if near_misses:
        raise InputError(f"has no column '{column}'; {suggestion(column, near_misses[-1])}")
    raise InputError(f"no row names the columns; the header needs t (or time) and {column}")


def _warn_of_time_unit(path: Path, table: CsvTable, clock: int) -> None:
    """A case has no units, but most are in seconds while many logs are not."""
    heading = " ".join([table.names[clock], *table.units[clock : clock + 1]])
    if unit := _NOT_SECONDS.search(heading.replace("_", " ")):
        log.warning(
            "%s: its times in '%s' are not converted, so the case must use that unit", path, unit[0]
        )


@within_memory()
def read_series(path: Path, column: str) -> Series:
    """Read one column of a CSV file against its time column. ``InputError`` names a faulty row."""
    column = column.strip()
    table = _find_table(path, column)
    found = _matches(table.names, column)
    clocks = _time_columns(table.names, found)
    for what, positions in ((f"column '{column}'", found), ("time column", clocks)):
        if len(positions) != 1:
            raise InputError(f"row {table.header_row}: needs one {what}, and has {len(positions)}")
    numbers = read_numbers(table, {"time": clocks[0], "value": found[0]}, ["value"])
    numbers = without_gaps(numbers, path)
    _warn_of_time_unit(path, table, clocks[0])
    times = numbers.columns["time"]
    # Some loggers put the newest row first.
    order = -1 if times[0] > times[-1] and (np.diff(times) < 0).all() else 1
    faults = np.flatnonzero(order * np.diff(times) <= 0)
    if len(faults):
        k = faults[0] + 1
        raise InputError(
            f"row {numbers.rows[k]}: the time {times[k]:.10g} follows {times[k - 1]:.10g}; "
            "times must increase"
        )
    return Series(times[::order].copy(), numbers.columns["value"][::order].copy())


@within_memory()
def read_pairs(path: Path, column: str) -> tuple[Array, Array]:
    """The first other column of a CSV file, and the column of that name."""
    column = column.strip()

    def read_header(line: str, separator: str) -> list[str] | None:
        names = _header_cells(line, separator)
        return names if len(names) > 1 and _matches(names, column) else None

    table = read_table(path, read_header, (column,))
    if table is None:
        raise InputError(f"no row names '{column}' beside another column")
    found = _matches(table.names, column)
    if len(found) > 1:
        raise InputError(
            f"row {table.header_row}: needs one column '{column}', and has {len(found)}"
        )
    numbers = read_numbers(table, {"argument": int(found[0] == 0), "value": found[0]}, ["value"])
    columns = without_gaps(numbers, path).columns
    return columns["argument"], columns["value"]
