"""The second derivatives of q · c that involve an estimated coefficient."""

from dataclasses import dataclass, field

import numpy as np

from spacetime.arrays import Array, Matrix
from spacetime.kkt.control_space import ControlSpace, Part
from spacetime.kkt.coupling import Coupling


@dataclass
class DesignCurvature:
    """``mixed`` is by the state and a design; ``pure`` is by two static designs."""

    controls: ControlSpace
    mixed: list[Coupling] = field(default_factory=list)
    pure: list[tuple[Part, Part, Matrix]] = field(default_factory=list)  # of this rank's steps

    def add(self, dy: Array, du: Array, by_state: Array, by_control: Array) -> None:
        """Add their products with a step. Collective."""
        for coupling in self.mixed:
            coupling.add(coupling.part.view(du), by_state)
            coupling.part.view(by_control)[...] += coupling.transposed(dy)
        for rows, columns, matrix in self.pure:
            image = self.controls.comm.sum(np.asarray(matrix @ columns.view(du)[0]))
            rows.view(by_control)[0] += image
