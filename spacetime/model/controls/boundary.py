"""A flux or a traction at the nodes of some facets."""

from spacetime.errors import InputError
from spacetime.mesh.selection import select_facets
from spacetime.model.control import Control, Request


def build(request: Request) -> Control:
    """The control of one table."""
    mesh = request.setting.mesh
    assert request.table.on is not None
    chosen = select_facets(mesh, request.table.on)
    on_walls = chosen & request.setting.conditions.is_dirichlet
    request.require_effect(bool((chosen & ~on_walls).any()), "on")
    if on_walls.any() and request.equation.weak_values:
        raise InputError(
            f"{request.key}.on: includes facets with Dirichlet values, through which no flux can "
            'be given; leave them out, or use kind = "dirichlet"'
        )
    return request.unforced(request.on_facets(mesh.selectable[chosen]))
