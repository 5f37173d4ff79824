"""PETSc alone: the assembled system, with a multiplicative field split.

The block rows are swapped so that E and its transpose lie on the diagonal, and the preconditioner
sees them with the matching shift. Options under the prefix ``kkt_`` override these.
"""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI  # noqa: F401  (first, so that PETSc joins the same MPI)
from petsc4py import PETSc

from jobs.peers.problem import Finished, Peer

# The fastest of GAMG, ILU and SOR on the blocks, under additive, multiplicative and Schur splits.
_OPTIONS = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 40,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
    "fieldsplit_h_ksp_type": "preonly",
    "fieldsplit_h_pc_type": "sor",
    "fieldsplit_q_ksp_type": "preonly",
    "fieldsplit_q_pc_type": "sor",
}


def solve(peer: Peer) -> None:
    """With y = h + D⁻¹ q and rows combined alike, dropping one block gives the PRESB method."""
    steps, size = peer.b.shape[1:]
    weights = peer.weights[:, 0]
    E = sp.kron(sp.identity(steps), peer.now) - sp.kron(sp.eye(steps, k=-1), peer.before)
    Q = sp.kron(sp.diags(weights), peer.M)
    feedback = sp.diags(np.repeat(1 / weights, size))
    H = (E + feedback @ Q).tocsr()
    whole = sp.bmat([[H, feedback @ E.T + E @ feedback], [Q, H.T]], "csr")
    load = np.r_[peer.b[1].ravel() + feedback @ peer.b[0].ravel(), peer.b[0].ravel()]
    del E, Q, H

    matrix = PETSc.Mat().createAIJWithArrays(whole.shape, (whole.indptr, whole.indices, whole.data))
    database = PETSc.Options("kkt_")
    for name, value in _OPTIONS.items():
        if not database.hasName(name):
            database[name] = value
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix("kkt_")
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    half = steps * size
    ksp.getPC().setFieldSplitIS(
        *((k, PETSc.IS().createStride(half, half * i)) for i, k in enumerate("hq"))
    )
    x, b = matrix.createVecs()
    b.array[:] = load

    def is_done(solver: PETSc.KSP, iteration: int, _: float) -> bool:
        if iteration:
            with peer.off_the_clock():
                iterate = solver.buildSolution().array_r[half:].reshape(steps, size).copy()
            try:
                peer.judge(iterate)
            except Finished:
                return True
        return False

    ksp.setConvergenceTest(is_done)
    ksp.solve(b, x)
