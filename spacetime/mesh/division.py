"""Dividing a mesh among the ranks of a slab."""

from dataclasses import replace

import numpy as np

from spacetime.arrays import Array
from spacetime.errors import InputError
from spacetime.mesh.mesh import Division, Mesh
from spacetime.parallel.communicator import Communicator


def _bisect(centres: Array, cells: Array, ranks: range, owners: Array) -> None:
    """Fill in ``owners[cells]``, cutting the cells across their longest extent."""
    if len(ranks) == 1:
        owners[cells] = ranks[0]
        return
    along = centres[cells, np.ptp(centres[cells], axis=0).argmax()]
    cells = cells[np.argsort(along, kind="stable")]
    half = len(ranks) // 2
    cut = len(cells) * half // len(ranks)
    _bisect(centres, cells[:cut], ranks[:half], owners)
    _bisect(centres, cells[cut:], ranks[half:], owners)


def divided(mesh: Mesh, comm: Communicator) -> Mesh:
    """Return the mesh with its cells given to the ranks by recursive coordinate bisection.

    Every rank keeps the whole mesh, and assembles its own cells and those that touch them.
    """
    if len(mesh.cells) < 2 * comm.size:
        raise InputError(
            f"solver.space_ranks: {len(mesh.cells)} cells are too few for {comm.size} ranks"
        )
    owners = np.empty(len(mesh.cells), np.int32)
    centres = sum(mesh.points[corner] for corner in mesh.cells.T)
    _bisect(np.asarray(centres), np.arange(len(owners)), range(comm.size), owners)
    is_touched = np.zeros(len(mesh.points), bool)
    is_touched[mesh.cells[owners == comm.rank]] = True
    return replace(mesh, division=Division(comm, owners, np.any(is_touched[mesh.cells], axis=1)))
