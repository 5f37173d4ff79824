"""A source or a body force at the nodes of some cells."""

import numpy as np

from spacetime.mesh.selection import select_cells
from spacetime.model.control import Control, Request


def build(request: Request) -> Control:
    """The control of one table."""
    control = request.on_cells(select_cells(request.setting.mesh, request.table.region))
    assert control.dofs is not None
    request.require_effect(not np.isin(control.dofs, request.equation.fixed).all(), "region")
    return request.unforced(control)
