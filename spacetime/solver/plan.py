"""What the Schwarz solver chooses for a system, where the case leaves it open."""

from dataclasses import dataclass, replace

import numpy as np

from spacetime.case.schema import Solver
from spacetime.kernels.lanes import LANES
from spacetime.kkt.blocks import Sampled
from spacetime.kkt.state import StateOperator
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.communicator import Communicator
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.matching import Matching
from spacetime.preconditioners.modes import ModeLimits
from spacetime.preconditioners.probing import can_probe
from spacetime.preconditioners.relay import SHORTEST_TAIL, TAIL_DECAY
from spacetime.preconditioners.state_solver import factors_fit, suits_factors
from spacetime.solver.low_rank import may_have_low_rank
from spacetime.solver.memory import (
    FEWEST_MODES,
    WINDOW,
    affordable_modes,
    machine_bytes,
    stored_directions,
)

MAX_ITERATIONS = 1000
_WINDOW_MEMORY = 0.1  # the share of a machine that stored directions may take
_BYTES_PER_SQUARE = 56  # of the coarse level, for each step and each pair of modes
_RENEWAL_MARGIN = 300
_LEAST_RENEWAL_GAIN = 0.03
_MOST_LONG_STEPS = 32
_FEW_SLABS = 4  # up to so many need no coarse level if the matching is robust
_INNER_RTOL = 1e-3  # at 1e-2, QMR stalls on many slabs of diffusive DG problems
_LOOSE_INNER_RTOL = 3e-2  # about what an outer iteration gains at best, if there are several slabs
_MATCHED_PATIENCE = 10  # a well matched system is likely to have a solution of high rank
_FEWEST_FOR_MULTIGRID = 1000  # dofs
_COSTLY_PATIENCE = 6  # with limits, new modes cost about as much as so many iterations


@dataclass(frozen=True)
class Plan:
    """The choices for one system."""

    nested: bool  # MINRES on each slab
    inner_rtol: float  # its tolerance
    relays: bool  # slabs pass their last step on, in place of an overlap of the whole system
    low_rank: bool  # the first iterate is sought on a few modes
    coarse: bool
    learns: bool  # the coarse level's modes come from the iteration
    probes: bool  # it starts with the modes that the limits make stiff
    patience: int  # the iterations that must gain little before it does
    direct: bool  # the steps of H are factorised
    single_precision: bool
    window: int
    condition: float
    is_safest: bool = False

    @property
    def slab_solver(self) -> str:
        """As the case file names it."""
        return "minres" if self.nested else "once"

    @property
    def slab_dtype(self) -> np.dtype:
        """The precision of the preconditioner."""
        return np.dtype(np.float32 if self.single_precision else np.float64)

    @property
    def krylov_dtype(self) -> np.dtype:
        """That of QMR. Restarts would waste the few, expensive directions of tight slab solves."""
        is_tight = self.nested and self.inner_rtol <= _INNER_RTOL
        return np.dtype(np.float64) if is_tight else self.slab_dtype

    @property
    def cycle_gain(self) -> float:
        """The factor by which the error can fall before rounding calls for a true residual."""
        return float(np.finfo(self.krylov_dtype).eps) * max(self.condition, 100) / 5

    @property
    def renews_at(self) -> float:
        """The gain after which a cycle takes the true residual and goes on, or 0 for never.

        That must be long before rounding shows, or the change would upset the recurrence.
        """
        level = _RENEWAL_MARGIN * self.cycle_gain
        return level if self.krylov_dtype == np.float32 and level < _LEAST_RENEWAL_GAIN else 0.0

    def safest(self, window: int = WINDOW) -> "Plan":
        """The plan for an iteration that has stalled."""
        return replace(
            self, inner_rtol=_INNER_RTOL, single_precision=False, window=window, is_safest=True
        )


def widest_window(vector_bytes: int, comm: Communicator) -> int:
    """The directions, of two vectors each, that fit in a small share of the machines' memory."""
    share = comm.max(2 * vector_bytes * comm.ranks_on_this_machine() / machine_bytes())
    return int(np.clip(_WINDOW_MEMORY / share, WINDOW, MAX_ITERATIONS))


def can_factorise(system: KKTSystem, partition: Partition, plan: Plan) -> bool:
    """Whether sparse factors can replace a multigrid cycle that has failed."""
    state = system.state
    if plan.nested and state.equation.flow:
        return False
    varies = state.varies or (
        system.local.nodal is not None and system.local.nodal.openness is not None
    )
    return factors_fit(state, _factorisations(partition, varies))


