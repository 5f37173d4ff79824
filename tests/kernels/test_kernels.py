import numpy as np
import pytest
import scipy.sparse as sp
from helpers import script
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

from spacetime.backends.native.hierarchy import Hierarchy
from spacetime.backends.native.multigrid import Multigrid
from spacetime.kernels import vectors
from spacetime.kernels.lanes import clear_padding, in_lanes, lane_steps, pack, step_view, unpack
from spacetime.kernels.matrices import BatchedMatrix, BatchedSeries, BatchedSteps
from spacetime.kernels.modal import prolong, restrict
from spacetime.kernels.steps import StepMatrices, in_time_order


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
    given, product, solved = (pack(x) for _ in range(3))
    carry = operator.new_carry()
    for chunk in in_time_order(len(given), forward):
        operator.apply(chunk, carry, given[chunk], product[chunk])
        cycle(chunk, given[chunk], solved[chunk])
    np.testing.assert_allclose(unpack(product, steps).ravel(), whole @ x.ravel(), atol=1e-12)
    np.testing.assert_allclose(unpack(solved, steps).ravel(), spsolve(whole, x.ravel()), atol=1e-11)


@given(st.integers(1, 5), st.integers(0, 20), st.integers(0, 20), st.integers(1, 20), st.booleans())
def test_move_steps(dofs, source_step, target_step, count, add):
    rng = np.random.default_rng(count)
    source, target = rng.random((2, 40, dofs))
    weights = rng.random(count)
    packed = pack(target)[None]
    vectors.move_steps(pack(source)[None], source_step, packed, target_step, weights, add)
    taken = slice(target_step, target_step + count)
    target[taken] = add * target[taken] + weights[:, None] * source[source_step:][:count]
    np.testing.assert_allclose(unpack(packed[0], 40), target)


@pytest.mark.parametrize(("lanes", "steps"), [(1, 1), (16, 1), (16, 21)])
def test_vector_operations_match_numpy(lanes, steps):
    rng = np.random.default_rng(0)
    x, y, z = rng.standard_normal((3, steps, 301))
    weights = rng.random(301)
    X, Y, Z = (pack(values, lanes=lanes) for values in (x, y, z))
    assert vectors.dot(X, Y, weights) == pytest.approx((x * y * weights).sum())
    assert vectors.dot(np.stack([X, Y]), np.stack([Y, Z])) == pytest.approx((y * (x + z)).sum())
    vectors.combine(np.full(lanes, 2.0), X, 3.0, Y, Y)
    vectors.combine_three((1.0, -1.0, 0.5), X, Y, Z, Z)
    vectors.advance(2.0, Z, 1.0, X, 0.5, Y)
    vectors.difference(2.0, Y, X, Y)
    np.testing.assert_allclose(unpack(Y, steps), x + z, atol=1e-13)
    vectors.scale_rows(weights, X[0], Y[0])
    vectors.scatter_rows(Y[0], np.arange(301)[::-1].copy(), 2.0, Z[0])
    np.testing.assert_allclose(step_view(Z, 0), 2 * (weights * x[0])[::-1])


def test_one_lane_has_no_padding_and_moves_into_a_wide_chunk():
    narrow = pack(np.array([[1.0, 2.0, 3.0]]), lanes=1)
    clear_padding(narrow, 1)
    wide = pack(np.ones((5, 3)))
    vectors.move_steps(narrow[None], 0, wide[None], 4, np.array([2.0]), True)
    vectors.move_steps(wide[None], 4, narrow[None], 0, np.array([1.0]), True)
    assert narrow.tolist() == [[[4.0], [7.0], [10.0]]]
    assert in_lanes(np.array([7.0]), float, 1).tolist() == [[7.0]]
    assert lane_steps(range(3, 4), 1).tolist() == [[3]]


@pytest.mark.parametrize(("lanes", "steps", "count"), [(1, 1, 1), (16, 20, 1), (16, 20, 20)])
def test_rectangular_series_matches_scipy(lanes, steps, count):
    rng = np.random.default_rng(0)
    matrices = [sp.random(90, 70, 0.1, "csr", random_state=rng) for _ in range(count)]
    x = rng.standard_normal((steps, 70))
    base = rng.standard_normal((steps, 90))
    scales = rng.random(steps)
    series = BatchedSeries(matrices, np.float64)
    given = pack(x, lanes=lanes)
    out = pack(base, lanes=lanes)
    for chunk, scale in enumerate(in_lanes(scales, float, lanes)):
        series.apply(chunk, given[chunk], out[chunk], scale, base=out[chunk])
    expected = [base[k] + scales[k] * (matrices[k % count] @ x[k]) for k in range(steps)]
    np.testing.assert_allclose(unpack(out, steps), expected, atol=1e-13)
    product = BatchedMatrix(matrices[0], np.float64) @ given[0]
    np.testing.assert_allclose(product, matrices[0] @ given[0], atol=1e-13)


@pytest.mark.mpi
@pytest.mark.slow
def test_ranks_compile_into_one_empty_cache_for_a_processor_without_avx(tmp_path):
    source = """
        import logging
        import numpy as np, scipy.sparse as sp
        from spacetime.kernels.lanes import pack
        from spacetime.kernels.matrices import BatchedSteps
        from spacetime.kernels.steps import StepMatrices
        logging.basicConfig(level=logging.INFO)
        one = sp.identity(1, format="csr")
        operator = BatchedSteps(StepMatrices([one], [one]), "f4")
        x, out = (pack(np.arange(1, 17)[:, None] ** 2, "f4")[0] for _ in range(2))
        operator.apply(0, operator.new_carry(), x, out)
        assert out[0].tolist() == list(range(1, 33, 2))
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


@pytest.mark.parametrize("dofs", [3, 128, 263])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_with_dense_modes(dofs, dtype):
    rng = np.random.default_rng(dofs)
    modes = rng.standard_normal((dofs, 7)).astype(dtype)
    field = pack(rng.standard_normal((40, dofs)), dtype)
    tolerance = 1e3 * np.finfo(dtype).eps
    coefficients = restrict(modes, field)
    np.testing.assert_allclose(coefficients, modes.T @ field, atol=tolerance)
    prolong(modes, coefficients, field)
    np.testing.assert_allclose(field, modes @ coefficients, atol=tolerance)
