"""A case's expressions as coefficients and as nodal data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.case.expression import Expression
from spacetime.case.schema import Boundary, Case
from spacetime.discretization.equation import NodalData
from spacetime.errors import InputError
from spacetime.fem.assembly import Coefficient
from spacetime.fem.quadrature import cell_blocks
from spacetime.mesh.mesh import Mesh


def with_components(parts: Sequence[Expression], count: int) -> Sequence[Expression]:
    """Exactly ``count`` expressions. A plain zero stands for the zero vector."""
    if len(parts) == 1 and parts[0].is_zero:
        return [parts[0]] * count
    if len(parts) != count:
        wanted = "one value" if count == 1 else f"a list of {count} components"
        raise InputError(f"{parts[0].key.removesuffix('[1]')}: needs {wanted}, not {len(parts)}")
    return parts


def nodal(parts: Sequence[Expression], points: Array, components: int) -> NodalData | None:
    """Values at the points, one component after another, or None if they are all zero."""
    parts = with_components(parts, components)
    if all(part.is_zero for part in parts):
        return None
    return lambda times: np.concatenate([part.at_times(points, times) for part in parts])


def coefficient(expression: Expression, t: float, sign: str = "") -> Coefficient:
    """``sign`` is "positive", "non-negative" or empty."""

    def values(points: Array) -> Array:
        sampled = expression(points, t)
        lowest = sampled.min(initial=np.inf)
        if sign and (lowest < 0 or (lowest == 0 and sign == "positive")):
            when = f" at t = {t:.6g}" if "t" in expression.variables else ""
            raise InputError(f"{expression.key}: must be {sign}, but reaches {lowest:.6g}{when}")
        return sampled

    return values if expression.variables - {"t"} else float(values(np.zeros(0)))


def depend_on_time(case: Case, boundary: Sequence[Boundary]) -> bool:
    problem = case.problem
    coefficients = [problem.diffusion, problem.reaction, *(problem.wind or ())]
    coefficients += [entry.robin for entry in boundary if entry.robin]
    return case.time is not None and any("t" in c.variables for c in coefficients)


def sample_times(case: Case, varies: bool) -> Array:
    """A few of the step times, which stand for all when the preconditioner is set up."""
    if case.time is None:
        return np.zeros(1)
    steps = np.linspace(1, case.steps, 7 if varies else 1).round()
    return np.unique(steps) * case.time.end / case.steps


@dataclass(frozen=True)
class Range:
    lowest: float
    mean: float


def value_range(expression: Expression, mesh: Mesh, times: Array) -> Range:
    if not expression.variables:
        return Range(float(expression.root.value), float(expression.root.value))
    samples = [expression.at_times(b.points, times).ravel() for b in cell_blocks(mesh, 2)]
    return Range(min(map(np.min, samples)), float(np.concatenate(samples).mean()))
