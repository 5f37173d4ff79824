"""One HDF5 file written by all ranks, which appears under its name only when it is whole.

h5py from PyPI has no MPI driver, and file locks fail on Lustre and NFS. So rank 0 lays out
contiguous datasets, and every rank then writes its own rows at their offsets, without locks.
"""

import glob
import os
import socket
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np
import psutil

from spacetime.arrays import Array
from spacetime.errors import OutputError, draining

if TYPE_CHECKING:  # readers use this file too, and must not start MPI
    from spacetime.parallel.communicator import Communicator

_NAME_LENGTH = 100  # leaves room for host and process in a file name's 255 bytes
_LARGEST_WRITE = 1 << 30  # bytes; some systems refuse 2 GiB in one call
_VALUE_BYTES = 8


def _partial_prefix(path: Path) -> str:
    return f".{path.name[:_NAME_LENGTH]}.{socket.gethostname()}."


def partial_name(path: Path) -> Path:
    """The hidden name under which this process writes ``path`` until it is whole."""
    return path.with_name(f"{_partial_prefix(path)}{os.getpid()}.partial")


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def remove_abandoned(path: Path) -> None:
    """Remove the partial files that killed runs on this machine left beside ``path``."""
    pattern = glob.escape(_partial_prefix(path)) + "*.partial"
    for partial in path.parent.glob(pattern):
        owner = partial.name.split(".")[-2]
        if owner.isdecimal() and not _is_running(int(owner)):
            with suppress(OSError):
                partial.unlink()


@contextmanager
def storing(path: Path) -> Iterator[None]:
    """Turn a failed write into an ``OutputError`` that names the file and the cause."""
    try:
        yield
    except (OSError, RuntimeError) as error:  # HDF5 reports a full disk as either
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else str(error).splitlines()[0]
        raise OutputError(f"{path}: cannot be written: {cause}") from None


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file that appears under its name only when it is whole."""
    partial = partial_name(path)
    try:
        with storing(path):
            partial.write_text(text, encoding="utf-8", newline="")
            os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _lay_out(
    partial: Path, shapes: Mapping[str, tuple[int, ...]], describe: Callable[[h5py.File], None]
) -> dict[str, int]:
    # Through a Python file, a failed write is an exception and leaves HDF5 in good order.
    with open(partial, "w+b") as raw, h5py.File(raw, "w") as file:
        offsets = {}
        for name, shape in shapes.items():
            options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = file.create_dataset(name, shape, "<f8", dcpl=options, fill_time="never")
            offsets[name] = dataset.id.get_offset()
        describe(file)
    return offsets


def _write_at(descriptor: int, offset: int, values: Array) -> None:
    remaining = np.ascontiguousarray(values, "<f8").reshape(-1).view(np.uint8).data
    while remaining:
        written = os.pwrite(descriptor, remaining[:_LARGEST_WRITE], offset)
        remaining = remaining[written:]
        offset += written


def write_together(
    path: Path,
    comm: "Communicator",
    shapes: Mapping[str, tuple[int, ...]],
    describe: Callable[[h5py.File], None],
    rows: Iterable[tuple[str, int, Array]],
    finish: Callable[[Path], None],
    written: Callable[[], None] = lambda: None,
) -> None:
    """Write float64 datasets of the given shapes from all ranks. Collective.

    Rank 0 runs ``describe`` on the new file, and ``finish`` just before the rename. ``rows`` yields
    this rank's (dataset, first row, values). All ranks run ``written`` after them.
    """
    partial = comm.from_first(partial_name(path))
    offsets = {}
    try:
        with comm.together(), storing(path):
            if comm.rank == 0:
                remove_abandoned(path)
                offsets = _lay_out(partial, shapes, describe)
        offsets = comm.from_first(offsets)
        rows = iter(rows)
        with (
            comm.together(),
            storing(path),
            draining(rows),
            open(partial, "r+b", buffering=0) as file,
        ):
            for name, first, values in rows:
                _write_at(
                    file.fileno(), offsets[name] + _VALUE_BYTES * first * values[0].size, values
                )
            os.fsync(file.fileno())
        written()
        with comm.together(), storing(path):
            if comm.rank == 0:
                finish(partial)
                os.replace(partial, path)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()
