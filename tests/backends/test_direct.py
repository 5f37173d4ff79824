import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from skfem.models.poisson import laplace, mass

from spacetime.backends.native.direct import (
    DirectCycle,
    Factorization,
)
from spacetime.backends.native.fill import likely_fill, likely_seconds
from spacetime.kernels.lanes import pack
from spacetime.kernels.steps import StepMatrices, in_time_order


def scalar(shift, mesh=None):
    mesh = mesh or skfem.MeshQuad().refined(4)
    basis = skfem.Basis(mesh, mesh.elem(), intorder=2)
    return laplace.assemble(basis) + shift * mass.assemble(basis)


def flow(wind, pin=1.0, refinements=3):
    velocity = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP2())
    pressure = velocity.with_element(skfem.ElementTriP1())
    free = velocity.complement_dofs(velocity.get_dofs())

    def derivative(axis, test):
        return skfem.BilinearForm(lambda u, v, _: u.grad[axis] * v).assemble(velocity, test)

    A = (laplace.assemble(velocity) + wind * derivative(0, velocity))[free][:, free]
    B = sp.hstack([derivative(axis, pressure)[:, free] for axis in (0, 1)])
    corner = sp.csr_matrix(([-pin], ([0], [0])), (pressure.N, pressure.N))
    return sp.bmat([[sp.block_diag([A, A]), B.T], [B, corner]], "csr")


MATRICES = {
    "definite": lambda: scalar(1),
    "indefinite": lambda: scalar(-700),
    "transport": lambda: sp.tril(scalar(1), format="csr"),
    "stokes": lambda: flow(0),
    "oseen": lambda: flow(1000),
    "no diagonal": lambda: scalar(100)[np.roll(np.arange(289), 100)],
    "one entry": lambda: sp.csr_matrix([[3.0]]),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("transposed", [False, True])
def test_solves_are_accurate_in_any_units(name, transposed):
    matrix = MATRICES[name]()
    size = matrix.shape[0]
    rng = np.random.default_rng(0)
    is_late = np.arange(size) > 0.85 * size
    rows = np.where(is_late, 1e-12, 1e7)
    columns = np.where(is_late, 1e3, 1e-5)
    factors = Factorization(sp.diags(rows) @ matrix @ sp.diags(columns))
    if transposed:
        matrix = matrix.T
        rows, columns = columns, rows
    for shape in (size,), (size, 1), (size, 7), (size, 18):
        x = rng.standard_normal(shape)
        solved = factors.solve(sp.diags(rows) @ (matrix @ x), transposed)
        np.testing.assert_allclose(sp.diags(columns) @ solved, x, atol=1e-8)


@pytest.mark.parametrize(
    "make",
    [
        lambda: scalar(0),
        lambda: 1e-12 * scalar(0),
        lambda: flow(10, pin=0),
        lambda: sp.csr_matrix((3, 3)),
        lambda: sp.csr_matrix(np.ones((2, 2))),
        lambda: np.nan * scalar(1),
    ],
)
def test_singular_matrices_are_refused(make):
    with pytest.raises(np.linalg.LinAlgError):
        Factorization(make())


@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize(
    ("lanes", "steps", "nows", "befores"),
    [(1, 1, 1, 1), (16, 19, 1, 1), (16, 19, 19, 1), (16, 19, 1, 19), (16, 19, 19, 19)],
)
def test_time_stepping_matches_a_dense_solve(forward, lanes, steps, nows, befores):
    rng = np.random.default_rng(0)
    base = sp.random(9, 9, 0.3, "csr", random_state=rng)
    distinct = [base + k * sp.identity(9) for k in (3, 4)] + [base.T.tocsr() + 5 * sp.identity(9)]
    now = [distinct[k % 3] for k in range(nows)]
    before = [sp.random(9, 9, 0.3, "csr", random_state=rng) for _ in range(befores)]
    whole = sp.block_diag(now * (steps // nows)).toarray()
    whole -= np.eye(9 * steps, k=-9) @ sp.block_diag(before * (steps // befores))
    b = rng.standard_normal((steps, 9))
    expected = np.linalg.solve(whole if forward else whole.T, b.ravel()).reshape(b.shape)
    cycle = DirectCycle(StepMatrices(now, before))
    solve = cycle.begin(forward, steps)
    given = pack(b, lanes=lanes)
    x = np.full_like(given, np.nan)
    for chunk in in_time_order(len(x), forward):
        solve(chunk, given[chunk], x[chunk])
    np.testing.assert_allclose(x, pack(expected, lanes=lanes), atol=1e-13)
    assert len(cycle.factors) == min(nows, 3)


@pytest.mark.parametrize(
    ("make", "dimension"),
    [
        (lambda: scalar(1, skfem.MeshLine().refined(8)), 1),
        (lambda: scalar(1, skfem.MeshTri().refined(6)), 2),
        (lambda: flow(0, refinements=4), 2),
        (lambda: scalar(1, skfem.MeshHex().refined(3)), 3),
    ],
)
def test_the_fill_is_foreseen(make, dimension):
    matrix = make()
    rows = matrix.shape[0]
    entries = likely_fill(rows, matrix.nnz, dimension)
    assert 0.5 < entries / Factorization(matrix).entries < 2
    assert 0 < likely_seconds(rows, entries) < likely_seconds(4 * rows, 4 * entries)
