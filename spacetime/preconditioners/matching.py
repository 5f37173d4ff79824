"""The shift C that turns the state operator E into H = E + C, a factor of the Schur complement.

With full observation and distributed control C = M is the matching of Pearson, Stoll and Wathen
(2012), which is robust in β. Otherwise C is the mass matrix of whichever of the two regions lies
inside the other, and zero if neither does. The second Schwarz level makes up for the rest.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.kkt.blocks import Weighted
from spacetime.kkt.state import StateOperator
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.partition import Partition
from spacetime.preconditioners.probing import can_probe, wanted_modes
from spacetime.stepping.state_solver import suits_factors

_NEARLY_HELD = 0.02  # the openness below which a node feeds back less again
_MASS_LIKE = 0.1  # the least sum of a mass matrix's entries, over its trace
_WORTH_A_SHIFT_PER_STEP = 0.1  # the slowest decay of E, over the shift, below which it pays
_FEW_MODES = 60


@dataclass(frozen=True)
class Matching:
    """C is ``feedback[k]`` times step k's block of G if ``by_control``, or else of Q.

    With inequalities, each node has factors of its own in the feedback and in C. They are
    ``[step, free dof]``, from the step ``first`` on.
    """

    by_control: bool
    feedback: Array
    shift: Matrix | None = None
    in_feedback: Array | None = None
    in_shift: Array | None = None
    first: int = 0

    def shares(self, steps: range) -> Array | None:
        """The nodes' factors in the feedback, on a run of steps."""
        if self.in_feedback is None:
            return None
        return self.in_feedback[steps.start - self.first :][: len(steps)]

    def shifts(self, steps: range) -> list[Matrix] | None:
        """C in each step, if it differs between them."""
        shift = self.shift
        if self.in_shift is None or shift is None:
            return None
        rows = np.repeat(np.arange(shift.shape[0]), np.diff(shift.indptr))
        nodes = shift.indices if self.by_control else rows
        return [
            sp.csr_matrix((shift.data * share[nodes], shift.indices, shift.indptr), shift.shape)
            for share in self.in_shift[steps.start - self.first :][: len(steps)]
        ]


def _density(state: StateOperator, block: Weighted, nodes: Array) -> float:
    ratios = state.own_diagonal(block.matrix)[nodes] / state.volumes[nodes]
    return state.layout.max(ratios.max(initial=0))


def _is_mass_like(state: StateOperator, Q: Weighted) -> bool:
    """Whether a term observes the state itself, and not derivatives of it."""
    trace = state.layout.sum(state.own_diagonal(Q.matrix).sum())
    return bool(state.layout.total(Q.matrix) >= _MASS_LIKE * trace)


def _depth(state: StateOperator, G: Weighted, observation: float) -> float:
    """The depth to which a boundary control steers the state."""
    layout = state.layout
    areas = state.own_diagonal(G.matrix)
    cell = float(layout.sum(state.volumes[areas > 0].sum())) / float(layout.sum(areas.sum()))
    flux = state.s * state.equation.scales.diffusion
    depth = (flux**2 / (np.median(G.weights) * observation)) ** (1 / 3)
    return min(max(depth, cell), layout.total(state.mass) / layout.total(G.matrix))


def _scaled(state: StateOperator, matrix: Matrix, factor: float) -> Matrix:
    if abs(factor - 1) < 1e-12:
        return matrix
    return state.shared(("shift", id(matrix), factor), lambda: factor * matrix, lasting=True)


