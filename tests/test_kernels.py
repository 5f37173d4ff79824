import numpy as np
import pytest
import scipy.sparse as sp
from helpers import script
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

from spacetime.backends.native.hierarchy import Hierarchy, algebraic_prolongations
from spacetime.backends.native.multigrid import Multigrid
from spacetime.kernels import vectors
from spacetime.kernels.lanes import pack, unpack
from spacetime.kernels.matrices import BatchedSteps
from spacetime.kernels.steps import StepMatrices, in_time_order
from spacetime.krylov.chebyshev import Chebyshev


def random_steps(rng, size, steps, varies):
    def matrix(diagonal):
        return (sp.random(size, size, 0.3, random_state=rng) + diagonal * sp.identity(size)).tocsr()

    count = steps if varies else 1
    E = StepMatrices([matrix(size) for _ in range(count)], [matrix(size / 2) for _ in range(count)])
    now, before = (sp.block_diag(series * (steps // count)) for series in (E.now, E.before))
    return E, (now - sp.eye(size * steps, k=-size) @ before).tocsc()


@given(st.integers(1, 12), st.integers(1, 40), st.booleans(), st.booleans())
def test_step_product_and_direct_solve_match_scipy(size, steps, varies, forward):
    rng = np.random.default_rng(size * steps)
    E, whole = random_steps(rng, size, steps, varies)
    whole = whole if forward else whole.T.tocsc()
    x = rng.standard_normal((steps, size))
    operator = BatchedSteps(E if forward else E.transposed(), np.float64)
    cycle = Multigrid(E, Hierarchy([]), np.dtype(float)).begin(forward)
    given, product, solved, carry = pack(x), pack(x), pack(x), operator.new_carry()
    for chunk in in_time_order(len(given), forward):
        operator.apply(chunk, carry, given[chunk], product[chunk])
        cycle(chunk, given[chunk], solved[chunk])
    np.testing.assert_allclose(unpack(product, steps).ravel(), whole @ x.ravel(), atol=1e-12)
    np.testing.assert_allclose(unpack(solved, steps).ravel(), spsolve(whole, x.ravel()), atol=1e-11)


@given(st.integers(1, 5), st.integers(0, 20), st.integers(0, 20), st.integers(1, 20), st.booleans())
def test_move_steps(dofs, source_step, target_step, count, add):
    rng = np.random.default_rng(count)
    source, target, weights = rng.random((40, dofs)), rng.random((40, dofs)), rng.random(count)
    packed = pack(target)[None]
    vectors.move_steps(pack(source)[None], source_step, packed, target_step, weights, add)
    taken = slice(target_step, target_step + count)
    target[taken] = add * target[taken] + weights[:, None] * source[source_step:][:count]
    np.testing.assert_allclose(unpack(packed[0], 40), target)


@pytest.mark.parametrize("accuracy", [0.2, 1e-4, 1e-12])
def test_chebyshev_reaches_its_accuracy(accuracy):
    line = sp.diags([1.0, 4, 1], [-1, 0, 1], (12, 12))
    mass = sp.kron(line, line, "csr")
    x = np.random.default_rng(0).standard_normal((144, 16))
    solved = np.zeros_like(x)
    Chebyshev(mass, np.dtype(float), accuracy).apply(mass @ x, solved)
    assert np.linalg.norm(solved - x) <= accuracy * np.linalg.norm(x)


def test_amg_set_up_is_repeatable_and_leaves_the_generator_alone():
    line = sp.diags([-1.0, 2.1, -1], [-1, 0, 1], (9, 9))
    matrix = sp.kron(sp.kron(line, abs(line)), abs(line), "csr")
    np.random.seed(1)
    first = algebraic_prolongations(matrix)[0]
    drawn = np.random.random()
    assert (algebraic_prolongations(matrix)[0] != first).nnz == 0
    np.random.seed(1)
    assert np.random.random() == drawn


@pytest.mark.mpi
def test_ranks_compile_into_one_empty_cache_for_a_processor_without_avx(tmp_path):
    source = """
        import logging
        import numpy as np, scipy.sparse as sp
        from spacetime.kernels.lanes import pack
        from spacetime.backends.native.smoothers import PointSmoother
        from spacetime.kernels.steps import StepMatrices
        logging.basicConfig(level=logging.INFO)
        one = sp.identity(1, format="csr")
        smoother = PointSmoother(StepMatrices([one], [one]), np.dtype("f4"))
        b, x, r = (pack(np.ones((16, 1)), "f4")[0] for _ in range(3))
        smoother.start(0, np.zeros((3, 1), "f4"), b, x, r)
        assert x[0].tolist() == list(range(1, 17))
    """
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_CPU_NAME": "generic"}
    cold, warm = script(source, 2, env=env), script(source, env=env)
    assert (cold.returncode, warm.returncode) == (0, 0), cold.stderr + warm.stderr
    assert "compiling" in cold.stderr and "compiling" not in warm.stderr


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    done = script(
        """
        import numpy as np
        from spacetime.kernels.vectors import dot
        print(dot(np.ones(16), np.ones(16)))
        """,
        env={"NUMBA_CACHE_DIR": str(tmp_path / "file")},
    )
    assert done.stdout.strip() == "16.0", done.stderr
