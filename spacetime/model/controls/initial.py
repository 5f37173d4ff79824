"""A change of the initial state at the nodes of some cells."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from spacetime.mesh.selection import select_cells
from spacetime.model.control import Control, Request


def build(request: Request) -> Control:
    """The control of one table. Its cost has no sum over time."""
    control = request.on_cells(select_cells(request.setting.mesh, request.table.region))
    return replace(
        control,
        times=np.zeros(1),
        weights=np.ones(1),
        is_static=True,
        sparsity=np.array([request.table.sparsity]) if request.table.sparsity else None,
        make_coupling=None,
        into_initial=sp.identity(request.equation.size, format="csr")[:, control.dofs],
        region_mass=None,
    )
