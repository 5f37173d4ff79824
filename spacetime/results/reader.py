"""Reading result files, lazily and without MPI."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import h5py

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.results.report import FORMAT_VERSION


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the many ways in which HDF5 meets a damaged file into one message."""
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        cause = str(error).strip("'\"").splitlines()[0]
        raise InputError(f"{path}: is damaged or incomplete ({cause})") from None


def open_hdf5(path: Path) -> h5py.File:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    with reading(path):
        if not h5py.is_hdf5(path):
            raise InputError(f"{path}: is not an HDF5 file")
        try:
            return h5py.File(path, "r", locking=False)
        except OSError:  # HDF5 refuses other locking flags than those of an open handle
            return h5py.File(path, "r")


def check_format(file: h5py.File, path: Path, group: str, what: str) -> None:
    if "format_version" not in file.attrs or group not in file:
        is_checkpoint = "format_version" in file.attrs and path.name.endswith(".checkpoint.h5")
        kind = "a checkpoint" if is_checkpoint and what == "result" else "an HDF5 file"
        raise InputError(f"{path}: is {kind}, but not a spacetime {what}")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade spacetime"
        )


@dataclass(frozen=True)
class Field:
    """``values`` stays on disk: index it as ``[time, dof]`` or ``[time, dof, component]``."""

    _group: h5py.Group

    @property
    def values(self) -> h5py.Dataset:
        return self._group["values"]

    @property
    def times(self) -> Array:
        return self._group["times"][()]

    @property
    def points(self) -> Array | None:
        return self._group["points"][()] if "points" in self._group else None

    @property
    def cells(self) -> Array | None:
        return self._group["cells"][()] if "cells" in self._group else None

    @property
    def cell_type(self) -> str | None:
        return str(self._group["cells"].attrs["type"]) if "cells" in self._group else None

    @property
    def range(self) -> tuple[float, float]:
        least, greatest = self._group["range"][()]
        return float(least), float(greatest)

    def at(self, t: float) -> Array:
        """The values at the stored time nearest to t."""
        return self.values[int(abs(self.times - t).argmin())]


class StoredResult:
    """An open result file. Close it, or use it in a ``with`` block."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._file = file = open_hdf5(self.path)
        try:
            with reading(self.path):
                check_format(file, self.path, "fields", "result")
                self.converged = bool(file.attrs["converged"])
                self.objective = float(file.attrs["objective"])
                self.case: dict[str, Any] = json.loads(file["case"][()])
                self.summary: dict[str, Any] = json.loads(file["summary"][()])
                self.summary["seconds"] = {k: float(v[()]) for k, v in file["timings"].items()}
                self.versions = {k: str(v) for k, v in file["versions"].attrs.items()}
                self.history: dict[str, Array] = {k: v[()] for k, v in file["history"].items()}
                self.fields = {name: Field(file["fields"][name]) for name in file["fields"]}
                self.fields |= {
                    n: Field(file[n]) for n in ("target", "terminal_target") if n in file
                }
                for name in {"state", "control", *self.fields}:
                    if len(self.fields[name].values) != len(self.fields[name].times):
                        raise ValueError(f"the times of {name} do not match its values")
        except BaseException:
            file.close()
            raise

    def __getitem__(self, name: str) -> Field:
        return self.fields[name]

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_result(path: str | os.PathLike[str]) -> StoredResult:
    """Open a result file. Field values are read only when they are indexed."""
    return StoredResult(path)
