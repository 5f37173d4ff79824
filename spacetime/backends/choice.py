"""The backend that a case asks for. PETSc is imported only then."""

from collections.abc import Iterator
from contextlib import contextmanager

from spacetime.backends.interface import Backend, Coarsening
from spacetime.backends.native.backend import NativeBackend
from spacetime.case.schema import Solver
from spacetime.errors import is_on_every_rank


def require_backend(options: Solver) -> None:
    """Raise InputError if the backend is not installed or its options are malformed."""
    if options.uses_petsc:
        from spacetime.backends.petsc.library import parse_options

        parse_options(options.petsc_options)


@contextmanager
def backend_for(
    coarsening: Coarsening, options: Solver, most_factors: int = 1
) -> Iterator[Backend]:
    """The backend that ``options`` names, closed when the block ends."""
    if options.uses_petsc:
        from spacetime.backends.petsc.backend import PetscBackend

        backend: Backend = PetscBackend(coarsening, options.petsc_options)
    else:
        backend = NativeBackend(coarsening, most_factors)
    try:
        yield backend
    except BaseException as error:
        if is_on_every_rank(error):  # closing is collective; otherwise the job is about to abort
            backend.close()
        raise
    backend.close()
