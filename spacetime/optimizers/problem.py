"""The interface between an equality-constrained problem and the optimizers."""

from abc import ABC, abstractmethod
from typing import Any

from spacetime.arrays import Array


class NoHessian(NotImplementedError):
    """A linearization that offers no second derivatives was asked for them."""


class Linearization(ABC):
    """The derivatives at one point (y, u). No method may change its arguments."""

    @abstractmethod
    def jacobian(self, dy: Array, du: Array) -> Array:
        """c_y dy + c_u du."""

    @abstractmethod
    def adjoint(self, p: Array) -> tuple[Array, Array]:
        """c_yᵀ p and c_uᵀ p."""

    @abstractmethod
    def approximate_solve(self, b: Array, transposed: bool) -> Array:
        """A fixed linear approximation of c_y⁻¹ b, such as a V-cycle, or its exact transpose."""

    def hessian(self, p: Array, dy: Array, du: Array) -> tuple[Array, Array]:
        """The second derivative of f + p · c, times (dy, du).

        Without it, the optimizers that need it take differences of the first derivatives.
        """
        raise NoHessian


class ConstrainedProblem(ABC):
    """Minimise f(y, u) subject to c(y, u) = 0, where c has the shape of y and c_y is invertible.

    Arrays are a rank's own part, of any shape, and every entry lives on one rank only. Methods
    are collective over ``comm``; None is a single process. Derivatives are plain partial ones.
    """

    comm: Any = None
    #: The least curvature of f in the control, relative to the control's inner product.
    control_curvature: float = 1.0

    @abstractmethod
    def start(self) -> tuple[Array, Array]:
        """The first state and control."""

    @abstractmethod
    def objective(self, y: Array, u: Array) -> float:
        """f, the same on every rank."""

    @abstractmethod
    def gradient(self, y: Array, u: Array) -> tuple[Array, Array]:
        """f_y and f_u."""

    @abstractmethod
    def constraint(self, y: Array, u: Array) -> Array:
        """c, with the shape of y."""

    @abstractmethod
    def linearize(self, y: Array, u: Array) -> Linearization:
        """The derivatives at (y, u)."""

    def state_mass(self, y: Array) -> Array:
        """The matrix of the state's inner product, times y. The identity unless overridden."""
        return y

    def control_mass(self, u: Array) -> Array:
        """The matrix of the control's inner product, times u. The identity unless overridden."""
        return u

    def inverse_state_mass(self, g: Array) -> Array:
        """The inverse of ``state_mass``, times g. Override the two together."""
        return g

    def inverse_control_mass(self, g: Array) -> Array:
        """The inverse of ``control_mass``, times g. Override the two together."""
        return g
