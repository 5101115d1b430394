"""Fair ties: each recipient gets its own random order of the donors that are equally near.

The search runs over distinct points. A shell is a run of points at one distance. Its donors are
dealt by a Fisher-Yates shuffle that stops early, seeded by the recipient and the shell, so a
list at a smaller k is the start of the list at a larger one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import ZERO, inner_kernel, kernel
from bknn_opt._compute.random import restart, uniform
from bknn_opt._compute.small import sort_by


class Points(NamedTuple):
    """Donors grouped by their whitened coordinates."""

    at: np.ndarray  # (m, p)
    starts: np.ndarray  # (m + 1,) point t holds rows[starts[t] : starts[t + 1]]
    rows: np.ndarray  # (donors,)
    rank: np.ndarray  # (n,) Problem.rank


def group_points(at: np.ndarray, rows: np.ndarray, rank: np.ndarray) -> Points:
    """Group `rows`, whose coordinates are `at`, by point."""
    groups = distinct(at)
    if groups is None:
        return Points(at, np.arange(len(rows) + 1), rows, rank)
    first, point = groups
    starts = np.concatenate([[0], np.bincount(point).cumsum()])
    return Points(at[first], starts, rows[np.argsort(point * len(rank) + rank[rows])], rank)


def distinct(at: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each distinct row's first position and each row's number among them; None if all differ."""
    if at.shape[1]:
        # The last whitened column mixes all the others, so it alone usually settles the matter.
        last = np.sort(at[:, -1])
        if (last[1:] != last[:-1]).all():
            return None
    return _number_rows(at.view(np.uint64))


@kernel
def _number_rows(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n, p = bits.shape
    size = 2
    while size < 2 * n:
        size *= 2
    table = np.zeros(size, np.int64)  # open addressing; holds a number plus one
    first = np.empty(n, np.int64)
    number = np.empty(n, np.int64)
    found = 0
    for i in range(n):
        code = np.uint64(0)
        for s in range(p):
            code = (code ^ bits[i, s]) * np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> np.uint64(32)
        slot = np.int64(code & np.uint64(size - 1))
        while table[slot] and not _same(bits[i], bits[first[table[slot] - 1]]):
            slot = (slot + 1) & (size - 1)
        if not table[slot]:
            first[found] = i
            found += 1
            table[slot] = found
        number[i] = table[slot] - 1
    return first[:found], number


@inner_kernel
def _same(one: np.ndarray, other: np.ndarray) -> bool:
    same = True
    for s in range(len(one)):
        same &= one[s] == other[s]
    return same


def tied(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Whether distances differ only by rounding."""
    return far - near <= 1e-10 * far + 1e-12


_tied = inner_kernel(tied)


@kernel
def deal(
    points: Points,
    distance: np.ndarray,
    nearest: np.ndarray,
    query: np.ndarray,
    recipients: np.ndarray,
    closed: bool,
    allowed: np.ndarray,
    seed: int,
    k: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Turn nearest points into lists of k donor rows, and say which lists are final.

    Recipient row `recipients[r]` reads line `query[r]` of `distance` and `nearest`. Unless these
    are `closed`, their last shell may go on, and a list that needs it is not final. `allowed`
    (n,) filters the donors, or is empty.
    """
    width = distance.shape[1]
    lists = np.empty((len(query), k), np.int32)
    final = np.empty(len(query), np.bool_)
    keys = np.empty(width)
    stream = np.zeros(1, np.uint64)
    deck = np.empty(0, np.int64)
    swaps = np.empty(0, np.int64)
    for r in range(len(query)):
        line = query[r]
        filled = ZERO
        start = 0
        while filled < k and start < width:
            stop = start + 1
            while stop < width and _tied(distance[line, stop - 1], distance[line, stop]):
                stop += 1
            if stop == width and not closed:
                break
            shell = nearest[line, start:stop]
            size = _arrange(points, shell, keys[: len(shell)])
            if size > len(deck):
                deck = np.empty(2 * size, np.int64)
                swaps = np.empty(2 * size, np.int64)
                for card in range(len(deck)):
                    deck[card] = card
            restart(stream, seed, points.rank[recipients[r]] << 32 | int(keys[0]))
            filled = _shuffle(points, shell, deck[:size], swaps, stream, allowed, lists[r], filled)
            start = stop
        final[r] = filled == k or closed
        for c in range(filled, k):
            lists[r, c] = -1
    return lists, final


@inner_kernel
def _arrange(points: Points, shell: np.ndarray, keys: np.ndarray) -> int:
    """Put a shell in the table's order, which rounding cannot change; count its donors."""
    size = 0
    for t in range(len(shell)):
        size += points.starts[shell[t] + 1] - points.starts[shell[t]]
        keys[t] = points.rank[points.rows[points.starts[shell[t]]]]
    if len(shell) > 1:
        sort_by(keys, shell)
    return size


@inner_kernel
def _shuffle(
    points: Points,
    shell: np.ndarray,
    deck: np.ndarray,
    swaps: np.ndarray,
    stream: np.ndarray,
    allowed: np.ndarray,
    out: np.ndarray,
    filled: int,
) -> int:
    """Append a shell's donors to `out` in random order. `deck` is 0, 1, … before and after."""
    dealt = 0
    while dealt < len(deck) and filled < len(out):
        swaps[dealt] = pick = dealt + int(uniform(stream) * (len(deck) - dealt))
        card = deck[pick]
        deck[pick] = deck[dealt]
        dealt += 1
        t = 0
        while card >= points.starts[shell[t] + 1] - points.starts[shell[t]]:
            card -= points.starts[shell[t] + 1] - points.starts[shell[t]]
            t += 1
        row = points.rows[points.starts[shell[t]] + card]
        if len(allowed) == 0 or allowed[row]:
            out[filled] = row
            filled += 1
    for each in range(dealt):
        deck[swaps[each]] = swaps[each]
    return filled
