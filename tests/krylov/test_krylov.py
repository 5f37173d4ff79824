import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import distance

from spacetime.backends.native.cholesky import IncompleteCholesky
from spacetime.krylov.base import LinearSystem, Workspace
from spacetime.krylov.chebyshev import Chebyshev
from spacetime.krylov.gmres import gmres
from spacetime.krylov.minres import minres
from spacetime.krylov.polynomial import InversePolynomial
from spacetime.krylov.qmr import Renewal, symmetric_qmr
from spacetime.parallel.communicator import Communicator

RNG = np.random.default_rng(0)
AXES = np.linalg.qr(RNG.standard_normal((96, 96)))[0]
SPECTRUM = np.geomspace(1, 100, 96) * (-1) ** np.arange(96)
A = AXES * SPECTRUM @ AXES.T
B = RNG.standard_normal(96)
SPREAD = RNG.uniform(0.2, 1, 96)


def system(precondition):
    return LinearSystem(
        lambda x, out: np.matmul(A, x, out=out),
        lambda r, z: np.copyto(z, precondition(r)),
        Communicator.alone(),
    )


def error_after(iterations, precondition, window):
    x = np.zeros(96)
    r = B.copy()
    steps = symmetric_qmr(
        system(precondition), r, precondition(r), x, 1.0, window, Workspace(), lambda *_: None
    )
    estimates = list(itertools.islice(steps, iterations))
    assert estimates == sorted(estimates, reverse=True)
    return distance(x, np.linalg.solve(A, B))


@pytest.mark.parametrize("window", [0, 3])
def test_indefinite_preconditioner(window):
    assert error_after(35, (AXES * (SPREAD / SPECTRUM) @ AXES.T).__matmul__, window) < 1e-9


def test_stored_directions_survive_a_preconditioner_that_changes():
    def error(window):
        rng = np.random.default_rng(1)

        def noisy(r):
            return AXES @ (rng.uniform(0.8, 1.2, 96) * SPREAD / SPECTRUM * (r @ AXES))

        return error_after(40, noisy, window)

    assert error(40) < 1e-8 < error(0)


def test_minres():
    x = B.copy()
    definite = AXES * (SPREAD / abs(SPECTRUM)) @ AXES.T
    applications, converged = minres(system(definite.__matmul__), x, x, 1e-11, 200, Workspace())
    assert converged and applications < 80
    assert distance(x, np.linalg.solve(A, B)) < 1e-9


def test_minres_admits_failure():
    def run(precondition, b, limit):
        return minres(system(precondition), b, np.zeros(96), 1e-11, limit, Workspace())

    assert run(np.copy, B, 3) == (4, False)
    assert run(np.copy, 0 * B, 3) == (1, True)
    assert not run(np.copy, np.nan * B, 3)[1]
    assert not run(np.negative, B, 200)[1]
    assert not run(lambda r: np.where(np.arange(96) < 20, -r, r), B, 200)[1]


@pytest.mark.parametrize("lanes", [1, 16])
@pytest.mark.parametrize("accuracy", [0.2, 1e-4, 1e-12])
def test_chebyshev_reaches_its_accuracy(accuracy, lanes):
    line = sp.diags([1.0, 4, 1], [-1, 0, 1], (12, 12))
    mass = sp.kron(line, line, "csr")
    x = np.random.default_rng(0).standard_normal((144, lanes))
    solved = np.zeros_like(x)
    Chebyshev(mass, np.dtype(float), accuracy).apply(mass @ x, solved)
    assert np.linalg.norm(solved - x) <= accuracy * np.linalg.norm(x)


def test_incomplete_factors_are_exact_without_fill_and_tell_their_error():
    line = sp.diags([1.0, 4, 1], [-1, 0, 1], (12, 12))
    grid = 1e-15 * sp.kron(line, line, "csr")
    x = np.random.default_rng(0).standard_normal((144, 16))
    solved = np.zeros_like(x)
    IncompleteCholesky(grid, np.dtype(float)).apply(grid @ x, solved)
    assert solved == pytest.approx(x)
    order = np.random.default_rng(0).permutation(144)
    shuffled = grid[order][:, order]
    factors = IncompleteCholesky(shuffled, np.dtype(float))
    inverse = np.eye(144).reshape(144, 9, 16).swapaxes(0, 1).copy()
    for chunk in inverse:
        factors.apply(chunk, chunk)
    inverse = np.hstack(inverse)
    assert distance(inverse, inverse.T) < 1e-14
    error = np.abs(1 - np.linalg.eigvals(inverse @ shuffled)).max()
    assert 0.01 < 0.7 * error < factors.error <= error
    assert IncompleteCholesky(line - 3 * sp.identity(12), np.dtype(float)).error == np.inf


def test_gmres_restarts_and_admits_failure():
    matrix = 3 * np.eye(96) + AXES
    x, _, converged = gmres(matrix.__matmul__, np.copy, np.dot, B, 1e-11, 100, restart=5)
    assert converged and distance(x, np.linalg.solve(matrix, B)) < 1e-10
    assert not gmres(matrix.__matmul__, np.copy, np.dot, B, 1e-11, 3)[2]


def test_the_inverse_polynomial_inverts_and_transposes():
    rng = np.random.default_rng(0)
    A = np.identity(60) + 0.06 * rng.standard_normal((60, 60))
    polynomial = InversePolynomial(A.dot, np.dot, rng.standard_normal(60), 1e-4, 40)
    P, Pt = (np.array([polynomial.times(M.dot, e) for e in np.identity(60)]).T for M in (A, A.T))
    assert polynomial.terms < 20 and np.abs(P - np.linalg.inv(A)).max() < 1e-3
    np.testing.assert_allclose(Pt, P.T, atol=1e-12)


def test_a_renewed_residual_forgets_the_errors_before_it():
    precondition = (AXES * (SPREAD / SPECTRUM) @ AXES.T).__matmul__

    def error(gain):
        x = np.zeros(96)
        r = B + 1e-6 * np.roll(B, 1)
        renewal = Renewal(gain, lambda out: np.subtract(B, A @ x, out=out))
        arguments = r, precondition(r), x, 1.0, 0, Workspace(), lambda *_: None, renewal
        list(itertools.islice(symmetric_qmr(system(precondition), *arguments), 40))
        return distance(x, np.linalg.solve(A, B))

    assert error(1e-3) < 1e-9 and error(0) > 1e-7
