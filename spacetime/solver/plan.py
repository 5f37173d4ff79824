"""What the solver chooses for a problem, where the case leaves it open."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from spacetime.case.schema import Solver
from spacetime.errors import InputError
from spacetime.kkt.conditioning import condition_number, suits_float32
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.modes import ModeLimits
from spacetime.solver.memory import machine_bytes

MAX_ITERATIONS = 1000
WINDOW = 20  # earlier directions that flexible QMR keeps
_MOST_LONG_STEPS = 32


def working_ranks(steps: int, options: Solver, ranks: int) -> int:
    """Ranks beyond one slab's worth for each step have nothing to do."""
    if ranks % options.space_ranks:
        raise InputError(
            f"solver.space_ranks: {options.space_ranks} does not divide the {ranks} rank(s) of "
            "this job; start a multiple of it"
        )
    in_time = min(ranks // options.space_ranks, steps)
    if options.slabs and options.slabs < in_time:
        raise InputError(f"solver.slabs: {options.slabs} is fewer than the {in_time} ranks in time")
    return in_time * options.space_ranks


@contextmanager
def rank_grid(steps: int, options: Solver, comm: Communicator) -> Iterator[Partition]:
    """Neighbouring ranks share a slab, since they have the most to say to each other."""
    slab, part = divmod(comm.rank, options.space_ranks)
    with comm.split(part) as in_time, comm.split(slab) as in_space:
        yield Partition(
            in_time, steps, options.slabs or in_time.size, options.overlap, in_space, comm
        )


@dataclass(frozen=True)
class Plan:
    nested: bool
    coarse: bool
    single_precision: bool
    window: int
    condition: float
    is_safest: bool = False

    @property
    def slab_solver(self) -> str:
        return "minres" if self.nested else "once"

    @property
    def slab_dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.single_precision else np.float64)

    @property
    def krylov_dtype(self) -> np.dtype:
        """Restarts would cost the nested method its few, expensive directions."""
        return np.dtype(np.float64) if self.nested else self.slab_dtype

    @property
    def cycle_gain(self) -> float:
        """The factor by which the error can fall before rounding calls for a true residual."""
        return float(np.finfo(self.krylov_dtype).eps) * max(self.condition, 100) / 5

    def safest(self, window: int = WINDOW) -> "Plan":
        return replace(self, single_precision=False, window=window, is_safest=True)


def widest_window(vector_bytes: int, comm: Communicator) -> int:
    """The directions, of two vectors each, that fit in a tenth of the machines' memory."""
    share = comm.max(2 * vector_bytes * comm.ranks_on_this_machine() / machine_bytes())
    return int(np.clip(0.1 / share, WINDOW, MAX_ITERATIONS))


def choose_plan(system: KKTSystem, partition: Partition, options: Solver, is_robust: bool) -> Plan:
    """``auto`` takes ``once``, which has been the faster for every case measured."""
    nested, comm = options.slab_solver == "minres", partition.everyone
    condition = comm.max(condition_number(system, partition.owned.start))
    single = is_robust and not comm.max(not suits_float32(system, partition.owned.start))
    return Plan(nested, options.coarse, single, WINDOW if nested else 0, condition)


def mode_limits(
    system: KKTSystem, partition: Partition, plan: Plan, is_robust: bool
) -> ModeLimits | None:
    """The coarse level's modes: those that outlive a slab, and those that the matching misses.

    Next to nested slab solves it costs little, so they get more.
    """
    if not plan.coarse:
        return None
    rate, fewest = 0.0 if is_robust else 1 / system.scale, 0
    if partition.slabs > 1:
        per_slab = partition.slabs / system.grid.end
        if plan.nested:
            rate, fewest = max(rate, 6 * per_slab), 12
        elif partition.slabs > 4:
            # With a robust matching, the control damps every mode at the rate 1 / s as well.
            rate = max(rate, np.sqrt(max(4 * per_slab**2 - is_robust / system.scale**2, 0)))
    most = (
        32 if system.varies or long_steps(system, partition, plan) else 128 if plan.nested else 64
    )
    return ModeLimits(rate, fewest, most) if rate else None


def long_steps(system: KKTSystem, partition: Partition, plan: Plan) -> int:
    """The steps of the coarse level for transport: one for each slab, where that is needed."""
    count = min(partition.slabs, _MOST_LONG_STEPS, partition.steps // 2)
    is_transport = not system.equation.symmetric and not (system.is_linearised or system.is_held)
    outlives_slab = 2 * system.scale * partition.slabs > system.grid.end
    return count if plan.coarse and is_transport and outlives_slab and count > 4 else 0
