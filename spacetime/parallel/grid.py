"""The ranks of a job as a grid of slabs in time by parts of the mesh."""

from collections.abc import Iterator
from contextlib import contextmanager

from spacetime.errors import InputError
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import Partition


def working_ranks(steps: int, slabs: int | None, space_ranks: int, ranks: int) -> int:
    """How many ranks have work: those beyond one slab's worth for each step have none."""
    if ranks % space_ranks:
        raise InputError(
            f"solver.space_ranks: {space_ranks} does not divide the {ranks} rank(s) of "
            "this job; start a multiple of it"
        )
    in_time = min(ranks // space_ranks, steps)
    if slabs and slabs < in_time:
        raise InputError(f"solver.slabs: {slabs} is fewer than the {in_time} ranks in time")
    return in_time * space_ranks


@contextmanager
def rank_grid(
    steps: int, slabs: int | None, overlap: int, space_ranks: int, comm: Communicator
) -> Iterator[Partition]:
    """Neighbouring ranks share a slab, since they have the most to say to each other."""
    slab, part = divmod(comm.rank, space_ranks)
    with comm.split(part) as in_time, comm.split(slab) as in_space:
        yield Partition(in_time, steps, slabs or in_time.size, overlap, in_space, comm)
