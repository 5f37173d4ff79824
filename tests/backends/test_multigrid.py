import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from spacetime.backends.interface import Coarsening
from spacetime.backends.native.backend import NativeBackend
from spacetime.backends.native.hierarchy import Hierarchy, algebraic_prolongations
from spacetime.backends.native.multigrid import Multigrid
from spacetime.kernels.lanes import pack, unpack
from spacetime.kernels.steps import StepMatrices, in_time_order
from spacetime.parallel.layout import Layout

SIDE = 19
SIZE = SIDE**2
LINE = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (SIDE, SIDE))
LAPLACIAN = sp.kronsum(LINE, LINE, "csr")
WIND = sp.kron(sp.diags([-1.0, 1.0], [-1, 1], (SIDE, SIDE)), sp.identity(SIDE), "csr")
MASS = 0.1 * sp.identity(SIZE, format="csr")
DOUBLE = np.dtype(float)


def cycled(cycle, b, forward=True, lanes=16):
    given = pack(b, lanes=lanes)
    x = np.ones_like(given)
    solve = cycle.begin(forward, len(b))
    for chunk in in_time_order(len(given), forward):
        solve(chunk, given[chunk], x[chunk])
    return unpack(x, len(b))


def upwinded(matrix):
    excess = np.maximum(abs(matrix - matrix.T) - abs(matrix + matrix.T), 0) / 2
    return matrix + np.diag(excess.sum(axis=1)) - excess


def test_levels_match_dense_products_when_patterns_are_remembered_or_change():
    hierarchy = Hierarchy(algebraic_prolongations(LAPLACIAN))
    far = sp.eye(SIZE, k=50, format="csr")
    for wind, extra in (0.2, 0 * MASS), (0.1, 0 * MASS), (0.1, far):
        now = [LAPLACIAN + k * wind * WIND + k % 2 * extra for k in range(18)]
        levels = hierarchy.levels(StepMatrices(now, [MASS]), DOUBLE)
        for step in 0, 17:
            expected = upwinded(now[step].toarray())
            for P, level in zip(hierarchy.prolongations, levels[1:], strict=True):
                expected = upwinded(P.T @ expected @ P)
                values = level.now[step // 16][:, step % 16]
                found = sp.csr_matrix((values, level.pattern.columns, level.pattern.indptr))
                np.testing.assert_allclose(found.toarray(), expected, atol=1e-12)


@pytest.mark.parametrize("block", [1, SIDE])
def test_cycle_for_varying_steps_converges_and_has_an_exact_transpose(block):
    now = [LAPLACIAN + MASS + k / 40 * WIND for k in range(20)]
    before = [(1 - k / 40) * MASS for k in range(20)]
    whole = sp.block_diag(now) - sp.eye(20 * SIZE, k=-SIZE) @ sp.block_diag(before)
    hierarchy = Hierarchy(algebraic_prolongations(LAPLACIAN), block, [np.arange(SIDE)])
    cycle = Multigrid(StepMatrices(now, before), hierarchy, DOUBLE)
    x, y = np.random.default_rng(0).random((2, 20, SIZE))
    assert np.vdot(y, cycled(cycle, x)) == pytest.approx(np.vdot(cycled(cycle, y, False), x), 1e-11)
    solved = cycled(cycle, (whole @ x.ravel()).reshape(x.shape))
    assert np.linalg.norm(solved - x) < 0.4 * np.linalg.norm(x)


@pytest.mark.parametrize("block", [1, SIDE])
@pytest.mark.parametrize("forward", [True, False])
def test_one_lane_gives_what_sixteen_do(block, forward):
    hierarchy = Hierarchy(algebraic_prolongations(LAPLACIAN), block, [np.arange(SIDE)])
    cycle = Multigrid(StepMatrices([LAPLACIAN + 0.3 * WIND], [0 * MASS]), hierarchy, DOUBLE)
    b = np.random.default_rng(0).random((1, SIZE))
    np.testing.assert_allclose(cycled(cycle, b, forward, 1), cycled(cycle, b, forward), 1e-12)


@pytest.mark.parametrize("isolated", [SIDE, SIZE - 30, SIZE])
@pytest.mark.parametrize("diagonal", [0.0, 1.0])
@pytest.mark.parametrize("is_nested", [False, True])
def test_isolated_nodes_do_not_slow_the_cycle(isolated, diagonal, is_nested):
    held = sp.diags(1.0 * (np.arange(SIZE) < isolated))
    free = sp.identity(SIZE) - held
    matrix = sp.csr_matrix(free @ LAPLACIAN + 1e6 * held)
    laplacian = sp.csr_matrix(free @ LAPLACIAN @ free + diagonal * held)
    hats = sp.diags([0.5, 1, 0.5], [-1, 0, 1], (SIDE, SIDE), "csr")[:, ::2]
    backend = NativeBackend(
        Coarsening(laplacian, sp.kron(hats, hats, "csr") if is_nested else None)
    )
    cycle = backend.state_cycle(StepMatrices([matrix], [0 * MASS]), DOUBLE, Layout(SIZE))
    b = np.random.default_rng(0).random(SIZE)
    for forward, operator in (True, matrix), (False, matrix.T.tocsr()):
        x = np.zeros(SIZE)
        for _ in range(12):
            x += cycled(cycle, (b - operator @ x)[None], forward, 1)[0]
        np.testing.assert_allclose(x, spsolve(operator, b), 1e-4)


def test_amg_set_up_is_repeatable_and_leaves_the_generator_alone():
    line = sp.diags([-1.0, 2.1, -1], [-1, 0, 1], (9, 9))
    matrix = sp.kron(sp.kron(line, abs(line)), abs(line), "csr")
    np.random.seed(1)
    first = algebraic_prolongations(matrix)[0]
    drawn = np.random.random()
    assert (algebraic_prolongations(matrix)[0] != first).nnz == 0
    np.random.seed(1)
    assert np.random.random() == drawn
