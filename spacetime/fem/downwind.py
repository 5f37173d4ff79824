"""Orders in which to relax the cells, so that a sweep follows the wind."""

import heapq

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix


def downwind_order(inflow: Matrix) -> Array:
    """Cells after those that feed them, where ``inflow[i, j]`` flows from j into i.

    A closed streamline is cut at the cell that has the least share of its inflow outstanding.
    """
    net = sp.csc_matrix((inflow - inflow.T).maximum(0))
    net.data[net.data < 1e-9 * net.data.max(initial=0)] = 0
    net.eliminate_zeros()
    total = np.ravel(net.sum(axis=1)).tolist()
    waiting = list(total)
    starts, fed, amounts = net.indptr.tolist(), net.indices.tolist(), net.data.tolist()
    queue = [(float(flow > 0), cell) for cell, flow in enumerate(total)]
    heapq.heapify(queue)
    is_placed, order = [False] * len(total), []
    while queue:
        _, cell = heapq.heappop(queue)
        if is_placed[cell]:
            continue
        is_placed[cell] = True
        order.append(cell)
        for entry in range(starts[cell], starts[cell + 1]):
            other = fed[entry]
            waiting[other] -= amounts[entry]
            heapq.heappush(queue, (round(waiting[other] / total[other], 9), other))
    return np.array(order)


def _against(inflow: Matrix, order: Array) -> Array:
    """For each cell, the inflow from cells that come later."""
    entries, place = inflow.tocoo(), np.argsort(order)
    is_late = place[entries.col] > place[entries.row]
    return np.bincount(entries.row, is_late * entries.data, len(order))


def sweep_orders(inflows: list[Matrix], centres: Array) -> list[Array]:
    """One order that follows all the winds, if there is one.

    For a wind that circles or turns, those diagonal directions that some of the cells need.
    """
    order = downwind_order(sum(inflows[1:], inflows[0]))
    if all(_against(inflow, order).sum() <= 1e-3 * inflow.sum() for inflow in inflows):
        return [order]
    dimension = centres.shape[1]
    gray_codes = [code ^ code >> 1 for code in range(2**dimension)]  # neighbours follow each other
    signs = 1 - 2 * (np.array(gray_codes)[:, None] >> np.arange(dimension) & 1)
    orders = [np.argsort(centres @ sign, kind="stable") for sign in signs]
    misses = [np.concatenate([_against(inflow, order) for inflow in inflows]) for order in orders]
    best_for = np.bincount(np.argmin(misses, axis=0), minlength=len(orders))
    return [o for o, count in zip(orders, best_for, strict=True) if count > 0.02 * best_for.sum()]
