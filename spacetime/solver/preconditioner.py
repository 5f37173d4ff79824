"""The Schwarz preconditioner, put together as a plan says."""

from spacetime.kkt.operator import Blocks, KKTOperator
from spacetime.krylov.base import Operator
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.coarse import CoarseLevel
from spacetime.preconditioners.long_steps import LongStepLevel
from spacetime.preconditioners.matching import Matching
from spacetime.preconditioners.modes import smooth_modes
from spacetime.preconditioners.presb import FactoredPreconditioner
from spacetime.preconditioners.schur import SlabMinres
from spacetime.preconditioners.schwarz import Schwarz
from spacetime.preconditioners.state_solver import StateSolvers
from spacetime.solver.plan import Plan, long_steps, mode_limits


class Preconditioner:
    """``fixed`` applies each slab's block preconditioner once; ``apply`` may solve the slabs."""

    def __init__(
        self, operator: KKTOperator, partition: Partition, plan: Plan, matching: Matching,
    ) -> None:  # fmt: skip
        blocks, system, dtype = operator.blocks, operator.blocks.system, plan.slab_dtype
        blocks = blocks if blocks.dtype == dtype else Blocks(system, dtype)
        H = StateSolvers(system, matching.shift, dtype, matching.follows_active_set)
        self._comm = partition.everyone

        def once(slab: range) -> FactoredPreconditioner:
            return FactoredPreconditioner(blocks, slab, matching, H.on(slab))

        def nested(slab: range) -> SlabMinres:
            return SlabMinres(blocks, slab, H.on(slab))

        self._levels = [Schwarz(partition, once, system.layout.count, dtype, weighted=True)]
        if plan.nested:  # without the coarse level this is the paper's unweighted method
            self._levels.append(Schwarz(partition, nested, system.layout.count, dtype, plan.coarse))
        self.fixed: Operator = self._levels[0].apply
        self.apply: Operator = self._levels[-1].apply

        self.long_steps = long_steps(system, partition, plan)
        if self.long_steps:
            level = LongStepLevel(operator, partition, self.long_steps, dtype)
            self.fixed, self.apply = level.around(self.fixed), level.around(self.apply)

        self.coarse_modes = 0
        if limits := mode_limits(system, partition, plan, matching.is_robust):
            modes = smooth_modes(system, limits)
            self.coarse_modes = modes.shape[1]
            if self.coarse_modes:
                coarse = CoarseLevel(operator, partition, modes)
                self.fixed, self.apply = coarse.around(self.fixed), coarse.around(self.apply)

    def take_block_applications(self) -> int:
        """Those since the last call; in each application the busiest slab of any rank counts."""
        counts = [count for level in self._levels for count in level.busiest]
        for level in self._levels:
            level.busiest.clear()
        return int(self._comm.maxima(counts).sum())
