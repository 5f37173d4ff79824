"""Conjugate gradients on the control, with forward and adjoint time stepping."""

import numpy as np

from jobs.peers.problem import Peer
from spacetime.arrays import Array

_STEP_MARGIN = 30  # time steps are solved this much more tightly than the control is wanted


def solve(peer: Peer) -> None:
    """Iterate in the inner product of the control cost, which needs no mass solves."""
    M = peer.M
    weights = peer.weights
    forward, backward = peer.step_solvers(peer.now, peer.accuracy / _STEP_MARGIN)

    def adjoint(tracked: Array, forcing: Array) -> Array:
        state = peer.sweep(forward, forcing, True)
        return peer.sweep(backward, tracked - weights * (state @ M), False)

    def dot(u: Array, v: Array) -> float:
        return float(np.vdot(u / weights, v @ M))

    residual = adjoint(*peer.b)
    q = np.zeros_like(residual)
    direction = residual
    square = dot(residual, residual)
    while True:
        image = direction - adjoint(0 * q, (direction @ M) / weights)
        step = square / dot(direction, image)
        q = q + step * direction
        residual = residual - step * image
        peer.judge(q)
        older = square
        square = dot(residual, residual)
        direction = residual + square / older * direction
