"""Search all draws of a small class, by branch and bound.

`v[j, c]` is what cell c adds to the gaps, and a draw is one cell for each recipient j. Its cost is
the squared length of their sum. A cell with a price of minus infinity is never taken.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.jit import kernel


def cheaper_draws(
    v: np.ndarray, price: np.ndarray, below: float, nodes: int
) -> tuple[np.ndarray, int]:
    """Some draws whose cost less prices is `below`, and the nodes left. If any are left and no
    draw was found, there is none."""
    # With the widest recipients first, the others can make up for less, and branches end sooner.
    widths = np.ptp(np.where(np.isfinite(price)[:, :, None], v, 0), axis=1).sum(axis=1)
    order = np.argsort(-widths, kind="stable")
    v = v[order]
    price = price[order]
    possible = np.isfinite(price)[:, :, None]
    ends = v.min(1, initial=np.inf, where=possible), v.max(1, initial=-np.inf, where=possible)
    own = np.column_stack([*ends, price.max(axis=1)])
    reach = np.vstack([own[::-1].cumsum(axis=0)[::-1], np.zeros(own.shape[1])])
    found = np.zeros((20, len(price)), np.int64)
    count, left = _branch(np.ascontiguousarray(v), price, reach, below, nodes, found)
    return found[:count].take(np.argsort(order), axis=1), left


@kernel
def _branch(
    v: np.ndarray, price: np.ndarray, reach: np.ndarray, below: float, nodes: int, found: np.ndarray
) -> tuple[int, int]:
    """Branch and bound for draws whose cost less prices is `below`, each cheaper than the last.

    `reach[j]` holds the least and the most that recipients from j on can add to each gap, and the
    most that their prices can sum to. Returns how many were put in `found`, and the nodes left.
    """
    m, k, q = v.shape
    gap = np.zeros((m + 1, q))
    prices = np.zeros(m + 1)
    draw = np.zeros(m, np.int64)
    j = 0
    count = 0
    draw[0] = -1
    while j >= 0 and nodes > 0:
        draw[j] += 1
        if draw[j] == k:
            j -= 1
        elif price[j, draw[j]] > -np.inf:
            nodes = nodes - 1
            prices[j + 1] = prices[j] + price[j, draw[j]]
            bound = -prices[j + 1] - reach[j + 1, 2 * q]
            for s in range(q):
                gap[j + 1, s] = here = gap[j, s] + v[j, draw[j], s]
                bound += max(here + reach[j + 1, s], -here - reach[j + 1, q + s], 0.0) ** 2
            if bound < below and j + 1 < m:
                j += 1
                draw[j] = -1
            elif bound < below:
                for each in range(m):
                    found[count % len(found), each] = draw[each]
                below = bound
                count = count + 1
    return min(count, len(found)), nodes
