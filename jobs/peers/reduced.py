"""Conjugate gradients on the control, with forward and adjoint time stepping."""

import numpy as np

from jobs.peers.problem import Peer
from spacetime.arrays import Array


def solve(peer: Peer) -> None:
    """In the inner product of the control cost, which needs no mass solves."""
    M, weights = peer.M, peer.weights
    forward, backward = peer.step_solvers(peer.now, peer.accuracy / 30)

    def adjoint(tracked: Array, forcing: Array) -> Array:
        state = peer.sweep(forward, forcing, True)
        return peer.sweep(backward, tracked - weights * (state @ M), False)

    def dot(u: Array, v: Array) -> float:
        return float(np.vdot(u / weights, v @ M))

    residual = adjoint(*peer.b)
    q, direction, square = np.zeros_like(residual), residual, dot(residual, residual)
    while True:
        image = direction - adjoint(0 * q, (direction @ M) / weights)
        step = square / dot(direction, image)
        q, residual = q + step * direction, residual - step * image
        peer.judge(q)
        older, square = square, dot(residual, residual)
        direction = residual + square / older * direction
