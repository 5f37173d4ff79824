"""Checkpoints: an iterate by step and dof, so that any number of ranks can take it up."""

import hashlib
import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from spacetime.case.loading import input_files
from spacetime.case.schema import Case
from spacetime.errors import InputError
from spacetime.parallel.communicator import Communicator
from spacetime.results.destination import set_aside
from spacetime.results.fields import Rows
from spacetime.results.reader import check_format, open_hdf5, reading
from spacetime.results.report import FORMAT_VERSION
from spacetime.results.storage import remove_abandoned, write_together
from spacetime.solver.convergence import Convergence, Unknown

log = logging.getLogger(__name__)
_NOT_THE_PROBLEM = {"solver", "checkpoint", "exact"}


def _difference(stored: Any, current: Any, key: str = "") -> str | None:
    """The first key that differs. Keys that a later release added do not count."""
    if isinstance(stored, dict) and isinstance(current, dict):
        pairs = [
            (f"{key}.{name}".lstrip("."), value, current.get(name))
            for name, value in stored.items()
        ]
    elif isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        pairs = [(key, old, new) for old, new in zip(stored, current, strict=True)]
    else:
        return None if stored == current else key
    return next(filter(None, (_difference(old, new, name) for name, old, new in pairs)), None)


class Checkpoint:
    """All methods are collective."""

    def __init__(self, path: Path, case: Case, comm: Communicator) -> None:
        self.path, self._case, self._comm = path, case, comm

    @cached_property
    def _problem(self) -> str:
        """The case, with the files that it reads known by their content."""
        text = json.dumps(
            self._case.model_dump(exclude=_NOT_THE_PROBLEM, warnings=False), default=str
        )
        for path in input_files(self._case):
            with path.open("rb") as file:
                text = text.replace(
                    json.dumps(str(path)), f'"{hashlib.file_digest(file, "sha256").hexdigest()}"'
                )
        return text

    def _require_ours(self) -> None:
        with open_hdf5(self.path) as file, reading(self.path):
            check_format(file, self.path, "iterate", "checkpoint")
            key = _difference(json.loads(file["problem"][()]), json.loads(self._problem))
        if key:
            raise InputError(f"{self.path}: is the checkpoint of another problem: {key} differs")

    def _is_ours(self) -> bool:
        try:
            self._require_ours()
        except InputError:
            return False
        return True

    def save(self, unknowns: Mapping[str, Unknown], convergence: Convergence) -> None:
        def describe(file: h5py.File) -> None:
            file.attrs["format_version"] = FORMAT_VERSION
            file["problem"], file["progress"] = self._problem, json.dumps(asdict(convergence))
            for name, unknown in unknowns.items():
                file[f"iterate/{name}/dofs"] = unknown.dofs

        def rows() -> Iterator[Rows]:
            for name, unknown in unknowns.items():
                for steps in unknown.pieces():
                    values, comm = unknown.read(steps), unknown.layout and unknown.layout.comm
                    if not comm or comm.rank == 0:
                        yield f"iterate/{name}/values", steps.start, values

        def finish(_: Path) -> None:
            if self.path.exists() and not self._is_ours():
                set_aside(self.path)

        shapes = {f"iterate/{name}/values": (u.rows, len(u.dofs)) for name, u in unknowns.items()}
        write_together(self.path, self._comm, shapes, describe, rows(), finish)
        log.info("checkpoint after iteration %d: %s", convergence.iterations, self.path)

    def exists_and_fits(self) -> bool:
        exists = self._comm.from_first(self.path.exists())
        with self._comm.together():
            if exists and self._comm.rank == 0:
                self._require_ours()
        return exists

    def restore(self, unknowns: Mapping[str, Unknown]) -> Convergence:
        with self._comm.together(), open_hdf5(self.path) as file, reading(self.path):
            for name, unknown in unknowns.items():
                stored, dofs = file[f"iterate/{name}/values"], file[f"iterate/{name}/dofs"][()]
                if not np.array_equal(np.sort(dofs), np.sort(unknown.dofs)):
                    raise ValueError(f"its {name} has other dofs")
                order = np.argsort(dofs)[np.argsort(np.argsort(unknown.dofs))]
                for steps in unknown.pieces():
                    values = stored[steps.start : steps.stop][:, order]
                    if not np.isfinite(values).all():
                        raise ValueError(f"its {name} is not finite")
                    unknown.write(steps, values)
            convergence = Convergence(**json.loads(file["progress"][()]))
        convergence.converged = False  # that is for a true residual to say
        log.info("resuming after iteration %d from %s", convergence.iterations, self.path)
        return convergence

    def discard(self) -> None:
        if self._comm.rank == 0:
            remove_abandoned(self.path)
            if self.path.exists() and self._is_ours():
                self.path.unlink(missing_ok=True)
