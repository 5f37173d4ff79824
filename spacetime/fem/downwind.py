"""Orders in which to relax the cells, so that a sweep follows the wind."""

import heapq

import numpy as np
import scipy.sparse as sp

from spacetime.arrays import Array, Matrix

_NEGLIGIBLE_FLOW = 1e-9  # of the largest; less is rounding on a facet along the wind
_WHOLE_SHARE = 10**9  # in these units a cell whose feeders are all placed has the share 0
_LATE_FLOW = 1e-3  # an order follows a wind if at most this share of the flow runs against it
_LEAST_CELLS = 0.02  # a direction that is best for a smaller share of the cells gets no sweep


def downwind_order(inflow: Matrix) -> Array:
    """Return an order of the cells in which each comes after those that feed it.

    ``inflow[i, j]`` flows from cell j into cell i. A closed streamline is cut at the cell that has
    the least share of its inflow outstanding.
    """
    net = sp.csc_matrix((inflow - inflow.T).maximum(0))
    net.data[net.data < _NEGLIGIBLE_FLOW * net.data.max(initial=0)] = 0
    net.eliminate_zeros()
    total = np.ravel(net.sum(axis=1)).tolist()
    waiting = list(total)
    starts = net.indptr.tolist()
    fed = net.indices.tolist()
    amounts = net.data.tolist()
    queue = [(_WHOLE_SHARE * (flow > 0), cell) for cell, flow in enumerate(total)]
    heapq.heapify(queue)
    is_placed = [False] * len(total)
    order = []
    while queue:
        _, cell = heapq.heappop(queue)
        if is_placed[cell]:
            continue
        is_placed[cell] = True
        order.append(cell)
        for entry in range(starts[cell], starts[cell + 1]):
            other = fed[entry]
            waiting[other] -= amounts[entry]
            share = int(waiting[other] / total[other] * _WHOLE_SHARE + 0.5)
            heapq.heappush(queue, (share, other))
    return np.array(order)


def _against(inflow: Matrix, order: Array) -> Array:
    """Return, for each cell, the inflow from cells that come later in the order."""
    entries = inflow.tocoo()
    place = np.argsort(order)
    is_late = place[entries.col] > place[entries.row]
    return np.bincount(entries.row, is_late * entries.data, len(order))


def sweep_orders(inflows: list[Matrix], centres: Array) -> list[Array]:
    """Return the orders of the cells for Gauss–Seidel sweeps, given the inflows of some winds.

    That is one order if it follows all the winds. For a wind that circles or turns, it is the
    cells sorted along each diagonal direction that suits some of them best.
    """
    order = downwind_order(sum(inflows[1:], inflows[0]))
    if all(_against(inflow, order).sum() <= _LATE_FLOW * inflow.sum() for inflow in inflows):
        return [order]
    dimension = centres.shape[1]
    gray_codes = [code ^ code >> 1 for code in range(2**dimension)]  # neighbours follow each other
    signs = 1 - 2 * (np.array(gray_codes)[:, None] >> np.arange(dimension) & 1)
    orders = [np.argsort(centres @ sign, kind="stable") for sign in signs]
    misses = [np.concatenate([_against(inflow, order) for inflow in inflows]) for order in orders]
    best_for = np.bincount(np.argmin(misses, axis=0), minlength=len(orders))
    return [orders[k] for k in np.flatnonzero(best_for > _LEAST_CELLS * best_for.sum())]
