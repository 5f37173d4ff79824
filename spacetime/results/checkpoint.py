"""Checkpoints: an iterate by step and dof, so that any number of ranks can take it up."""

import hashlib
import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from spacetime.case.companions import with_companions
from spacetime.case.loading import input_files
from spacetime.case.schema import Case
from spacetime.errors import InputError
from spacetime.hdf5 import open_hdf5, reading
from spacetime.parallel.communicator import Communicator
from spacetime.results.comparison import differences
from spacetime.results.destination import set_aside
from spacetime.results.layout import Rows
from spacetime.results.reader import check_format
from spacetime.results.report import FORMAT_VERSION
from spacetime.results.storage import remove_abandoned, write_together
from spacetime.solver.convergence import Convergence, Unknown

log = logging.getLogger(__name__)
_NOT_THE_PROBLEM = {"solver", "checkpoint", "exact"}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Checkpoint:
    """The checkpoint file of one problem. Unless they say otherwise, methods are collective.

    A simulation is another problem than the optimization of the same case, and so is a simulation
    under another ``control`` file.
    """

    def __init__(
        self,
        path: Path,
        case: Case,
        comm: Communicator,
        simulate: bool = False,
        control: Path | None = None,
    ) -> None:
        self.path = path
        self._case = case
        self._comm = comm
        self._simulate = simulate
        self._control = control

    @cached_property
    def _problem(self) -> str:
        """The case, with the files that it reads known by their content."""
        tables = self._case.model_dump(exclude=_NOT_THE_PROBLEM, warnings=False)
        if self._simulate:
            tables["simulate"] = {"control": _digest(self._control) if self._control else None}
        text = json.dumps(tables, default=str)
        for path in input_files(self._case):
            text = text.replace(json.dumps(str(path)), f'"{_digest(path)}"')
        return text

    @cached_property
    def _companions(self) -> list[tuple[Path, str]]:
        """The files that the input files refer to, each with its digest."""
        found = (other for path in input_files(self._case) for other in with_companions(path)[1:])
        return [(path, _digest(path)) for path in found]

    def _require_ours(self) -> None:
        with open_hdf5(self.path) as file, reading(self.path):
            check_format(file, self.path, "iterate", "checkpoint")
            stored = json.loads(file["problem"][()])
            if not isinstance(stored, dict):
                raise ValueError("its problem is not a case")
            # Releases before 0.6 did not store them.
            known = json.loads(file["companions"][()]) if "companions" in file else None
        key = next(differences(stored, json.loads(self._problem), self._case), None)
        if key is None and known is not None:
            key = next((path.name for path, own in self._companions if own not in known), None)
        if key is not None:
            raise InputError(f"{self.path}: is the checkpoint of another problem: {key} differs")

    def _is_ours(self) -> bool:
        try:
            self._require_ours()
        except InputError:
            return False
        return True

    def save(self, unknowns: Mapping[str, Unknown], convergence: Convergence) -> None:
        """Store the iterate and its history. Another problem's file is kept under a new name."""

        def describe(file: h5py.File) -> None:
            file.attrs["format_version"] = FORMAT_VERSION
            file["problem"] = self._problem
            file["companions"] = json.dumps([digest for _, digest in self._companions])
            file["progress"] = json.dumps(asdict(convergence))
            for name, unknown in unknowns.items():
                file[f"iterate/{name}/dofs"] = unknown.dofs

        def rows() -> Iterator[Rows]:
            for name, unknown in unknowns.items():
                for steps in unknown.pieces():
                    values = unknown.read(steps)
                    comm = unknown.layout and unknown.layout.comm
                    if not comm or comm.rank == 0:
                        yield f"iterate/{name}/values", steps.start, values

        def finish(_: Path) -> None:
            if self.path.exists() and not self._is_ours():
                set_aside(self.path)

        shapes = {f"iterate/{name}/values": (u.rows, len(u.dofs)) for name, u in unknowns.items()}
        write_together(self.path, self._comm, shapes, describe, rows(), finish)
        log.info("checkpoint after iteration %d: %s", convergence.iterations, self.path)

    def exists_and_fits(self) -> bool:
        """Whether the file exists. Raises ``InputError`` if it is that of another problem."""
        exists = self._comm.from_first(self.path.exists())
        with self._comm.together():
            if exists and self._comm.rank == 0:
                self._require_ours()
        return exists

    def restore(self, unknowns: Mapping[str, Unknown]) -> Convergence:
        """Overwrite the unknowns with the stored iterate, and return its history."""
        with self._comm.together(), open_hdf5(self.path) as file, reading(self.path):
            for name, unknown in unknowns.items():
                if name.startswith("control") and name not in file["iterate"]:
                    continue  # a linear solve needs none: its controls follow from the adjoint
                stored = file[f"iterate/{name}/values"]
                dofs = file[f"iterate/{name}/dofs"][()]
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
        convergence.reason = ""
        log.info("resuming after iteration %d from %s", convergence.iterations, self.path)
        return convergence

    def discard(self) -> None:
        """Remove the file if it is this problem's. Only the first rank acts, and none waits."""
        if self._comm.rank == 0:
            remove_abandoned(self.path)
            if self.path.exists() and self._is_ours():
                self.path.unlink(missing_ok=True)
