"""Fair ties: each recipient gets its own random order of the donors that are equally near.

Donors with the same coordinates share a point, and the search runs over the distinct points. A tie
group is a run of points at the same distance from a recipient. Its donors are ordered by a
Fisher-Yates shuffle that stops when the list is full. The shuffle is seeded by the recipient and
the group, so the list for a smaller k is the start of the list for a larger one.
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
        # The last whitened column mixes all the others, so it seldom repeats unless rows do.
        last = np.sort(at[:, -1])
        if (last[1:] != last[:-1]).all():
            return None
    return _number_rows(at.view(np.uint64))


@kernel
def _number_rows(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The result of `distinct`, from a hash table of the rows' bits."""
    n, p = bits.shape
    size = 2
    while size < 2 * n:
        size *= 2
    table = np.zeros(size, np.int64)  # open addressing: a row's number plus one, or 0 if free
    first = np.empty(n, np.int64)
    number = np.empty(n, np.int64)
    count = 0
    for i in range(n):
        code = np.uint64(0)
        for s in range(p):
            code = (code ^ bits[i, s]) * np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> np.uint64(32)
        slot = np.int64(code & np.uint64(size - 1))
        while table[slot] and not _same(bits[i], bits[first[table[slot] - 1]]):
            slot = (slot + 1) & (size - 1)
        if not table[slot]:
            first[count] = i
            count += 1
            table[slot] = count
        number[i] = table[slot] - 1
    return first[:count], number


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
def donor_lists(
    points: Points,
    distance: np.ndarray,
    nearest: np.ndarray,
    query: np.ndarray,
    recipients: np.ndarray,
    complete: bool,
    allowed: np.ndarray,
    seed: int,
    k: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Turn nearest points into lists of k donor rows, and say which lists are final.

    The recipient in row `recipients[r]` uses row `query[r]` of `distance` and `nearest`. Unless
    those are `complete`, their last tie group may have more points, and a list that reaches it is
    not final. `allowed` (n,) says which donors may be listed; if it is empty, all may.
    """
    width = distance.shape[1]
    lists = np.empty((len(query), k), np.int32)
    final = np.empty(len(query), np.bool_)
    keys = np.empty(width)
    stream = np.zeros(1, np.uint64)
    positions = np.empty(0, np.int64)
    swaps = np.empty(0, np.int64)
    for r in range(len(query)):
        line = query[r]
        filled = ZERO
        start = 0
        while filled < k and start < width:
            stop = start + 1
            while stop < width and _tied(distance[line, stop - 1], distance[line, stop]):
                stop += 1
            if stop == width and not complete:
                break
            group = nearest[line, start:stop]
            size = _sort_group(points, group, keys[: len(group)])
            if size > len(positions):
                positions = np.empty(2 * size, np.int64)
                swaps = np.empty(2 * size, np.int64)
                for position in range(len(positions)):
                    positions[position] = position
            restart(stream, seed, points.rank[recipients[r]] << 32 | int(keys[0]))
            filled = _shuffle(
                points, group, positions[:size], swaps, stream, allowed, lists[r], filled
            )
            start = stop
        final[r] = filled == k or complete
        for c in range(filled, k):
            lists[r, c] = -1
    return lists, final


@inner_kernel
def _sort_group(points: Points, group: np.ndarray, keys: np.ndarray) -> int:
    """Sort a tie group into the user's row order, and count its donors.

    Its order by distance would depend on rounding. `keys` gets the rank of each point's first row.
    """
    size = 0
    for t in range(len(group)):
        size += points.starts[group[t] + 1] - points.starts[group[t]]
        keys[t] = points.rank[points.rows[points.starts[group[t]]]]
    if len(group) > 1:
        sort_by(keys, group)
    return size


@inner_kernel
def _shuffle(
    points: Points,
    group: np.ndarray,
    positions: np.ndarray,
    swaps: np.ndarray,
    stream: np.ndarray,
    allowed: np.ndarray,
    out: np.ndarray,
    filled: int,
) -> int:
    """Append a tie group's donors to `out` in random order; return how many `out` then holds.

    `positions` must hold 0, 1, …, one for each donor. The swaps are undone at the end, which is
    quicker than filling it again for a large group.
    """
    drawn = 0
    while drawn < len(positions) and filled < len(out):
        pick = drawn + int(uniform(stream) * (len(positions) - drawn))
        swaps[drawn] = pick
        position = positions[pick]
        positions[pick] = positions[drawn]
        drawn += 1
        # Find the point that holds the donor at this position of the group.
        t = 0
        while position >= points.starts[group[t] + 1] - points.starts[group[t]]:
            position -= points.starts[group[t] + 1] - points.starts[group[t]]
            t += 1
        row = points.rows[points.starts[group[t]] + position]
        if len(allowed) == 0 or allowed[row]:
            out[filled] = row
            filled += 1
    for step in range(drawn):
        positions[swaps[step]] = swaps[step]
    return filled
