"""Local searches that improve a draw by swaps. A swap gives one recipient another donor.

`v[j, c]` is what cell c adds to the gaps, and a draw is one cell for each recipient j. The lottery
wants draws whose gap is short, less some prices (`descend`, `exchange`). Exact selection wants one
whose largest gap is small (`improve`).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import inner_kernel, kernel
from bknn_opt._compute.random import uniform
from bknn_opt._problem import BALANCED, Cap, Cells, at_slots

_NO_GAIN = 1e-12  # as a share of the largest price or cost; a smaller gain may be rounding
_CHANGES = 20  # for each recipient, the most that a descent makes to one draw
_PAIRS = 100_000  # of swaps that `improve` may try
_OVERHEAD = 2000  # the work of one of its rounds besides the pairs
_SHORTEST = 250  # swaps that a round keeps, since the sums of short ones lie densest
_AXES = 4  # columns of the grid
_MATCHES = 16  # tried for one pair


class Swaps(NamedTuple):
    """The swaps that are open to a draw, recipient by recipient."""

    recipient: np.ndarray
    slot: np.ndarray  # of the new donor
    change: np.ndarray  # (q, swaps) in the gap


@kernel
def empty_swaps(v: np.ndarray) -> Swaps:
    m, k, q = v.shape
    return Swaps(np.empty(m * k, np.int64), np.empty(m * k, np.int64), np.empty((q, m * k)))


@kernel
def list_swaps(v: np.ndarray, possible: np.ndarray, draw: np.ndarray, out: Swaps) -> int:
    """Write each swap to a `possible` cell into `out`, and return how many there are."""
    n = 0
    for j in range(len(draw)):
        for c in range(v.shape[1]):
            if possible[j, c] and c != draw[j]:
                out.recipient[n] = j
                out.slot[n] = c
                for s in range(v.shape[2]):
                    out.change[s, n] = v[j, c, s] - v[j, draw[j], s]
                n += 1
    return n


def descend(v: np.ndarray, price: np.ndarray, draws: np.ndarray) -> int:
    """Lower each draw's squared gap less its cells' prices, by one or two swaps at a time.

    A cell with a price of minus infinity is never taken. Returns the number of operations.
    """
    possible = price > -np.inf
    size = max(np.abs(price[possible]).max(initial=1), (v[possible] ** 2).max(initial=1))
    return _descend(v, price, possible, draws, _NO_GAIN * size)


@kernel
def _descend(
    v: np.ndarray, price: np.ndarray, possible: np.ndarray, draws: np.ndarray, negligible: float
) -> int:
    m, k, q = v.shape
    swaps = empty_swaps(v)
    rises = np.empty(m * k)
    scratch = np.empty(m * k)
    work = 0
    for draw in draws:
        for _ in range(_CHANGES * m):
            n = list_swaps(v, possible, draw, swaps)
            first = _best_swap(v, price, draw, swaps, rises[:n], negligible)
            second = -1
            work += 4 * n * (q + 2)
            if first < 0:
                first, second, pairs = _best_pair(swaps, rises[:n], scratch, negligible)
                work += pairs * (q + 2)
            if first < 0:
                break
            draw[swaps.recipient[first]] = swaps.slot[first]
            if second >= 0:
                draw[swaps.recipient[second]] = swaps.slot[second]
    return work


@inner_kernel
def _best_swap(
    v: np.ndarray,
    price: np.ndarray,
    draw: np.ndarray,
    swaps: Swaps,
    rises: np.ndarray,
    negligible: float,
) -> int:
    """Write what each swap adds to the cost to `rises`. Returns the one that saves most, or -1."""
    for n in range(len(rises)):
        j = swaps.recipient[n]
        rises[n] = price[j, draw[j]] - price[j, swaps.slot[n]]
    for s in range(v.shape[2]):
        gap = 0.0
        for j in range(len(draw)):
            gap += v[j, draw[j], s]
        for n in range(len(rises)):
            rises[n] += swaps.change[s, n] * (2 * gap + swaps.change[s, n])
    best = -1
    least = -negligible
    for n in range(len(rises)):
        if rises[n] < least:
            best = n
            least = rises[n]
    return best


@inner_kernel
def _best_pair(
    swaps: Swaps, rises: np.ndarray, together: np.ndarray, negligible: float
) -> tuple[int, int, int]:
    """The two swaps of different recipients that save most, or -1; and how many pairs there are."""
    n = len(rises)
    first = second = -1
    least = -negligible
    pairs = 0
    start = 0  # of the next recipient's swaps
    for one in range(n):
        while start < n and swaps.recipient[start] <= swaps.recipient[one]:
            start += 1
        for other in range(start, n):
            together[other] = rises[one] + rises[other]
        for s in range(len(swaps.change)):
            twice = 2 * swaps.change[s, one]
            for other in range(start, n):
                together[other] += twice * swaps.change[s, other]
        for other in range(start, n):
            if together[other] < least:
                least = together[other]
                first = one
                second = other
        pairs += n - start
    return first, second, pairs


@kernel
def exchange(v: np.ndarray, draws: np.ndarray, tries: int, stream: np.ndarray) -> None:
    """Let random pairs of draws exchange donors wherever that lowers their summed cost.

    An exchange is between two donors of one recipient, so no donor's frequency changes.
    """
    n, m = draws.shape
    q = v.shape[2]
    gap = np.zeros((n, q))
    for a in range(n):
        for j in range(m):
            for s in range(q):
                gap[a, s] += v[j, draws[a, j], s]
    for _ in range(tries):
        a = int(uniform(stream) * n)
        b = int(uniform(stream) * n)
        for j in range(m):
            ours = draws[a, j]
            theirs = draws[b, j]
            change = 0.0
            for s in range(q):
                step = v[j, theirs, s] - v[j, ours, s]
                change += step * (gap[a, s] - gap[b, s] + step)
            if change < 0:
                draws[a, j] = theirs
                draws[b, j] = ours
                for s in range(q):
                    step = v[j, theirs, s] - v[j, ours, s]
                    gap[a, s] += step
                    gap[b, s] -= step


def improve(
    cells: Cells,
    psi: np.ndarray,
    slots: np.ndarray,
    free: np.ndarray,
    tolerance: float,
    rng: np.random.Generator,
    cap: Cap | None = None,
) -> np.ndarray:
    """New slots for the `free` recipients, among cells with ψ_ij > 0, that keep any `cap`.

    Swaps go on until the gap meets the tolerance or stops falling. While work is left, the search
    then starts again from the draw with one random swap.
    """
    possible = psi[free] > 0
    v = cells.of(free).a() * cells.d[free, None, None]
    widths = np.ptp(np.where(possible[:, :, None], v, 0), axis=1).sum(axis=0)
    axes = np.argsort(-widths, kind="stable")
    v = v.take(axes, axis=2)
    others = cells.gap_of_draw(slots)[axes] - at_slots(v, slots[free]).sum(axis=0)
    goal = tolerance + BALANCED
    swaps = empty_swaps(v)
    draw = slots.copy()
    best = slots[free]
    least = np.inf
    work = _PAIRS
    while True:
        keeps_cap, has_room = _room(cells, draw, cap)
        if not keeps_cap:  # two swaps took the same donor's last use
            draw[free] = best
            continue
        gap = others + at_slots(v, draw[free]).sum(axis=0)
        if np.abs(gap).max() < least - BALANCED:
            best = draw[free]
            least = np.abs(gap).max()
        n = list_swaps(v, possible & has_room[free], draw[free], swaps)
        changes = swaps.change[:, :n].T
        useful = np.flatnonzero(changes.any(axis=1))
        if least <= goal or work <= 0 or not len(useful):
            return best
        shortest = np.argsort((changes[useful] ** 2).sum(axis=1), kind="stable")[:_SHORTEST]
        tried = useful[rng.permutation(shortest)]
        work -= len(tried) ** 2 // 2 + _OVERHEAD
        # About one pair falls into a box of the grid.
        boxes = (len(tried) ** 2 / 2) ** (1 / min(len(gap), _AXES)) / 4
        box = np.maximum(changes[tried].std(axis=0) / boxes, 4 * goal)[:_AXES]
        taken = _best_four(swaps.recipient[tried], changes[tried], gap, box, goal)
        taken = tried[taken[taken >= 0]]
        if not len(taken):
            draw = slots.copy()
            taken = tried[:1]
        draw[free[swaps.recipient[taken]]] = swaps.slot[taken]


def _room(cells: Cells, slots: np.ndarray, cap: Cap | None) -> tuple[bool, np.ndarray]:
    """Whether a draw keeps the cap, and which cells' donors could give once more."""
    if cap is None:
        return True, np.ones((len(slots), 1), np.bool_)
    loads = cap.loads(at_slots(cells.donors, slots), None, len(cells.x))
    return loads.max() <= cap.limit, loads[cap.identify(cells.donors)] < cap.limit


