"""PETSc itself: its import, its options, and the lifetime of its objects."""

import logging
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI  # first, so that PETSc joins the same MPI

from spacetime.arrays import Matrix
from spacetime.errors import InputError
from spacetime.parallel.layout import Layout

try:
    import petsc4py

    # Our command line is not for PETSc. Its handler of SIGTERM would abort without a checkpoint.
    petsc4py.init(["spacetime", "-no_signal_handler"])
    from petsc4py import PETSc
except ImportError as error:
    raise InputError(
        f"solver.backend: PETSc is not available ({error}); in a checkout run 'make petsc', or "
        "install the 'petsc' extra against your MPI as docs/cluster.md describes"
    ) from None

log = logging.getLogger(__name__)
PREFIXES = ("state_", "pressure_")


def parse_options(given: str) -> dict[str, str | None]:
    """The options of a case by name. Raises InputError if they are malformed or unsafe.

    A case may tune the blocks, but not make PETSc load code or write files.
    """
    options: dict[str, str | None] = {}
    name = ""
    try:
        words = shlex.split(given)
    except ValueError as error:
        raise InputError(f"solver.petsc_options: {error}") from None
    for word in words:
        if word[:1] == "-" and word[1:2].isalpha():
            name = word[1:].lower()
            options[word[1:].lower()] = None
        elif name and options[name] is None:
            options[name] = word
        else:
            raise InputError(f"solver.petsc_options: '{word}' follows no option")
    for name, value in options.items():
        if not name.startswith(PREFIXES):
            raise InputError(f"solver.petsc_options: -{name} must begin with -state_ or -pressure_")
        if "python" in f"{name} {value}".lower() or set(value or "") & set(":/"):
            raise InputError(
                f"solver.petsc_options: -{name} names code or a file; give it in PETSC_OPTIONS"
            )
    return options


@contextmanager
def using_options(
    defaults: Mapping[str, Any], overrides: Mapping[str, str | None]
) -> Iterator[None]:
    """Put options in PETSc's database for a block, and report its refusals as InputError.

    The case's ``overrides`` win over ``PETSC_OPTIONS``, and that over the ``defaults``.
    """
    database = PETSc.Options()
    earlier = database.getAll()
    ours = {name: value for name, value in defaults.items() if name not in earlier} | dict(
        overrides
    )
    for name, value in ours.items():
        database.setValue(name, value)
    try:
        yield
    except PETSc.Error as error:
        cause = next((line for line in reversed(str(error).splitlines()) if " " in line), "")
        refusal = InputError(
            f"solver.petsc_options: PETSc refuses them: {cause.split('] ', 1)[-1]}"
        )
        raise refusal from None
    finally:
        for name in ours:
            database.delValue(name)
            if name in earlier:
                database.setValue(name, earlier[name] or None)


class Objects:
    """The PETSc objects of a solve, kept until all ranks destroy them together.

    Destruction is collective, so it cannot be left to each rank's garbage collector.
    """

    def __init__(self) -> None:
        self._kept: list[Any] = []

    def keep(self, made: Any) -> Any:
        """Remember an object for destruction, and return it."""
        self._kept.append(made)
        return made

    def matrix(self, matrix: Matrix, rows: Layout, columns: Layout, block: int = 1) -> Any:
        """A distributed matrix from each rank's own rows of a SciPy matrix."""
        own = sp.csr_matrix(rows.rows(matrix))
        own = sp.csr_matrix(
            (own.data, columns.numbers[own.indices], own.indptr), own.shape, copy=True
        )
        own.sort_indices()
        csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
        sizes = (rows.count, rows.size), (columns.count, columns.size)
        return self.keep(PETSc.Mat().createAIJ(sizes, block, csr=csr, comm=communicator(rows)))

    def lanes(self, layout: Layout, width: int) -> tuple[Any, np.ndarray]:
        """A dense matrix, and its own rows as ``[dof, lane]``."""
        storage = np.zeros((layout.count, width), order="F")
        sizes = (layout.count, layout.size), (PETSc.DECIDE, width)
        dense = PETSc.Mat().createDense(sizes, array=storage, comm=communicator(layout))
        dense.assemble()
        return self.keep(dense), storage

    def destroy(self) -> None:
        """Destroy all kept objects, the newest first."""
        while self._kept:
            self._kept.pop().destroy()


def communicator(layout: Layout) -> Any:
    """The MPI communicator of the ranks that share a layout."""
    return layout.comm.mpi if layout.comm else MPI.COMM_SELF
