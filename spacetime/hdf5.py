"""Opening HDF5 files to read, with one clear message for a missing or damaged file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from spacetime.errors import InputError


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the many ways in which HDF5 meets a damaged file into one ``InputError``."""
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        cause = str(error).strip("'\"").partition("\n")[0]
        raise InputError(f"{path}: is damaged or incomplete ({cause})") from None


def open_hdf5(path: Path) -> h5py.File:
    """Open a file read-only and without locks, which fail on Lustre and NFS."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    with reading(path):
        if not h5py.is_hdf5(path):
            raise InputError(f"{path}: is not an HDF5 file")
        try:
            return h5py.File(path, "r", locking=False)
        except OSError:  # HDF5 refuses other locking flags than those of an open handle
            return h5py.File(path, "r")