@kernel
def _best_four(
    recipient: np.ndarray, changes: np.ndarray, gap: np.ndarray, box: np.ndarray, goal: float
) -> np.ndarray:
    """Up to four swaps of different recipients that leave a smaller gap, and -1 for the rest.

    Cancelling a gap of real numbers is a subset sum, where branching finds little and meeting in
    the middle does better. All pairs go into a grid, and each looks up the pairs that nearly cancel
    what it leaves. The first that meet the goal are taken, so fewer swaps are preferred.
    """
    pairs, sums = _pairs(recipient, changes)
    # The pairs in one box of the grid form a linked list.
    heads = np.full(2**16, -1, np.int32)
    after = np.empty(len(pairs), np.int32)
    best = np.full(4, -1)
    least = np.inf
    for pair in range(len(pairs)):
        left = _largest_sum(gap, sums[pair])
        if left < least - BALANCED and least > goal:
            best[0], best[1] = pairs[pair]
            least = left
        key = _box_of(sums[pair], box)
        after[pair] = heads[key]
        heads[key] = pair
    rest = np.empty(len(gap))
    wanted = np.empty(len(gap))
    for pair in range(1, len(pairs)):
        for s in range(len(gap)):
            rest[s] = gap[s] + sums[pair, s]
            wanted[s] = -rest[s]
        match = heads[_box_of(wanted, box)]
        for _ in range(_MATCHES):
            if match < 0 or least <= goal:
                break
            left = _largest_sum(rest, sums[match])
            if left < least - BALANCED and not _overlap(recipient, pairs[pair], pairs[match]):
                best[0], best[1] = pairs[pair]
                best[2], best[3] = pairs[match]
                least = left
            match = after[match]
    return best


