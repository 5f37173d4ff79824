import gc

import numpy as np
import psutil
import pytest
import skfem
from helpers import assert_answer, case_path, distance, script, solve
from skfem.models import laplace, mass

import spacetime


def test_public_names():
    assert all(getattr(spacetime, name) for name in spacetime.__all__)
    assert_answer(spacetime.solve(spacetime.load_case(case_path("poisson"))), "poisson", 1e-5)


def test_python_functions_stand_for_expressions():
    report = solve(
        "heat-regions",
        objective__target=lambda t, x, y: t * x * (1 - y),
        objective__region=lambda x: x > 0.25,
        problem__diffusion=lambda: 1.0,
        solver__rtol=1e-9,
    )
    assert_answer(report, "heat-regions")
    with pytest.raises(spacetime.InputError, match="arguments must be named"):
        solve("heat-regions", objective__target=lambda point: point)


def test_fields_in_memory_are_those_of_the_file():
    report = spacetime.solve(
        case_path("stokes"), output="r.h5", overrides={"time.steps": 19}, fields=True
    )
    with spacetime.open_result("r.h5") as stored:
        for name, field in stored.fields.items():
            np.testing.assert_array_equal(report.fields[name].values, field.values)
            np.testing.assert_array_equal(report.fields[name].times, field.times)


BASIS = skfem.Basis(skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 17)] * 2), skfem.ElementQuad1())
M = mass.assemble(BASIS)
K = laplace.assemble(BASIS)
(X, Y) = BASIS.doflocs
EDGE = BASIS.get_dofs().all()
TIGHT = {"rtol": 1e-9}


def test_matrices_of_another_package_with_boundary_control():
    sides = mass.assemble(BASIS.boundary())
    report = spacetime.solve_matrices(
        M,
        K,
        sides[:, EDGE],
        control_mass=sides[EDGE][:, EDGE],
        beta=1e-3,
        time={"end": 1, "steps": 24},
        target=lambda t: t * (1 + X * Y),
        solver=TIGHT,
        output="r.h5",
    )
    assert_answer(report, "heat-boundary")
    with spacetime.open_result("r.h5") as stored:
        assert distance(stored["control"].values[()], report.fields["control"].values) == 0


def test_matrices_with_fixed_dofs_and_bounds():
    target = np.outer(
        np.sin(2 * np.pi * np.arange(1, 21) / 20), np.sin(np.pi * X) * np.sin(np.pi * Y)
    )
    report = spacetime.solve_matrices(
        M,
        K,
        beta=1e-3,
        time={"end": 1, "steps": 20},
        target=target,
        fixed=EDGE,
        lower=-4,
        upper=8,
        solver=TIGHT,
    )
    assert_answer(report, "heat-bounds")


def test_nonsymmetric_matrices_that_change_satisfy_their_equations():
    drift = skfem.BilinearForm(lambda u, v, _: u.grad[0] * v).assemble(BASIS)

    def stiffness(t):
        return 0.05 * K + t * drift

    report = spacetime.solve_matrices(
        M, stiffness, beta=0.01, time={"end": 1, "steps": 5}, target=X, initial=Y, solver=TIGHT
    )
    y = report.fields["state"].values
    u = report.fields["control"].values
    for k in range(5):
        assert (
            distance(5 * M @ (y[k + 1] - y[k]) + stiffness((k + 1) / 5) @ y[k + 1], M @ u[k]) < 1e-6
        )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"stiffness": K[:5, :5]}, r"stiffness: has shape \(5, 5\)"),
        ({"mass": -M}, "mass: must be positive definite"),
        ({"observed_mass": -M}, "observed_mass: must be positive semidefinite"),
        ({"target": np.ones(3)}, r"target: has shape \(3,\)"),
        ({"fixed": [999]}, "fixed: must be distinct dofs"),
        ({"beta": 0}, "beta: may be 0 only if"),
    ],
)
def test_bad_matrices(arguments, cause):
    with pytest.raises(spacetime.InputError, match=cause):
        spacetime.solve_matrices(**{"mass": M, "stiffness": K, "beta": 1} | arguments)


@pytest.mark.slow
def test_a_hundred_solves_do_not_grow_the_process():
    def resident_after(solves):
        for _ in range(solves):
            solve("heat-regions", "r.h5", solver__slabs=2, mesh__cells=[10, 10], time__steps=8)
        gc.collect()
        return psutil.Process().memory_info().rss, len(gc.get_objects()), psutil.Process().num_fds()

    before = resident_after(10)
    after = resident_after(100)
    assert after[0] - before[0] < 8e6 and after[1] - before[1] < 500 and after[2] == before[2]


@pytest.mark.mpi
def test_each_rank_solves_its_own_case_on_its_own_communicator():
    done = script(
        f"""
        from mpi4py import MPI
        import spacetime
        own = {{"objective.beta": 10.0 ** -MPI.COMM_WORLD.rank}}
        report = spacetime.solve("{case_path("poisson")}", MPI.COMM_SELF, overrides=own)
        assert report.ranks == 1 and len(set(MPI.COMM_WORLD.allgather(report.objective))) == 2
        """,
        ranks=2,
    )
    assert done.returncode == 0, done.stderr
