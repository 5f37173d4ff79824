"""The Helmholtz equation -∇ · diffusion ∇y - wavenumber² y = f, for a complex amplitude y.

Its real and imaginary parts are the two components. An absorbing boundary has ∂y/∂n = -i k y.
"""

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array
from spacetime.fem.assembly import facet_mass_matrix, mass_matrix
from spacetime.fem.space import continuous_space
from spacetime.model.data import StateSpace
from spacetime.model.equation import Equation, Setting
from spacetime.model.equations import diffusion


def build(setting: Setting) -> Equation:
    """The equation on a mesh."""
    space = continuous_space(setting.mesh, setting.materials.order)
    state = StateSpace(space, components=2)
    materials = setting.materials

    def wavenumber(points: Array, cells: Array) -> Array:
        return materials["wavenumber"].sample(points, cells, 0.0)

    def admittance(points: Array, cells: Array) -> Array:
        """The flux over the amplitude, in a wave that leaves."""
        return wavenumber(points, cells) * np.sqrt(materials["diffusion"].size(points, cells, 0.0))

    laplacian = diffusion.diffusion_operator(setting, state)(0.0)
    real = laplacian - mass_matrix(space, lambda points, cells: wavenumber(points, cells) ** 2)
    imaginary = sp.csr_matrix(real.shape)
    for entry, facets in setting.conditions.natural:
        if entry.absorbing:
            imaginary += facet_mass_matrix(space, facets, admittance)
    stiffness = sp.bmat([[real, -imaginary], [imaginary, real]], "csr")
    return diffusion.steady_system(
        setting, state, stiffness, laplacian, symmetric=not imaginary.nnz, suits_multigrid=False
    )
