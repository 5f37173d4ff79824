"""The Schwarz preconditioner, put together as a plan says."""

from dataclasses import dataclass

from spacetime.kernels.lanes import LANES
from spacetime.kkt.operator import KKTOperator
from spacetime.kkt.state import StateOperator
from spacetime.kkt.system import KKTSystem
from spacetime.krylov.base import Operator
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.basis import CoarseBasis, LearnedBasis
from spacetime.preconditioners.coarse import CoarseLevel
from spacetime.preconditioners.long_carry import LongStepCarry
from spacetime.preconditioners.long_steps import LongStepLevel
from spacetime.preconditioners.matching import Matching
from spacetime.preconditioners.modal_carry import ModalCarry
from spacetime.preconditioners.modes import smooth_modes
from spacetime.preconditioners.presb import FactoredPreconditioner, RelayedPreconditioner
from spacetime.preconditioners.probing import stiff_modes, wanted_modes
from spacetime.preconditioners.relay import Carry, RelayedSweeps, Slabs
from spacetime.preconditioners.schur import SlabMinres
from spacetime.preconditioners.schwarz import Schwarz
from spacetime.preconditioners.state_solver import StateSolvers
from spacetime.solver.plan import Plan, long_steps, mode_limits, modes_that_fit, most_modes

_GROWTH = 1.3
_PROBE_EVERY = 3  # systems
_MOST_SURVIVAL = 0.2  # of a chunk of steps, by the modes that a full basis leaves out
_FORGOTTEN = 0.05


@dataclass
class CoarseSpaces:
    """The coarse bases, which serve one Newton step after another."""

    learned: LearnedBasis | None = None
    smooth: CoarseBasis | None = None
    was_slow: bool = False  # a solve since the last system was set up
    _granted: int = 0
    _probes: int = 0

    def learned_for(self, system: KKTSystem, partition: Partition) -> LearnedBasis:
        """The basis that earlier steps have learned, with the room that this system leaves it."""
        self.learned = self.learned or LearnedBasis(system.state, partition)
        self.learned.most = max(most_modes(system), self._granted)
        return self.learned

    def probed_for(self, system: KKTSystem, partition: Partition) -> LearnedBasis:
        """The modes that the limits make stiff, found anew now and then. It can learn more."""
        basis = self.learned_for(system, partition)
        wanted = min(wanted_modes(system.state), modes_that_fit(system, partition))
        basis.most = max(wanted, self._granted, 1)
        if not self._probes % _PROBE_EVERY or self.was_slow:
            self._probes = 0
            basis.replace(stiff_modes(system, partition, basis.most))
        self._probes += 1
        self.was_slow = False
        return basis

    def enlarge(self, system: KKTSystem, partition: Partition) -> None:
        """Give a full basis more room, as far as a small share of the memory allows."""
        basis = self.learned
        if basis and basis.count >= basis.most:
            fitting = modes_that_fit(system, partition)
            basis.most = self._granted = max(min(int(_GROWTH * basis.most), fitting), basis.most)


def _overlapping(
    system: KKTSystem, partition: Partition, plan: Plan, matching: Matching, solvers: StateSolvers
) -> list[Schwarz]:
    """Additive Schwarz with each slab's block preconditioner and, if nested, with MINRES."""
    dtype = plan.slab_dtype
    dofs = system.state.layout.count
    H = {slab: solvers.on(slab, matching.shifts(slab)) for slab in partition.local_slabs}

    def once(slab: range) -> FactoredPreconditioner:
        return FactoredPreconditioner(system, slab, dtype, matching, H[slab])

    def nested(slab: range) -> SlabMinres:
        return SlabMinres(system, slab, dtype, H[slab], partition.pulse, plan.inner_rtol)

    levels = [Schwarz(partition, once, dofs, dtype, weighted=True)]
    if plan.nested:  # without the coarse level this is the paper's unweighted method
        levels.append(Schwarz(partition, nested, dofs, dtype, plan.coarse))
    return levels


