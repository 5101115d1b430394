"""The compiled searches behind the lottery.

`v[j, c]` is what cell c adds to the gaps, less recipient j's mean, and a draw is one cell for each
recipient. Its cost is the squared length of the sum. Each search counts its operations.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.random import uniform

_NO_GAIN = 1e-12  # as a share of the largest price or cost; a smaller gain may be rounding
_CHANGES = 20  # for each recipient, the most that a descent makes to one draw


@kernel
def exchange(v: np.ndarray, draws: np.ndarray, tries: int, stream: np.ndarray) -> None:
    """Let random pairs of draws trade donors wherever that lowers their summed cost.

    A trade is between two donors of one recipient, so no donor's frequency changes.
    """
    (n, m), q = draws.shape, v.shape[2]
    gap = np.zeros((n, q))
    for a in range(n):
        for j in range(m):
            for s in range(q):
                gap[a, s] += v[j, draws[a, j], s]
    for _ in range(tries):
        a, b = int(uniform(stream) * n), int(uniform(stream) * n)
        for j in range(m):
            ours, theirs, change = draws[a, j], draws[b, j], 0.0
            for s in range(q):
                step = v[j, theirs, s] - v[j, ours, s]
                change += step * (gap[a, s] - gap[b, s] + step)
            if change < 0:
                draws[a, j], draws[b, j] = theirs, ours
                for s in range(q):
                    step = v[j, theirs, s] - v[j, ours, s]
                    gap[a, s] += step
                    gap[b, s] -= step


@kernel
def descend(v: np.ndarray, price: np.ndarray, draws: np.ndarray) -> int:
    """Lower each draw's cost less its cells' prices, by changing one or two donors at a time.

    A cell with a price of minus infinity is never taken.
    """
    m, k, q = v.shape
    step, gain, gap = np.empty((q, m * k)), np.empty(m * k), np.empty(q)
    cell, ends, pair, work = np.empty(m * k, np.int64), np.empty(m, np.int64), np.empty(m * k), 0
    size = 1.0
    for j in range(m):
        for c in range(k):
            if price[j, c] > -np.inf:
                size = max(size, abs(price[j, c]))
                for s in range(q):
                    size = max(size, v[j, c, s] ** 2)
    for draw in draws:
        for _ in range(_CHANGES * m):
            n, best, first, second = 0, -_NO_GAIN * size, -1, -1
            for s in range(q):
                gap[s] = 0.0
                for j in range(m):
                    gap[s] += v[j, draw[j], s]
            for j in range(m):
                for c in range(k):
                    if c != draw[j] and price[j, c] > -np.inf:
                        cell[n], gain[n] = j * k + c, price[j, draw[j]] - price[j, c]
                        for s in range(q):
                            step[s, n] = v[j, c, s] - v[j, draw[j], s]
                            gain[n] += step[s, n] * (2 * gap[s] + step[s, n])
                        if gain[n] < best:
                            best, first = gain[n], n
                        n += 1
                ends[j] = n
            work += 4 * n * (q + 2)
            for one in range(n if first < 0 else 0):
                start = ends[cell[one] // k]
                for other in range(start, n):
                    pair[other] = gain[one] + gain[other]
                for s in range(q):
                    twice = 2 * step[s, one]
                    for other in range(start, n):
                        pair[other] += twice * step[s, other]
                for other in range(start, n):
                    if pair[other] < best:
                        best, first, second = pair[other], one, other
                work += (n - start) * (q + 2)
            if first < 0:
                break
            draw[cell[first] // k] = cell[first] % k
            if second >= 0:
                draw[cell[second] // k] = cell[second] % k
    return work


def cheaper_draws(
    v: np.ndarray, price: np.ndarray, below: float, nodes: int
) -> tuple[np.ndarray, int]:
    """Some draws whose cost less prices is `below`, and the nodes left. If any are left and no
    draw was found, there is none."""
    possible = np.isfinite(price)[:, :, None]
    ends = v.min(1, initial=np.inf, where=possible), v.max(1, initial=-np.inf, where=possible)
    own = np.column_stack([*ends, price.max(axis=1)])
    reach = np.vstack([own[::-1].cumsum(axis=0)[::-1], np.zeros(own.shape[1])])
    found = np.zeros((20, len(price)), np.int64)
    count, left = _branch(np.ascontiguousarray(v), price, reach, below, nodes, found)
    return found[:count], left


@kernel
def _branch(
    v: np.ndarray, price: np.ndarray, reach: np.ndarray, below: float, nodes: int, found: np.ndarray
) -> tuple[int, int]:
    """Branch and bound for draws whose cost less prices is `below`, each cheaper than the last.

    `reach[j]` holds the least and the most that recipients from j on can add to each gap, and the
    most that they can fetch. Returns how many were put in `found`, and the nodes left.
    """
    m, k, q = v.shape
    gap, fetched, draw = np.zeros((m + 1, q)), np.zeros(m + 1), np.zeros(m, np.int64)
    j, count = 0, 0
    draw[0] = -1
    while j >= 0 and nodes > 0:
        draw[j] += 1
        if draw[j] == k:
            j -= 1
        elif price[j, draw[j]] > -np.inf:
            nodes, fetched[j + 1] = nodes - 1, fetched[j] + price[j, draw[j]]
            bound = -fetched[j + 1] - reach[j + 1, 2 * q]
            for s in range(q):
                gap[j + 1, s] = here = gap[j, s] + v[j, draw[j], s]
                bound += max(here + reach[j + 1, s], -here - reach[j + 1, q + s], 0.0) ** 2
            if bound < below and j + 1 < m:
                j += 1
                draw[j] = -1
            elif bound < below:
                for each in range(m):
                    found[count % len(found), each] = draw[each]
                below, count = bound, count + 1
    return min(count, len(found)), nodes