def _without_bounds(system: KKTSystem) -> tuple[Matching, float]:
    """The matching and the size of its shift, over the mass."""
    state = system.state
    nothing = Matching(True, np.zeros(state.grid.steps)), 0.0
    if system.nodal is None or not isinstance(G := system.nodal.block, Weighted):
        return nothing
    controlled = state.own_diagonal(G.matrix) > 0
    gain = float(np.median(G.weights))
    for Q in system.observations:
        if not isinstance(Q, Weighted) or not Q.weights.all():
            continue
        diagonal = state.own_diagonal(Q.matrix)
        if not _is_mass_like(state, Q):
            continue
        observed = diagonal > 0
        weight = float(np.median(Q.weights[:-1] if len(Q.weights) > 1 else Q.weights))
        if not state.layout.max((controlled & ~observed).any()):
            observation = weight * _density(state, Q, controlled)
            reach = 1 / _density(state, G, controlled)
            if not system.nodal.is_distributed and state.layout.max((observed & ~controlled).any()):
                reach = _depth(state, G, observation)
            strength = float(np.sqrt(observation * reach * gain))
            shift = _scaled(state, G.matrix, strength)
            return Matching(True, strength / G.weights, shift), strength / reach
        if system.nodal.is_distributed and not state.layout.max((observed & ~controlled).any()):
            density = _density(state, Q, observed)
            strength = float(np.sqrt(gain * weight / density))
            shift = _scaled(state, Q.matrix, strength)
            return Matching(False, strength / Q.weights, shift), strength * density
    return nothing


def _open_feedback(openness: Array) -> Array:
    """A node's feedback goes as one over the root of its openness, until it is all but held."""
    return (1 + _NEARLY_HELD) * np.sqrt(openness) / (openness + _NEARLY_HELD)


def _with_limits(system: KKTSystem, G: Weighted, openness: Array | None) -> Matching:
    """Node by node, C is the root of Q times G (Pearson and Gondzio, 2017)."""
    state = system.state
    barrier = system.barrier
    assert barrier is not None
    steps = slice(barrier.first, barrier.first + len(barrier.weights))
    diagonals = barrier.weights @ barrier.matrix
    for Q in system.observations:
        if isinstance(Q, Weighted) and _is_mass_like(state, Q):
            diagonals += np.outer(Q.weights[steps], state.own_diagonal(Q.matrix))
    volumes = np.where(state.volumes > 0, state.volumes, np.inf)
    shares = state.layout.gather(np.sqrt(diagonals / volumes * G.weights[steps, None]).T).T
    if openness is not None:
        shares = shares * _open_feedback(openness)
    in_shift = shares if openness is None else shares * openness
    return Matching(True, 1 / G.weights, G.matrix, shares, in_shift, barrier.first)


def _stiff_modes(state: StateOperator, matching: Matching, partition: Partition) -> float:
    """About how many modes C changes more than K does in some step, by Weyl's law."""
    assert matching.in_shift is not None
    shifts = partition.comm.maxima(matching.in_shift.max(axis=0))[state.layout.own] * state.volumes
    stiffness = np.abs(state.own_diagonal(state.linear_now(0) - state.linear_before(0)))
    ratios = np.divide(shifts, shifts + stiffness, out=np.zeros_like(shifts), where=shifts > 0)
    space = state.equation.space
    return float(state.layout.sum(np.sum(ratios ** (space.mesh.dimension / 2 if space else 1))))


def match(system: KKTSystem, partition: Partition) -> Matching:
    """The matching of a system whose blocks act on each step alone."""
    nodal = system.nodal
    if system.barrier and nodal and nodal.is_distributed and isinstance(nodal.block, Weighted):
        matching = _with_limits(system, nodal.block, nodal.openness)
        state = system.state
        # Without C one factorisation serves all steps, and the coarse level does the rest.
        is_cheap = not (state.varies or state.grid.is_steady) and suits_factors(state, 1)
        few = wanted_modes(state) if can_probe(system) else _FEW_MODES
        if is_cheap and _stiff_modes(state, matching, partition) < few:
            return Matching(True, np.zeros(state.grid.steps))
        return matching
    matching, size = _without_bounds(system)
    openness = nodal.openness if nodal else None
    if openness is None or matching.shift is None:
        return matching
    # A C for each step costs a set-up for each, which only a small β repays.
    state = system.state
    if state.slowest_decay(state.grid.steps) > _WORTH_A_SHIFT_PER_STEP * size:
        return Matching(True, 0 * matching.feedback)
    first = partition.widened(partition.owned).start
    shares = _open_feedback(openness) if matching.by_control else np.sqrt(openness)
    in_shift = shares * openness if matching.by_control else shares
    return replace(matching, in_feedback=shares, in_shift=in_shift, first=first)