def _relayed(
    state: StateOperator,
    partition: Partition,
    plan: Plan,
    matching: Matching,
    solvers: StateSolvers,
    smooth: CoarseBasis | None,
) -> RelayedSweeps:
    """The sweeps over all slabs, with a carry on the smooth modes if there are any."""
    dtype = plan.slab_dtype
    slabs = Slabs(partition.comm, partition.slabs, partition.local_numbers, partition.local_cores)
    shift = matching.shift if matching.is_robust and not plan.direct else None
    carry: Carry | None = None
    if smooth:
        carry = modal = ModalCarry(state, slabs, matching.shift, smooth.states, dtype)
        limits = mode_limits(state, partition, plan, matching.is_robust)
        is_full = limits is not None and smooth.count >= limits.most
        if is_full and shift is not None and not state.equation.flow:
            fastest, slowest = modal.survival
            if fastest > _MOST_SURVIVAL:
                # Transport mixes the modes, so it cannot carry some of them apart.
                is_apart = state.symmetric and slowest**LANES > _FORGOTTEN
                carry = LongStepCarry(state, slabs, shift, modal if is_apart else None, dtype)
    # What enters a slab of one chunk is too much of its solution for a rough prediction.
    is_rough = matching.is_robust and partition.steps >= 2 * LANES * partition.slabs
    return RelayedSweeps(state, slabs, solvers.on, carry, dtype, is_rough, shift)


class Preconditioner:
    """``fixed`` applies each slab's block preconditioner once; ``apply`` may solve the slabs."""

    def __init__(
        self,
        system: KKTSystem,
        partition: Partition,
        plan: Plan,
        matching: Matching,
        spaces: CoarseSpaces,
    ) -> None:
        state = system.state
        dtype = plan.slab_dtype
        solvers = StateSolvers(state, dtype, plan.direct, matching.shift)
        self._comm = partition.everyone
        basis: CoarseBasis | None = None
        if plan.learns:
            basis = (spaces.probed_for if plan.probes else spaces.learned_for)(system, partition)
        elif limits := mode_limits(state, partition, plan, matching.is_robust):
            basis = spaces.smooth = spaces.smooth or CoarseBasis(state, smooth_modes(state, limits))
        self._basis = basis = basis if basis and (plan.learns or basis.count) else None
        self._levels: list[Schwarz | RelayedPreconditioner] = []
        if plan.relays:
            smooth = None if plan.learns else basis
            sweeps = _relayed(state, partition, plan, matching, solvers, smooth)
            self._levels.append(RelayedPreconditioner(system, partition, dtype, matching, sweeps))
        else:
            self._levels += _overlapping(system, partition, plan, matching, solvers)
        self.fixed: Operator = self._levels[0].apply
        self.apply: Operator = self._levels[-1].apply
        # Whether ``fixed`` may overwrite what it is given.
        self.works_in_place = plan.relays or partition.slabs == 1
        operator = KKTOperator(system, partition, plan.krylov_dtype)
        self.long_steps = long_steps(state, partition, plan) if matching.is_robust else 0
        if self.long_steps:
            self._surround(LongStepLevel(operator, partition, self.long_steps, dtype))
        self.coarse = None
        if basis and (plan.learns or not plan.relays):
            self.coarse = CoarseLevel(operator, partition, basis)
            self.coarse.is_inherited &= not plan.probes
            # Few limited nodes then make the trouble, and their adjoints describe all of it.
            self.coarse.learns_states = not (system.barrier and matching.shift is None)
            self._surround(self.coarse)

    def _surround(self, level: CoarseLevel | LongStepLevel) -> None:
        self.works_in_place = False
        self.fixed = level.around(self.fixed)
        self.apply = level.around(self.apply)

    @property
    def coarse_modes(self) -> int:
        """The modes of the second level."""
        return self._basis.count if self._basis else 0

    @property
    def failed_slab_solves(self) -> int:
        """How many inner solves of any rank fell short of their tolerance."""
        solvers = (solver for _, solver in getattr(self._levels[-1], "solvers", ()))
        return int(self._comm.total(sum(getattr(solver, "failures", 0) for solver in solvers)))

    def take_block_applications(self) -> int:
        """Those since the last call; in each application the busiest slab of any rank counts."""
        counts = [count for level in self._levels for count in level.busiest]
        for level in self._levels:
            level.busiest.clear()
        return int(self._comm.maxima(counts).sum())
