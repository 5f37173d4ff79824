import numpy as np
import pytest
import scipy.sparse as sp

from spacetime.backends.interface import Coarsening
from spacetime.kernels.steps import StepMatrices
from spacetime.parallel.layout import Layout

pytestmark = pytest.mark.petsc
SIZE = 120
MASS = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (SIZE, SIZE), "csr")
POINTS = np.tile(np.linspace(2, 3, SIZE // 2), 2)[:, None]
COMPONENT = np.arange(SIZE) // (SIZE // 2)
DOUBLE = np.dtype(float)


@pytest.fixture
def backend():
    from spacetime.backends.petsc.backend import PetscBackend

    coarsening = Coarsening(MASS, points=POINTS, component=COMPONENT)
    made = PetscBackend(coarsening, "-state_pc_type lu")
    yield made
    made.close()


def test_the_same_objects_serve_one_lane_and_sixteen(backend):
    layout = Layout(SIZE)
    steady = StepMatrices([MASS], [0 * MASS], symmetric=True)
    product = backend.product(MASS, DOUBLE, layout, layout)
    stepping = backend.stepping(steady, DOUBLE, layout)
    cycle = backend.state_cycle(steady, DOUBLE, layout)
    chebyshev = backend.mass_solver(MASS, DOUBLE, 1e-12, layout)
    for lanes in 1, 16, 1:
        x = np.random.default_rng(lanes).random((SIZE, lanes))
        b = MASS @ x
        out = np.zeros((4, SIZE, lanes))
        product.apply(x, out[0], np.ones(lanes))
        stepping.apply(0, stepping.new_carry(), x, out[1])
        cycle.begin(True, lanes)(0, b, out[2])
        chebyshev.apply(b, out[3])
        np.testing.assert_allclose(out, [b, b, x, x], atol=1e-10)


def test_coarse_spaces_hold_a_linear_function_in_one_component(backend):
    linear = POINTS[:, 0] * COMPONENT
    spaces = backend.coarse_spaces(MASS, Layout(SIZE))
    assert len(spaces) == 2
    for space in spaces:
        P = space.prolongations[0].toarray()
        assert not (abs(P[COMPONENT == 0]).sum(axis=0) * abs(P[COMPONENT == 1]).sum(axis=0)).any()
        np.testing.assert_allclose(P @ np.linalg.lstsq(P, linear)[0], linear, atol=1e-9)
