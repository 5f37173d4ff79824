"""The second Schwarz level: the KKT system on a few spatial modes and the full time grid."""

import numpy as np

from spacetime.arrays import Array
from spacetime.kernels import vectors
from spacetime.kernels.lanes import unpack
from spacetime.kkt.blocks import Block
from spacetime.kkt.operator import KKTOperator
from spacetime.krylov.base import Operator, Workspace
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.basis import CoarseBasis, LearnedBasis, Vectors
from spacetime.preconditioners.riccati import RiccatiSolver, Step


def _summed(blocks: list[Block], basis: Vectors, steps: range) -> list[Array]:
    """The projected sum in each step. Steps with the same terms share one array."""
    nothing = np.zeros((basis.vectors.shape[1],) * 2)
    projections = [block.projected(basis, steps) for block in blocks]
    sums: dict[tuple[int, ...], Array] = {}
    listed = []
    for step in range(len(steps)):
        terms = [projection[step] for projection in projections]
        key = tuple(map(id, terms))
        if key not in sums:
            sums[key] = sum(terms, nothing)
        listed.append(sums[key])
    return listed


class CoarseLevel:
    """Corrects before and after the slabs, which keeps the preconditioner symmetric.

    While ``new_modes`` is positive, each application adds up to so many modes to a learned basis
    from each of the slabs' state and adjoint.
    """

    def __init__(self, operator: KKTOperator, partition: Partition, basis: CoarseBasis) -> None:
        self._operator = operator
        self._partition = partition
        self.basis = basis
        self.new_modes = 0
        self._work = Workspace()
        self._factorise()

    def _factorise(self) -> None:
        system = self._operator.system
        state = system.state
        owned = self._partition.owned
        V = self.basis.states
        W = self.basis.adjoints
        self._modes = [np.ascontiguousarray(Z.vectors, self._operator.dtype) for Z in (V, W)]
        self._solver = None
        if not self.basis.count:
            return
        Q = _summed(system.observations, V, owned)
        G = _summed(system.gains, W, owned)
        before = [V.project(state.before(max(k, 0)), W) for k in range(owned.start - 1, owned.stop)]
        steps = [
            Step(Q[row], G[row], V.project(state.now(step), W), before[row])
            for row, step in enumerate(owned)
        ]
        self._solver = RiccatiSolver(steps, before[-1], self._partition.comm)

    def _correction(self, r: Array, out: Array) -> None:
        """out may be r."""
        assert self._solver is not None
        state = self._operator.system.state
        steps = len(self._partition.owned)
        restricted = [unpack(Z.T @ field, steps) for Z, field in zip(self._modes, r, strict=True)]
        solved = self._solver.solve(state.layout.sum(np.array(restricted)))
        for Z, coefficients, field in zip(self._modes, solved, out, strict=True):
            np.matmul(Z, state.pack(coefficients, r.dtype), out=field)

    def _learn(self, z: Array) -> None:
        basis = self.basis
        if self.new_modes and isinstance(basis, LearnedBasis) and basis.count < basis.most:
            states, adjoints = (unpack(field, len(self._partition.owned)).T for field in z)
            if basis.learn(states, adjoints, self.new_modes):
                self._factorise()

    def around(self, slabs: Operator) -> Operator:
        """The two-level preconditioner."""
        operator = self._operator

        def apply(r: Array, z: Array) -> None:
            rest = self._work.vector(0, r)
            if self._solver:
                self._correction(r, z)
                operator.residual(r, z, 1.0, rest)
            slabs(rest if self._solver else r, z)
            self._learn(z)
            if self._solver:
                # The first correction lies in the coarse space, so this one includes it.
                operator.residual(r, z, 1.0, rest)
                self._correction(rest, rest)
                vectors.combine(1.0, z, 1.0, rest, z)

        return apply
