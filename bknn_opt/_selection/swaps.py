"""A quick search for a better balanced draw, for when CP-SAT runs out of work without one.

With real-valued auxiliaries the integer program is a subset sum, where branching finds little.
Meeting in the middle does: a k-d tree of all pairs of changes gives the best four changes at once.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._problem import BALANCED

_ROUNDS = 4


def improve(
    a: np.ndarray,
    possible: np.ndarray,
    choice: np.ndarray,
    gap: np.ndarray,
    tolerance: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Change `choice` (m,) among the `possible` (m, k) cells until `gap` (q,) meets the tolerance
    or stops falling. `a` (m, k, q) holds what each cell adds to the gap."""
    choice, everyone = choice.copy(), np.arange(len(choice))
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