def _factorisations(partition: Partition, varies: bool) -> int:
    return -(-partition.steps // partition.comm.size) + 2 * partition.overlap if varies else 1


def choose_plan(
    system: KKTSystem, partition: Partition, options: Solver, matching: Matching
) -> Plan:
    """``auto`` takes ``once``, which has been the faster for every case measured."""
    state = system.state
    comm = partition.everyone
    nested = options.slab_solver == "minres"
    is_auto = options.slab_solver == "auto"
    first = partition.owned.start
    is_flow = state.equation.flow is not None
    is_robust = matching.is_robust and system.local is system
    varies = state.varies or matching.in_shift is not None
    count = _factorisations(partition, varies)
    # Multigrid serves a robust matching well, unless convection is linearised in a flow.
    needs_factors = not matching.is_robust or (is_flow and state.jacobian is not None)
    needs_factors = needs_factors or not state.equation.suits_multigrid
    direct = needs_factors and not (nested and is_flow) and suits_factors(state, count)
    nodal = system.local.nodal
    is_matched = matching.shift is not None and nodal is not None and nodal.is_distributed
    learns = options.coarse and not matching.is_robust and (direct or not is_flow)
    has_tails = 1 < partition.slabs <= partition.steps // SHORTEST_TAIL and not state.grid.is_steady
    # A limit's barrier would amplify what truncated slabs miss.
    is_unshifted = system.barrier is not None and matching.shift is None
    patience = _COSTLY_PATIENCE if system.barrier else 1
    probes = learns and is_unshifted and can_probe(system.local)
    if probes and state.symmetric and state.equation.suits_multigrid:
        # These modes also take up what the limits would amplify of a V-cycle's error.
        direct = state.size < _FEWEST_FOR_MULTIGRID
    if probes or (is_matched and partition.slabs <= _FEW_SLABS):
        patience = _MATCHED_PATIENCE
    is_easy = is_robust and options.coarse and partition.slabs <= _FEW_SLABS
    vector_bytes = comm.max(2 * state.field(partition.owned).nbytes)
    return Plan(
        nested=nested,
        inner_rtol=_LOOSE_INNER_RTOL if nested and is_easy else _INNER_RTOL,
        relays=is_auto and has_tails and ((matching.is_robust and not direct) or is_unshifted),
        low_rank=is_auto and options.low_rank and is_robust and may_have_low_rank(system),
        coarse=options.coarse,
        learns=learns,
        probes=probes,
        patience=patience,
        direct=direct,
        single_precision=is_robust and not direct and not comm.max(not state.suits_float32(first)),
        window=WINDOW if nested else stored_directions(vector_bytes) if learns else 0,
        condition=comm.max(state.condition_number(first)),
    )


def most_modes(system: KKTSystem) -> int:
    """How many modes a learned coarse level can afford."""
    state = system.state
    blocks = [b for b in system.observations + system.gains if not isinstance(b, Sampled)]
    varying = 2 * state.varies + sum(block.varies for block in blocks)
    return affordable_modes(state.grid.steps, state.size, varying)


def modes_that_fit(system: KKTSystem, partition: Partition) -> int:
    """How many modes a coarse level can have in a small share of the machines' memory."""
    comm = partition.everyone
    room = _WINDOW_MEMORY * machine_bytes() / comm.ranks_on_this_machine()
    squares = room / (_BYTES_PER_SQUARE * len(partition.owned))
    return int(min(-comm.max(-(squares**0.5)), system.state.size))


def mode_limits(
    state: StateOperator, partition: Partition, plan: Plan, is_robust: bool
) -> ModeLimits | None:
    """The smooth modes that outlive a slab, and those that the matching misses.

    Next to nested slab solves they cost little, so those get more.
    """
    if not plan.coarse or len(state.equation.imposed):
        return None
    rate = 0.0 if is_robust else 1 / state.s
    fewest = 0
    if partition.slabs > 1:
        per_slab = state.equation.scales.capacity * partition.slabs / state.grid.end
        if plan.nested:
            rate = max(rate, 6 * per_slab)
            fewest = 12
        elif plan.relays and partition.slabs > _FEW_SLABS:
            per_tail = max(per_slab, state.equation.scales.capacity * state.grid.rate / LANES)
            rate = max(TAIL_DECAY * per_tail - 1 / state.s, 0)
        elif partition.slabs > _FEW_SLABS:
            # With a robust matching, the control damps every mode at the rate 1 / s as well.
            rate = max(rate, np.sqrt(max(4 * per_slab**2 - is_robust / state.s**2, 0)))
    most = 128 if plan.nested or plan.relays else 64
    if state.varies or long_steps(state, partition, plan):
        most = FEWEST_MODES
    return ModeLimits(rate, fewest, most) if rate else None


def long_steps(state: StateOperator, partition: Partition, plan: Plan) -> int:
    """The steps of the coarse level for transport: one for each slab, where that is needed."""
    count = min(partition.slabs, _MOST_LONG_STEPS, partition.steps // 2)
    is_transport = not state.equation.symmetric and state.jacobian is None
    outlives_slab = 2 * state.s * state.equation.scales.capacity * partition.slabs > state.grid.end
    is_needed = plan.coarse and not plan.learns and is_transport and outlives_slab
    return count if is_needed and count > _FEW_SLABS else 0
