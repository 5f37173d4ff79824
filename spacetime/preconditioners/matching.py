"""The shift C that turns the state operator E into H = E + C, a factor of the Schur complement.

With full observation and distributed control C = M is the matching of Pearson, Stoll and Wathen
(2012), which is robust in β. Otherwise C is the mass matrix of whichever of the two regions lies
inside the other, and zero if neither does. That leaves the iteration count independent of mesh
and step, but not of β.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.kkt.system import KKTSystem


@dataclass(frozen=True)
class Matching:
    """C is ``feedback[k]`` times step k's block of G if ``by_control``, or else of Q."""

    by_control: bool
    feedback: Array
    shift: Matrix
    is_robust: bool
    follows_active_set: bool = False  # then only the inactive nodes of each step feed back


def _boundary_strength(system: KKTSystem, G: Matrix) -> float:
    """The root of the depth to which a boundary control steers the state."""
    layout, volumes, areas = system.layout, system.own_diagonal(system.mass), system.own_diagonal(G)
    cell = float(layout.sum(volumes[areas > 0].sum())) / float(layout.sum(areas.sum()))
    depth = (system.scale * system.equation.diffusion) ** (2 / 3)
    return float(np.sqrt(min(max(depth, cell), layout.total(system.mass) / layout.total(G))))


def _with_bounds(system: KKTSystem, unbounded: Matching) -> Matching:
    """A C for each step costs a multigrid set-up for each, which only a small β repays."""
    is_small = system.slowest_decay(system.grid.steps) < 0.1
    if unbounded.by_control and unbounded.shift.nnz and is_small:
        return replace(unbounded, follows_active_set=True)
    return Matching(True, 0 * unbounded.feedback, sp.csr_matrix(system.mass.shape), False)


def match(system: KKTSystem) -> Matching:
    G, Q, mass = system.controlled, system.observed, system.mass
    observed = system.own_diagonal(Q) > 0
    controlled = system.own_diagonal(G) > 0 if G is not None else np.zeros_like(observed)
    is_distributed = system.problem.actuator.kind == "distributed"
    tracks = system.problem.weight > 0
    by_control, feedback, shift = True, np.zeros(system.grid.steps), sp.csr_matrix(mass.shape)
    if G is not None and tracks and not system.layout.max((controlled & ~observed).any()):
        strength = 1.0 if is_distributed else _boundary_strength(system, G)
        feedback, shift = strength / system.control_weights, G if strength == 1 else strength * G
    elif is_distributed and tracks and not system.layout.max((observed & ~controlled).any()):
        by_control, feedback, shift = False, 1 / system.state_weights, Q
    if system.is_held:
        return _with_bounds(system, Matching(by_control, feedback, shift, False))
    is_robust = G is mass and Q is mass and tracks and not system.terminal_weight
    return Matching(by_control, feedback, shift, is_robust)
