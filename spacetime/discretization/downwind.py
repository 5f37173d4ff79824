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


def sweep_orders(inflows: list[Matrix]) -> list[Array]:
    """Enough orders that each of the winds is followed by one."""
    orders: list[Array] = []
    for inflow in inflows:
        entries = inflow.tocoo()
        places = (np.argsort(order) for order in orders)
        against = (entries.data[place[entries.row] < place[entries.col]].sum() for place in places)
        if not any(flow <= 0.1 * entries.data.sum() for flow in against):
            orders.append(downwind_order(inflow))
    return orders
