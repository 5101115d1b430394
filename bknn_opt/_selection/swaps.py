"""A quick search for a draw nearer to equation (8), for when CP-SAT runs out of work without one.

A move gives one recipient another donor. With real-valued auxiliaries, finding moves that cancel
the gap is a subset sum, where branching finds little. Meeting in the middle does: for each pair of
moves, a k-d tree finds the pair that best cancels what is left, and so the best four at once.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._problem import BALANCED, Problem, at_slots

_ROUNDS = 4  # of up to four changes each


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

    Changes go on until the gap meets the tolerance or stops falling. A cell adds d_j a_ij to it.
    """
    a = problem.x[donors[free]] - problem.own[free, None]
    a *= (problem.unit * problem.d_share[:, None])[free, None]
    gap = problem.gap(at_slots(donors, slots))
    choice, possible, everyone = slots[free], psi[free] > 0, np.arange(len(free))
    most = 200 if a.shape[2] <= 8 else 60  # trees slow down with the columns
    for _ in range(_ROUNDS):
        moves = a - a[everyone, choice, None]
        owner, slot = np.nonzero(possible & moves.any(axis=2))
        some = rng.permutation(len(owner))[:most]
        owner, slot = owner[some], slot[some]
        best = _best_moves(owner, moves[owner, slot], gap, tolerance)
        choice[owner[best]] = slot[best]
        gap = gap + moves[owner[best], slot[best]].sum(axis=0)
        if not len(best) or np.abs(gap).max() <= tolerance + BALANCED:
            break
    return choice


def _best_moves(owner: np.ndarray, moves: np.ndarray, gap: np.ndarray, goal: float) -> np.ndarray:
    """Up to four moves of different owners that leave the smallest gap; two if they will do."""
    from scipy.spatial import cKDTree

    # A last move that does nothing lets a pair stand for one change, or for none.
    none = len(owner)
    moves, owner = np.vstack([moves, 0 * gap]), np.append(owner, -1)
    pairs = np.column_stack(np.triu_indices(none + 1))
    pairs = pairs[(owner[pairs[:, 0]] != owner[pairs[:, 1]]) | (pairs[:, 0] == none)]
    sums = moves[pairs].sum(axis=1)
    tree = cKDTree(sums)
    best, size = pairs[-1], np.abs(gap).max()
    for first in (np.array([len(pairs) - 1]), np.flatnonzero(pairs[:, 1] == none), slice(None)):
        left, second = tree.query(-gap - sums[first], p=np.inf, distance_upper_bound=size)
        found = np.isfinite(left)
        four = np.hstack([pairs[first][found], pairs[second[found]]])
        owners = np.sort(owner[four], axis=1)
        distinct = ((owners[:, 1:] != owners[:, :-1]) | (owners[:, 1:] < 0)).all(axis=1)
        if distinct.any() and (left := left[found][distinct]).min() < size - BALANCED:
            best, size = four[distinct][left.argmin()], left.min()
        if size <= goal + BALANCED:
            break
    return best[best != none]
