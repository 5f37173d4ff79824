"""The inequalities of an interior-point method, and Newton's equations for them.

Each says ``sign · (v[entry] - value) + excess = slack``, with slack and excess positive. The
multiplier z of the slack lies between 0 and the ``price`` of the excess. A hard inequality has no
excess; a soft one is an L1 cost beyond ``value``, which serves sparsity and the limits.
"""

from dataclasses import dataclass, replace

import numpy as np

from spacetime.arrays import Array
from spacetime.parallel.communicator import Communicator

TO_BOUNDARY = 0.995  # the share of a value that one step may take away
_CENTRAL = 0.3  # the least share of its central value that a resumed product has


@dataclass(frozen=True)
class Inequalities:
    """Their fixed data. On the central path each product is μ times its ``weight``."""

    entries: Array
    sign: Array
    values: Array
    price: Array  # infinite if hard
    weights: Array
    counted: Array  # whether this rank adds it to sums over all ranks

    @property
    def is_soft(self) -> Array:
        """Which have an excess."""
        return np.isfinite(self.price)

    def distances(self, v: Array) -> Array:
        """How far a point lies on the right side of each."""
        return self.sign * (v[self.entries] - self.values)

    def total(self, values: Array, comm: Communicator) -> float:
        """The sum over all ranks."""
        return comm.total(float(values @ self.counted))


def joined(groups: list[Inequalities]) -> Inequalities:
    """Several groups as one."""
    return Inequalities(*map(np.concatenate, zip(*(vars(g).values() for g in groups), strict=True)))


@dataclass(frozen=True)
class Duals:
    """Slacks, multipliers, excesses and what the multipliers leave of the prices; or changes.

    For a hard inequality the excess is 0 and the room 1, and neither changes.
    """

    slack: Array
    multiplier: Array
    excess: Array
    room: Array

    def moved(self, length: float, change: "Duals") -> "Duals":
        """The values after a step."""
        pairs = zip(vars(self).values(), vars(change).values(), strict=True)
        return Duals(*(value + length * step for value, step in pairs))

    def pushed(self, length: float, change: "Duals", centre: Array, is_soft: Array) -> "Duals":
        """The values after a step that is too long for some of them.

        One that would not stay positive takes the value that puts its product at ``centre``.
        """
        moved = self.moved(length, change)

        def kept(old: Array, new: Array, partner: Array) -> Array:
            floor = (1 - TO_BOUNDARY) * old
            central = centre / np.maximum(partner, centre / np.where(old > 0, old, 1))
            return np.where(new < floor, central, new)

        multiplier = kept(self.multiplier, moved.multiplier, moved.slack)
        room = kept(self.room, moved.room, moved.excess)
        raised = multiplier - moved.multiplier  # the two must still add up to the price
        multiplier -= room - moved.room
        room -= is_soft * raised
        slack = kept(self.slack, moved.slack, multiplier)
        return Duals(slack, multiplier, is_soft * kept(self.excess, moved.excess, room), room)

    @property
    def products(self) -> tuple[Array, Array]:
        """The two complementarity products."""
        return self.slack * self.multiplier, self.excess * self.room

    def diagonal(self, compliance: Array) -> Array:
        """What eliminating them adds to the Hessian.

        A step may leave an inequality short by ``compliance`` times its multiplier's change. That
        bounds the diagonal and leaves the solution as it is (the proximal method of multipliers).
        """
        return 1 / (self.slack / self.multiplier + self.excess / self.room + compliance)

    def offsets(self, distances: Array, targets: tuple[Array | float, Array | float]) -> Array:
        """c in ``change of z = -diagonal · (sign · dv + c)``, for products that reach targets."""
        return distances + targets[1] / self.room - targets[0] / self.multiplier

    def change(
        self, multiplier: Array, targets: tuple[Array | float, Array | float], is_soft: Array
    ) -> "Duals":
        """The changes of all, given that of the multipliers."""
        slack = (targets[0] - self.slack * multiplier) / self.multiplier - self.slack
        excess = (targets[1] + self.excess * multiplier) / self.room - self.excess
        return Duals(slack, multiplier, excess * is_soft, -multiplier * is_soft)

    def fastest_decay(self, change: "Duals") -> float:
        """The largest share of any value that a change takes away."""
        safe = replace(self, excess=np.where(self.excess > 0, self.excess, 1))
        pairs = zip(vars(safe).values(), vars(change).values(), strict=True)
        return max(float(np.max(-step / value, initial=0)) for value, step in pairs)


def centred(inequalities: Inequalities, distances: Array, margins: Array, mu: float) -> Duals:
    """A start on the central path, whose slacks are at least ``margins``.

    Where the margin is 0, the inequality must be soft, and it is met exactly.
    """
    is_soft = inequalities.is_soft
    product = mu * inequalities.weights
    price = np.where(is_soft, inequalities.price, 1)
    pressure = price * np.abs(distances)
    lesser = 2 * price * product / (2 * product + pressure + np.hypot(pressure, 2 * product))
    exact = np.where(distances > 0, lesser, price - lesser)
    inside = product / np.where(margins > 0, np.maximum(distances, margins), 1)
    multiplier = np.where(margins > 0, np.minimum(inside, inequalities.price / 2), exact)
    is_beyond = (margins == 0) & (distances <= 0)
    room = np.where(is_soft, np.where(is_beyond, lesser, price - multiplier), 1)
    return Duals(product / multiplier, multiplier, is_soft * product / room, room)


def resumed(
    inequalities: Inequalities, central: Duals, pressures: Array, distances: Array, mu: float
) -> Duals:
    """A central point, mended where an iterate's residuals show its multipliers."""
    product = mu * inequalities.weights
    is_soft = inequalities.is_soft
    is_known = pressures * np.abs(distances) > 0
    is_known &= (pressures < inequalities.price / 2) & (
        pressures > _CENTRAL * product / np.maximum(central.slack, np.abs(distances))
    )
    multiplier = np.where(is_known, pressures, central.multiplier)
    slack = np.where(
        is_known, np.maximum(distances, _CENTRAL * product / multiplier), central.slack
    )
    room = np.where(is_soft & is_known, inequalities.price - multiplier, central.room)
    return Duals(slack, multiplier, is_soft * product / room, room)
