"""Time slabs, and which rank owns which."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from spacetime.arrays import Array
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.pulse import Pulse


def even_split(count: int, parts: int) -> list[range]:
    """``range(count)`` in consecutive parts whose lengths differ by at most one."""
    bounds = [part * count // parts for part in range(parts + 1)]
    return [range(*pair) for pair in pairwise(bounds)]


def common(first: range, second: range) -> range:
    """The steps that lie in both ranges."""
    return range(max(first.start, second.start), min(first.stop, second.stop))


@dataclass(frozen=True)
class Partition:
    """A rank owns the steps of its slabs, without their overlap. ``comm`` runs along time."""

    comm: Communicator
    steps: int
    slabs: int
    overlap: int
    space_comm: Communicator | None = None  # the ranks that share this one's slabs
    whole_comm: Communicator | None = None
    pulse: Pulse = field(default_factory=Pulse)

    @property
    def everyone(self) -> Communicator:
        """All ranks of the problem, in time and in space."""
        return self.whole_comm or self.comm

    @property
    def copies(self) -> int:
        """How many ranks hold the same steps of the controls."""
        return self.everyone.size // self.comm.size

    @property
    def is_first_copy(self) -> bool:
        """Whether this is the one among those that counts and writes them."""
        return self.everyone.rank % self.copies == 0

    @cached_property
    def _cores(self) -> list[range]:
        return even_split(self.steps, self.slabs)

    @cached_property
    def _slabs_by_rank(self) -> list[range]:
        return even_split(self.slabs, self.comm.size)

    def widened(self, steps: range) -> range:
        """The steps with the overlap on each side, as far as the time grid reaches."""
        return common(
            range(steps.start - self.overlap, steps.stop + self.overlap), range(self.steps)
        )

    def owned_by(self, rank: int) -> range:
        """The steps that a rank owns."""
        slabs = self._slabs_by_rank[rank]
        return range(self._cores[slabs[0]].start, self._cores[slabs[-1]].stop)

    @cached_property
    def owned(self) -> range:
        """The steps that this rank owns."""
        return self.owned_by(self.comm.rank)

    @property
    def local_numbers(self) -> range:
        """The numbers of this rank's slabs."""
        return self._slabs_by_rank[self.comm.rank]

    @property
    def local_cores(self) -> list[range]:
        """The steps of each of this rank's slabs, without their overlap."""
        return [self._cores[slab] for slab in self.local_numbers]

    @property
    def local_slabs(self) -> list[range]:
        """The steps of each of this rank's slabs, with their overlap."""
        return [self.widened(core) for core in self.local_cores]

    def _ramp(self, slab: range) -> Array:
        steps = np.arange(slab.start, slab.stop)
        top = 2 * self.overlap + 1
        rise = steps - slab.start + 1 if slab.start > 0 else top
        fall = slab.stop - steps if slab.stop < self.steps else top
        return np.minimum(np.minimum(rise, fall), np.full(len(slab), top))

    @cached_property
    def _ramp_totals(self) -> Array:
        totals = np.zeros(self.steps)
        for slab in map(self.widened, self._cores):
            totals[slab.start : slab.stop] += self._ramp(slab)
        return totals

    def unity(self, slab: range) -> Array:
        """A slab's part in a piecewise linear partition of unity."""
        return self._ramp(slab) / self._ramp_totals[slab.start : slab.stop]
