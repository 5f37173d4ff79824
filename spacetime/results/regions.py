"""One rank's parts of a file that other ranks write at the same time.

An NFS client that opens a file to read and write sends back whole cached pages, with zeros where
another client has written since. Write-only, synchronous writes send only their own bytes.
"""

import os
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from spacetime.arrays import Array

_THREADS = 4
_GATHERED_BYTES = 1 << 21  # each write waits for the disk, so smaller neighbours are joined
_LARGEST_WRITE = 1 << 30  # some systems refuse 2 GiB in one call
_READ_BYTES = 1 << 22  # long enough to stream, short enough to add nothing to the peak memory


@dataclass(frozen=True)
class Region:
    """Consecutive bytes that were written, and their CRC-32."""

    offset: int
    size: int
    checksum: int


def _joined(pieces: Iterable[tuple[int, Array]]) -> Iterator[tuple[int, memoryview]]:
    """The pieces as bytes at offsets, those that adjoin joined until they are large."""
    by_end: dict[int, bytearray] = {}
    for offset, values in pieces:
        # A view's array may be overwritten before its turn comes.
        data = np.require(values, "<f8", ["C", "O"]).reshape(-1).view(np.uint8).data
        if len(data) >= _GATHERED_BYTES:
            yield offset, data
            continue
        gathered = by_end.pop(offset, bytearray())
        gathered += data
        end = offset + len(data)
        if len(gathered) >= _GATHERED_BYTES:
            yield end - len(gathered), memoryview(gathered)
        elif gathered:
            by_end[end] = gathered
    for end, gathered in by_end.items():
        yield end - len(gathered), memoryview(gathered)


def _write_at(descriptor: int, offset: int, data: memoryview) -> Region:
    region = Region(offset, len(data), zlib.crc32(data))
    while data:
        written = os.pwrite(descriptor, data[:_LARGEST_WRITE], offset)
        data = data[written:]
        offset += written
    return region


def _verify(descriptor: int, region: Region) -> None:
    if hasattr(os, "posix_fadvise"):  # read what the server has, not this machine's cache
        os.posix_fadvise(descriptor, region.offset, region.size, os.POSIX_FADV_DONTNEED)
    checksum = 0
    for start in range(0, region.size, _READ_BYTES):
        size = min(_READ_BYTES, region.size - start)
        checksum = zlib.crc32(os.pread(descriptor, size, region.offset + start), checksum)
    if checksum != region.checksum:
        raise OSError("the values read back differ from those written; use another file system")


def write_regions(
    path: Path, pieces: Iterable[tuple[int, Array]], verifies: bool = False
) -> list[Region]:
    """Write each (offset, values) as float64 into an existing file, and say what was written.

    Threads wait for the disk while the next pieces are made. If ``verifies``, they also read each
    piece back at once, which suffices if no other machine writes to the file.
    """
    writes: list[Future[Region]] = []
    with ExitStack() as stack:
        descriptor = os.open(path, os.O_WRONLY | os.O_DSYNC)
        stack.callback(os.close, descriptor)
        reader = stack.enter_context(open(path, "rb")) if verifies else None

        def write(offset: int, data: memoryview) -> Region:
            region = _write_at(descriptor, offset, data)
            if reader:
                _verify(reader.fileno(), region)
            return region

        threads = stack.enter_context(ThreadPoolExecutor(_THREADS))
        for offset, data in _joined(pieces):
            writes.append(threads.submit(write, offset, data))
            if len(writes) > _THREADS:
                writes[-1 - _THREADS].result()  # which bounds the memory
    return [write.result() for write in writes]


def verify_regions(path: Path, regions: Iterable[Region]) -> None:
    """Read the regions back, and raise ``OSError`` if one is not as it was written."""
    with open(path, "rb") as file, ThreadPoolExecutor(_THREADS) as threads:
        if hasattr(os, "posix_fadvise"):  # also the pages that a region shares with others
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        list(threads.map(partial(_verify, file.fileno()), regions))
