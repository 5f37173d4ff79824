"""The heat equation with continuous Q1 or P1 elements."""

from collections.abc import Callable, Sequence
from functools import lru_cache

from spacetime.arrays import Matrix
from spacetime.case.schema import Boundary, Case
from spacetime.discretization.boundary import Conditions
from spacetime.discretization.data import coefficient, depend_on_time, sample_times, value_range
from spacetime.discretization.equation import Coarsening, Equation, solver_order, submatrix
from spacetime.errors import InputError
from spacetime.fem.assembly import mass_matrix, stiffness_matrix
from spacetime.fem.space import Space, linear_space
from spacetime.mesh.mesh import Mesh


def diffusion_operator(
    case: Case, space: Space, conditions: Conditions
) -> Callable[[float], Matrix]:
    """Diffusion, reaction and Robin terms of a continuous scalar space, as a function of time."""

    def assemble(t: float) -> Matrix:
        diffusion = coefficient(case.problem.diffusion, t, "positive")
        matrix = stiffness_matrix(space, diffusion, coefficient(case.problem.reaction, t))
        robin = conditions.robin_matrix(t)
        return matrix + robin if robin.nnz else matrix

    return assemble


def once_if_constant(
    assemble: Callable[[float], Matrix], varies: bool
) -> Callable[[float], Matrix]:
    remembered = lru_cache(maxsize=2)(assemble)
    return remembered if varies else lambda t: remembered(0.0)


def time_mean(stiffness: Callable[[float], Matrix], case: Case, varies: bool) -> Matrix:
    first, *others = (stiffness(t) for t in sample_times(case, varies))
    return sum(others, first) / (1 + len(others)) if others else first


def heat_equation(case: Case, mesh: Mesh, boundary: Sequence[Boundary]) -> Equation:
    space = linear_space(mesh)
    conditions = Conditions(space, boundary)
    varies = depend_on_time(case, boundary)
    times = sample_times(case, varies)
    mass = mass_matrix(space)
    stiffness = once_if_constant(diffusion_operator(case, space, conditions), varies)
    fixed, fixed_values = conditions.fixed()
    free = solver_order(mass, fixed, space)
    if not len(free):
        raise InputError("mesh: every node has a Dirichlet value; use more cells")
    growth = max(0.0, -value_range(case.problem.reaction, mesh, times).lowest)
    laplacian = time_mean(stiffness, case, varies)
    return Equation(
        space=space,
        components=1,
        mass=mass,
        stiffness=stiffness,
        free=free,
        fixed=fixed,
        fixed_values=fixed_values,
        loads=conditions.neumann_loads(),
        coarsening=Coarsening(submatrix(laplacian + growth * mass if growth else laplacian, free)),
        varies=varies,
        diffusion=value_range(case.problem.diffusion, mesh, times).mean,
        growth=growth,
    )
