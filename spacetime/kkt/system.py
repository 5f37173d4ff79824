"""The optimality system of a Newton step with the controls eliminated.

    [ Q   Eᵀ ] [ y ]
    [ E  -G  ] [ q ] = b

Q is the second derivative by the state and G = N (R + D)⁻¹ Nᵀ. docs/method.md derives it. The
solver sees these operators, and knows no kind of equation, control or term.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from spacetime.arrays import Array
from spacetime.kkt.blocks import Block, ChunkProduct, Sampled
from spacetime.kkt.state import StateOperator

# From a field on a rank's steps to another. It couples steps, so it is collective.
Coupled = Callable[[Array], Array]


@dataclass(frozen=True)
class NodalGain:
    """What the matching needs to know if G comes from one control on nodes of the state."""

    block: Block  # G without the bounds
    is_distributed: bool
    openness: Array | None = None  # R / (R + D) as [step, free dof], on the rank's slabs


@dataclass(eq=False)
class KKTSystem:
    """``local`` is a nearby system whose Q and G are cheap and act on each step alone."""

    state: StateOperator
    observations: list[Block]
    gains: list[Block]
    coupled_observations: list[Coupled] = field(default_factory=list)
    coupled_gains: list[Coupled] = field(default_factory=list)
    approximation: "KKTSystem | None" = None
    nodal: NodalGain | None = None
    gain_diagonal: Array | None = None
    barrier: Sampled | None = None  # the one of the observations that stands for the limits
    _products: dict[object, ChunkProduct] = field(default_factory=dict)

    @property
    def local(self) -> "KKTSystem":
        """The system that the preconditioner is built for."""
        return self.approximation or self

    def product(self, block: Block, steps: range, dtype: np.dtype) -> ChunkProduct:
        """A block's product on a run of steps."""
        key = id(block), steps, dtype
        if key not in self._products:
            self._products[key] = block.on(steps, dtype)
        return self._products[key]

    def _sum(self, blocks: list[Block], steps: range, dtype: np.dtype) -> ChunkProduct:
        products = [self.product(block, steps, dtype) for block in blocks]

        def apply(chunk: int, x: Array, out: Array, sign: float, base: Array) -> None:
            if not products and out is not base:
                out[...] = base
            for product in products:
                product(chunk, x, out, sign, base)
                base = out

        return apply

    def Q(self, steps: range, dtype: np.dtype) -> ChunkProduct:
        """The product with the parts of Q that act on each step alone."""
        return self._sum(self.observations, steps, dtype)

    def G(self, steps: range, dtype: np.dtype) -> ChunkProduct:
        """The same for G."""
        return self._sum(self.gains, steps, dtype)
