"""The total variation ½ ∫ √(∇d · ∇d + smoothing) of a nodal design d, and its derivatives."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix
from spacetime.fem.sampling import sample_cells, sample_facets
from spacetime.fem.space import Space
from spacetime.mesh.mesh import Facets

_SMOOTHING = 1e-4  # the default, over the squared extent of the domain


@dataclass(frozen=True, eq=False)
class TotalVariation:
    """A *flux* is ``[derivative, point]``, and stands for ∇d / √(∇d · ∇d + smoothing)."""

    derivatives: Matrix  # from the design to each of its derivatives at all points
    weights: Array
    smoothing: float
    extent: float

    def _slopes(self, design: Array) -> tuple[Array, Array]:
        slopes = (self.derivatives @ design).reshape(-1, len(self.weights))
        return slopes, np.sqrt(np.sum(slopes**2, axis=0) + self.smoothing)

    def value(self, design: Array) -> float:
        """The integral."""
        return float(self.weights @ self._slopes(design)[1]) / 2

    def flux(self, design: Array) -> Array:
        """The exact flux of a design."""
        slopes, lengths = self._slopes(design)
        return slopes / lengths

    def gradient(self, design: Array) -> Array:
        """The first derivative."""
        return self.derivatives.T @ (self.weights * self.flux(design)).ravel() / 2

    def hessian(self, design: Array, flux: Array | None) -> Matrix:
        """The primal-dual second derivative of Chan, Golub and Mulet (1999).

        It is exact for the design's own flux. Without one it is that of lagged diffusivity.
        """
        slopes, lengths = self._slopes(design)
        bent = (0 * slopes if flux is None else flux)[:, None] * (slopes / lengths)
        tensor = np.eye(len(slopes))[..., None] - (bent + bent.swapaxes(0, 1)) / 2
        tensor *= self.weights / lengths / 2
        middle = sp.bmat([[sp.diags(entry) for entry in row] for row in tensor], "csr")
        return (self.derivatives.T @ middle @ self.derivatives).tocsr()

    def next_flux(self, design: Array, step: Array, flux: Array | None) -> Array:
        """Newton's flux after a step from a design, moved into the unit ball."""
        slopes, lengths = self._slopes(design)
        change = self._slopes(step)[0]
        moved = (slopes + change) / lengths
        if flux is not None:
            moved -= flux * np.sum(slopes * change, axis=0) / lengths**2
        return moved / np.maximum(np.linalg.norm(moved, axis=0), 1)


def total_variation(
    space: Space, nodes: Array, components: int, facets: Facets | None, smoothing: float | None
) -> TotalVariation:
    """That of a design on the cells of a space, or along some facets."""
    order = 1 if space.mesh.shape.is_simplex else 2
    if facets is None:
        rule = sample_cells(space, order, gradients=True)
        parts = [basis.matrix for basis in rule.gradient]
    else:
        rule = sample_facets(space, facets, order, gradients=True)
        assert rule.normals is not None and rule.normal_slope is not None
        parts = [
            basis.matrix - sp.diags(rule.normals[..., axis].ravel()) @ rule.normal_slope.matrix
            for axis, basis in enumerate(rule.gradient)
        ]
    derivatives = sp.block_diag([sp.vstack(parts, "csr")[:, nodes]] * components, "csr")
    extent = float(np.ptp(space.mesh.points, axis=0).max())
    smoothing = smoothing or _SMOOTHING / extent**2
    return TotalVariation(derivatives, rule.weights.ravel(), smoothing, extent)
