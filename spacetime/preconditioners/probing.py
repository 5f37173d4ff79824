"""The modes that limits on the state make stiff, found before the iteration starts.

With C = 0 the slabs miss G E⁻ᵀ Q E⁻¹. Its large eigenvalues belong to the adjoints of random loads
whose covariance is Q, so the leading singular vectors of those adjoints are the modes to have.
Half as many of them serve as of those learned from the iteration, and they cost one coarse set-up.
"""

from itertools import cycle, islice

import numpy as np
import scipy.linalg

from spacetime.arrays import Array
from spacetime.backends.native.direct import Factorization
from spacetime.kernels.lanes import LANES, chunk_count
from spacetime.kkt.blocks import Block, Sampled, Weighted
from spacetime.kkt.state import FLOAT, StateOperator
from spacetime.kkt.system import KKTSystem
from spacetime.parallel.partition import Partition, even_split
from spacetime.stepping.state_solver import suits_factors

_MODES = 96, 400  # the fewest and the most
_OVERSAMPLING = 3  # columns of the sketch, for each mode
_FEWEST_STEPS = 32  # of a rank's adjoints, so that slow modes have the time to build up
_STIFF = 0.2  # the least sum, over all steps, of a mode's eigenvalues
_ROUNDING = 1e-15  # of the largest eigenvalue of a Gram matrix


def can_probe(system: KKTSystem) -> bool:
    """Whether there are limits, a nodal control, and one cheap factorisation for all steps."""
    state = system.state
    equation = state.equation
    is_plain = not (state.varies or state.grid.is_steady or equation.flow or len(equation.imposed))
    is_nodal = system.nodal is not None and isinstance(system.nodal.block, Weighted)
    return system.barrier is not None and is_nodal and is_plain and suits_factors(state, 1)


def wanted_modes(state: StateOperator) -> int:
    """How many modes limits may need: a few for each node along an edge of a plane region."""
    return int(np.clip(2.5 * state.size**0.5, *_MODES))


def _diagonals(state: StateOperator, blocks: list[Block], steps: range) -> Array:
    """About the diagonal of the sum of some blocks, as ``[step, own free dof]``."""
    total = np.zeros((len(steps), state.layout.count))
    for block in blocks:
        if isinstance(block, Weighted):
            total += np.outer(block.weights[steps], state.own_diagonal(block.matrix))
        elif isinstance(block, Sampled):
            total += block.weights_on(steps) @ block.matrix.power(2)
    return total


def _sketch(system: KKTSystem, partition: Partition, chunks: int) -> Array:
    """Random sums of the adjoints' steps, ``[dof, column]``, with the adjoints' covariance."""
    state = system.state
    factors = state.shared("factors", lambda: Factorization(state.now(0)))
    before = state.shared("before, turned", lambda: state.before(0).T.tocsr())
    coupling = state.product(before, FLOAT)
    random = np.random.default_rng(partition.owned.start)
    # Uniform numbers are the cheapest to draw, and have a variance of a twelfth.
    deviations = np.sqrt(12 * _diagonals(state, system.observations, partition.owned))
    count = max(len(deviations), min(partition.steps, _FEWEST_STEPS), chunks)
    sketch = np.zeros((state.size, chunks, LANES))
    adjoints = np.zeros((state.size, LANES))
    for step, deviation in enumerate(islice(cycle(deviations[::-1]), count)):
        loads = deviation[:, None] * (random.random(adjoints.shape) - 0.5)
        coupling.apply(adjoints, loads, 1.0, loads)
        adjoints = factors.solve(loads, transposed=True)
        sketch[:, step % chunks] += adjoints * random.choice([-1.0, 1.0], LANES)
    sketch *= np.sqrt(len(deviations) / (count * LANES))
    partition.comm.add_up(sketch)
    return sketch.reshape(state.size, -1)


def stiff_modes(system: KKTSystem, partition: Partition, most: int) -> Array:
    """At most so many, ``[dof, mode]``, orthonormal in the mass matrix's diagonal. Collective."""
    state = system.state
    comm = partition.comm
    assert system.nodal is not None
    gain = comm.max(
        (_diagonals(state, [system.nodal.block], partition.owned) / state.volumes).max()
    )
    parts = even_split(state.size, comm.size)
    rows = slice(parts[comm.rank].start, parts[comm.rank].stop)
    roots = np.sqrt(state.volumes[rows, None])
    own = _sketch(system, partition, chunk_count(int(_OVERSAMPLING * most)))[rows] * roots
    squares, axes = scipy.linalg.eigh(comm.sum(own.T @ own), driver="evd")
    is_kept = squares > max(_STIFF / gain, _ROUNDING * squares[-1])
    is_kept[:-most] = False
    own = own @ (axes[:, is_kept] / np.sqrt(squares[is_kept]))
    if is_kept.any():  # the weakest are far from orthonormal yet
        squares, axes = scipy.linalg.eigh(comm.sum(own.T @ own), driver="evd")
        is_kept = squares > squares[-1] / 100
        own = own @ (axes[:, is_kept] / np.sqrt(squares[is_kept]))
    return comm.join(own / roots, [len(part) for part in parts])
