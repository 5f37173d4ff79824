"""The two numbers that make the optimality system free of units."""

from dataclasses import dataclass

import numpy as np

from spacetime.arrays import Array
from spacetime.model.control import Control
from spacetime.model.data import at_time
from spacetime.model.model import Model
from spacetime.model.term import FieldTerm, Term


@dataclass(frozen=True)
class Scaling:
    """With these, the observation Q and the gain G are both about the mass matrix where they act.

    For one term and one distributed control, ``weight`` is the term's and s² = β / weight.
    """

    weight: float
    s: float
    tau: float

    @property
    def objective(self) -> float:
        """What the objective is divided by."""
        return self.tau * self.weight

    @property
    def adjoint(self) -> float:
        """The factor from q to the stored adjoint."""
        return self.weight * self.s


def _density(model: Model, diagonal: Array) -> float:
    """The largest ratio of a diagonal to that of the mass matrix, over the free dofs."""
    equation = model.equation
    dofs = equation.own_free[equation.own_free < equation.size - equation.pressure_size]
    ratios = diagonal[dofs] / equation.mass.diagonal()[dofs]
    return equation.layout.max(ratios.max(initial=0))


def _weight(model: Model, term: Term) -> float:
    grid = model.grid
    if isinstance(term, FieldTerm):
        tracking = term.weights.max() / grid.tau
        weight = tracking or term.terminal_weight / (grid.steps * grid.tau)
        return weight * _density(model, term.matrix.diagonal())
    readings = np.bincount(term.sensor) / len(term.sensor)
    diagonal = term.sensors.multiply(term.sensors).T @ readings
    return term.weight / (grid.steps * grid.tau) * _density(model, diagonal)


def _gain(model: Model, control: Control) -> float:
    if control.is_static or not control.beta:
        return 0.0
    if control.region_mass is not None:
        return _density(model, control.region_mass.diagonal()) / control.beta
    if control.coupling is None:
        return 0.0
    N = at_time(control.coupling, control.times[0])
    return _density(model, N.multiply(N) @ (1 / control.mass.diagonal())) / control.beta


def scaling_of(model: Model) -> Scaling:
    """The scaling of a model. Without a control in each step, s makes E about the mass matrix."""
    weight = max((_weight(model, term) for term in model.terms), default=0.0) or 1.0
    gain = max((_gain(model, control) for control in model.controls), default=0.0)
    s = (weight * gain) ** -0.5 if gain else 1 / slowest_rate(model, model.grid.steps)
    return Scaling(float(weight), float(s), model.grid.tau)


def slowest_rate(model: Model, steps: int) -> float:
    """Roughly the least singular value of the state operator on so many steps, over the mass."""
    equation = model.equation
    diffusive = np.pi**2 * equation.scales.diffusion / equation.extent**2
    return equation.scales.capacity * model.grid.rate / steps + diffusive