@kernel
def _pairs(recipient: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """No swap, each single one, and each two of different recipients, with their summed changes.

    A pair's unused places hold -1.
    """
    n, q = changes.shape
    pairs = np.empty(((n + 1) * (n + 2) // 2, 2), np.int64)
    sums = np.zeros((len(pairs), q))
    count = 0
    for one in range(-1, n):
        for other in range(one + 1 if one >= 0 else -1, n):
            if one < 0 or recipient[one] != recipient[other]:
                pairs[count, 0] = one
                pairs[count, 1] = other
                for swap in (one, other):
                    if swap >= 0:
                        for s in range(q):
                            sums[count, s] += changes[swap, s]
                count += 1
    return pairs[:count], sums[:count]


@inner_kernel
def _largest_sum(one: np.ndarray, other: np.ndarray) -> float:
    largest = 0.0
    for s in range(len(one)):
        largest = max(largest, abs(one[s] + other[s]))
    return largest


@inner_kernel
def _overlap(recipient: np.ndarray, pair: np.ndarray, match: np.ndarray) -> bool:
    """Whether two pairs of swaps concern the same recipient."""
    for one in pair:
        for other in match:
            if one >= 0 and other >= 0 and recipient[one] == recipient[other]:
                return True
    return False


@inner_kernel
def _box_of(point: np.ndarray, box: np.ndarray) -> int:
    key = 0
    for s in range(len(box)):
        key = (key * 1009 + int(np.floor(point[s] / box[s] + 0.5))) & 0xFFFF
    return key
