"""The ranks that work on one problem."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from spacetime.arrays import Array
from spacetime.errors import InputError, MissingLibrary, OutputError, is_on_every_rank

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:  # mpi4py's wheels look for a library at run time
    raise MissingLibrary(
        "no MPI library could be loaded; load your site's MPI module, "
        'or install spacetime with its [mpich] extra: pip install ".[mpich]"'
    ) from error

MESSAGE_BYTES = 1 << 30  # MPI counts are 32-bit in many builds
Value = TypeVar("Value")


def _pieces(buffer: Array) -> Iterator[Array]:
    assert buffer.flags.c_contiguous
    flat = buffer.reshape(-1)
    count = MESSAGE_BYTES // buffer.itemsize
    return (flat[start : start + count] for start in range(0, len(flat), count))


def _wait(requests: list[Any]) -> None:
    """MPI's own wait spins, which starves the other ranks when there are more than cores."""
    while not MPI.Request.Testall(requests):
        os.sched_yield()


class Communicator:
    """An MPI communicator, by default the world. All its ranks must make each call together."""

    def __init__(self, comm: Any = None) -> None:
        self.mpi = MPI.COMM_WORLD if comm is None else comm
        self.rank: int = self.mpi.Get_rank()
        self.size: int = self.mpi.Get_size()

    @classmethod
    def alone(cls) -> "Communicator":
        """This process by itself."""
        return cls(MPI.COMM_SELF)

    @contextmanager
    def split(self, group: int) -> Iterator["Communicator"]:
        """The ranks that name the same group, on a communicator of their own."""
        comm = self.mpi.Split(group, self.rank)
        try:
            yield Communicator(comm)
        finally:
            comm.Free()

    def ranks_on_this_machine(self) -> int:
        """The number of ranks that share this one's memory, itself included."""
        comm = self.mpi.Split_type(MPI.COMM_TYPE_SHARED)
        count = comm.Get_size()
        comm.Free()
        return count

    def add_up(self, values: Array) -> None:
        """Replace each rank's array by the sum of all."""
        if self.size > 1:
            _wait([self.mpi.Iallreduce(MPI.IN_PLACE, piece) for piece in _pieces(values)])

    def sum(self, values: Sequence[float] | Array) -> Array:
        """The sum of an array over the ranks, as a new float64 array."""
        total = np.array(values, np.float64, order="C")
        self.add_up(total)
        return total

    def total(self, value: float) -> float:
        """The sum of a number over the ranks."""
        return float(self.sum([value])[0])

    def maxima(self, values: Sequence[float] | Array) -> Array:
        """The largest value of each entry over the ranks."""
        largest = np.array(values, np.float64, order="C")
        if self.size > 1:
            _wait([self.mpi.Iallreduce(MPI.IN_PLACE, largest, MPI.MAX)])
        return largest

    def max(self, value: float) -> float:
        """The largest value of a number over the ranks."""
        return float(self.maxima([value])[0])

    def collect(self, small: Value) -> list[Value]:
        """Every rank's object. Pickled, so not for fields."""
        return self.mpi.allgather(small)

    def concatenate(self, part: Array) -> Array:
        """Every rank's array, all of one shape, stacked."""
        whole = np.empty((self.size, *part.shape), part.dtype)
        part = np.ascontiguousarray(part)
        _wait([self.mpi.Iallgather(part, whole)])
        return whole

    def join(self, part: Array, lengths: list[int]) -> Array:
        """Every rank's rows, of which it has so many, one after another."""
        part = np.ascontiguousarray(part)
        if self.size == 1:
            return part
        whole = np.empty((sum(lengths), *part.shape[1:]), part.dtype)
        counts = [length * math.prod(part.shape[1:]) for length in lengths]
        _wait([self.mpi.Iallgatherv(part, (whole, counts))])
        return whole

    def from_rank(self, rank: int, small: Value) -> Value:
        """One rank's object. Pickled, so not for fields."""
        return small if self.size == 1 else self.mpi.bcast(small, rank)

    def from_first(self, small: Value) -> Value:
        """The first rank's object."""
        return self.from_rank(0, small)

    def exchange(
        self, outgoing: Sequence[tuple[int, Array]], incoming: Sequence[tuple[int, Array]]
    ) -> None:
        """Send and receive buffers, each paired with the other rank, in matching order."""
        receives = (self.mpi.Irecv(p, rank) for rank, data in incoming for p in _pieces(data))
        sends = (self.mpi.Isend(p, rank) for rank, data in outgoing for p in _pieces(data))
        _wait([*receives, *sends])

    @contextmanager
    def together(self, communicates: bool = False) -> Iterator[None]:
        """Raise on every rank the first failure of any.

        If the block ``communicates``, only a failure that its own ranks agreed on can be shared.
        """
        failure: Exception | None = None
        try:
            yield
        except (InputError, OutputError) as error:
            if communicates and not is_on_every_rank(error):
                raise
            if getattr(error, "agreed_by", None) == id(self.mpi):  # in an inner block
                raise
            failure = error
        if self.size > 1 and self.max(failure is not None):
            failure = next(error for error in self.collect(failure) if error is not None)
        if failure is not None:
            failure.on_every_rank = True  # type: ignore[attr-defined]
            failure.agreed_by = id(self.mpi)  # type: ignore[attr-defined]
            raise failure
