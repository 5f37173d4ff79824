"""A field of which only one chunk of steps is in memory at a time."""

import copy
import math
import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from spacetime.arrays import Array
from spacetime.errors import OutputError
from spacetime.kernels.lanes import zeros

IN_MEMORY = 1 << 24  # bytes; a longer record goes to a scratch file


class Record:
    """``[chunk, dof, lane]``, zero until it is set. Reading a chunk gives a copy."""

    def __init__(self, chunks: int, dofs: int, lanes: int) -> None:
        self.shape = chunks, dofs, lanes
        self._first = 0
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        if 8 * math.prod(self.shape) > IN_MEMORY:
            self._file.rollover()
        self._owner: Record | None = None  # keeps the file of a part open
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[chunk] for chunk in range(len(self)))

    def _seek(self, chunk: int) -> None:
        self._file.seek(8 * (self._first + chunk) * self.shape[1] * self.shape[2])

    def __getitem__(self, chunk: int) -> Array:
        values = zeros(self.shape[1:], np.float64)
        self._seek(chunk)
        self._file.readinto(values.data.cast("B"))
        return values

    def __setitem__(self, chunk: int, values: Array) -> None:
        try:
            self._seek(chunk)
            self._file.write(np.ascontiguousarray(values, np.float64).reshape(-1).data)
            self._file.flush()
        except OSError as error:
            raise OutputError(
                f"{tempfile.gettempdir()}: has no room for the steps of a sweep "
                f"({error.strerror}); set TMPDIR to a folder that has"
            ) from None

    def part(self, first: int, chunks: int) -> "Record":
        """Some consecutive chunks, which share this record's storage."""
        other = copy.copy(self)
        other.shape = chunks, *self.shape[1:]
        other._first = self._first + first
        other._owner = self
        return other


Field = Array | Record


def split(field: Field, count: int) -> list[Field]:
    """So many equal runs of chunks, which share the field's storage."""
    if not isinstance(field, Record):
        return [*np.split(field, count)]
    chunks = len(field) // count
    return [field.part(number * chunks, chunks) for number in range(count)]
