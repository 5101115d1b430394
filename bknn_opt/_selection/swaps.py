"""Quick compiled searches for a draw nearer to equation (8).

A move gives one recipient another donor. With real-valued auxiliaries, finding moves that cancel
the gap is a subset sum, where branching finds little. Meeting in the middle does: all pairs of
moves go into a grid, and each looks up the pairs that nearly cancel what it leaves, so four are
tried at once.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.jit import inner_kernel, kernel
from bknn_opt._problem import BALANCED, Problem, at_slots
from bknn_opt._selection.searches import cheaper_draws

_PAIRS, _OVERHEAD = 100_000, 2000  # the work of a search, and of a round besides its pairs
_MOVES = 250  # the shortest are kept, since their sums lie densest
_AXES = 4  # columns of the grid
_MATCHES = 16  # tried for one pair
_NODES, _FEW_NODES, _HOPELESS = 300_000, 10_000, 1e14  # with so many draws, only a quick look


def _steps(problem: Problem, donors: np.ndarray, free: np.ndarray) -> np.ndarray:
    """(free, k, q): d_j a_ij, which a cell adds to the gap."""
    a = problem.x[donors[free]] - problem.own[free, None]
    return a * (problem.unit * problem.d_share[:, None])[free, None]


def within_reach(
    problem: Problem,
    donors: np.ndarray,
    psi: np.ndarray,
    slots: np.ndarray,
    free: np.ndarray,
    tolerance: float,
) -> bool | None:
    """False if no draw can meet the tolerance, True if one comes near, and None if unknown."""
    if not len(free):
        return False
    a, gap = _steps(problem, donors, free), problem.gap(at_slots(donors, slots))
    a[0] += gap - a[np.arange(len(free)), slots[free]].sum(axis=0)
    price, ball = np.where(psi[free] > 0, 0.0, -np.inf), len(gap) * (tolerance + 2 * BALANCED) ** 2
    widest_first = np.argsort(
        -np.ptp(a * (psi[free] > 0)[:, :, None], axis=1).sum(axis=1), kind="stable"
    )
    many = np.log((psi[free] > 0).sum(axis=1)).sum() > np.log(_HOPELESS)
    found, left = cheaper_draws(
        a[widest_first], price[widest_first], ball, _FEW_NODES if many else _NODES
    )
    return True if len(found) else (False if left else None)


def improve(
    problem: Problem,
    donors: np.ndarray,
    psi: np.ndarray,
    slots: np.ndarray,
    free: np.ndarray,
    tolerance: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """New slots for the `free` recipients, among cells with ψ_ij > 0.

    Changes go on until the gap meets the tolerance or stops falling. While work is left, the search
    then starts again from the draw with one random change.
    """
    a, everyone, possible = _steps(problem, donors, free), np.arange(len(free)), psi[free] > 0
    spread = np.ptp(a * possible[:, :, None], axis=1).sum(axis=0)
    axes, goal = np.argsort(-spread, kind="stable"), tolerance + BALANCED
    a, choice = a.take(axes, axis=2), slots[free]
    fixed = problem.gap(at_slots(donors, slots))[axes] - a[everyone, choice].sum(axis=0)
    best, least, work = choice.copy(), np.inf, _PAIRS
    while True:
        gap = fixed + a[everyone, choice].sum(axis=0)
        if (size := np.abs(gap).max()) < least - BALANCED:
            best, least = choice.copy(), size
        moves = a - a[everyone, choice, None]
        owner, slot = np.nonzero(possible & moves.any(axis=2))
        if least <= goal or work <= 0 or not len(owner):
            return best
        some = rng.permutation(
            np.argsort((moves[owner, slot] ** 2).sum(axis=1), kind="stable")[:_MOVES]
        )
        owner, slot, work = owner[some], slot[some], work - len(some) ** 2 // 2 - _OVERHEAD
        # About one pair falls into a box.
        boxes = (len(some) ** 2 / 2) ** (1 / min(len(gap), _AXES)) / 4
        box = np.maximum(moves[owner, slot].std(axis=0) / boxes, 4 * goal)[:_AXES]
        taken = _best_moves(owner, moves[owner, slot], gap, box, goal)
        if not len(taken := taken[taken >= 0]):
            choice, taken = slots[free], np.zeros(1, np.int64)
        choice[owner[taken]] = slot[taken]


@kernel
def _best_moves(
    owner: np.ndarray, moves: np.ndarray, gap: np.ndarray, box: np.ndarray, goal: float
) -> np.ndarray:
    """Up to four moves of different owners that leave a smaller gap, and -1 for the rest.

    Pairs are in order of their changes: none, one, two. The first that meet the goal are taken.
    """
    n, q = moves.shape
    pairs, sums = (
        np.empty(((n + 1) * (n + 2) // 2, 2), np.int64),
        np.zeros(((n + 1) * (n + 2) // 2, q)),
    )
    heads, after, count = np.full(2**16, -1, np.int32), np.empty(len(pairs), np.int32), 0
    for one in range(-1, n):
        for other in range(one + (one >= 0), n):
            if one < 0 or owner[one] != owner[other]:
                pairs[count, 0], pairs[count, 1] = one, other
                for s in range(q):
                    sums[count, s] = moves[one, s] * (one >= 0) + moves[other, s] * (other >= 0)
                count += 1
    best, size, wanted = np.full(4, -1), np.inf, np.empty(q)
    for pair in range(count):
        left = 0.0
        for s in range(q):
            left = max(left, abs(gap[s] + sums[pair, s]))
        if left < size - BALANCED and size > goal:
            best[0], best[1], size = pairs[pair, 0], pairs[pair, 1], left
        key = _box_of(sums[pair], box)
        after[pair], heads[key] = heads[key], pair
    for pair in range(1, count):
        for s in range(q):
            wanted[s] = -gap[s] - sums[pair, s]
        match = heads[_box_of(wanted, box)]
        for _ in range(_MATCHES):
            if match < 0 or size <= goal:
                break
            left, clash = 0.0, False
            for s in range(q):
                left = max(left, abs(wanted[s] - sums[match, s]))
            if left < size - BALANCED:
                for one in pairs[pair]:
                    for other in pairs[match]:
                        clash |= one >= 0 and other >= 0 and owner[one] == owner[other]
                if not clash:
                    best[0], best[1], size = pairs[pair, 0], pairs[pair, 1], left
                    best[2], best[3] = pairs[match, 0], pairs[match, 1]
            match = after[match]
    return best


@inner_kernel
def _box_of(point: np.ndarray, box: np.ndarray) -> int:
    key = 0
    for s in range(len(box)):
        key = (key * 1009 + int(np.floor(point[s] / box[s] + 0.5))) & 0xFFFF
    return key
