"""Which known members of its group a row sees, and sums over them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._table.grouping import Grouping

MANY = 8  # members; a few more or less then change little
_FOLDS = 3  # of a group with more


class Seen(NamedTuple):
    """The known members that each of some rows sees, by their places among all known rows."""

    before: np.ndarray  # the latest earlier wave, or -1
    after: np.ndarray
    since: np.ndarray  # the time from that wave; infinite if there is none
    until: np.ndarray
    # For each level, two ranges of places, before the row and after it: (4, rows).
    ranges: list[np.ndarray]
    unlike: np.ndarray  # a later wave is in the table and is wanted, but none is known

    def counts(self, level: int) -> np.ndarray:
        ends = self.ranges[level]
        return ends[1] - ends[0] + ends[3] - ends[2]

    def limits(self, places: np.ndarray) -> Limits:
        counts = [self.counts(level)[places] for level in range(len(self.ranges))]
        return Limits(self.since[places], self.until[places], counts)


class Limits(NamedTuple):
    """The most that each of some rows may see: no nearer wave, and no more members."""

    since: np.ndarray
    until: np.ndarray
    counts: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Members:
    """The rows whose target is known, in the order of their groups."""

    grouping: Grouping
    known: np.ndarray  # (N,)

    @cached_property
    def rows(self) -> np.ndarray:
        order = self.grouping.order
        return order[self.known[order]]

    def seen_from(self, rows: np.ndarray, like: Limits | None = None) -> Seen:
        time = self.grouping.time
        low = self._rank[rows]
        high = low + self.known[rows]
        spans = [starts.take(codes[rows] + [[0], [1]]) for codes, starts in self._levels]
        start, stop = spans[-1]
        before = after = np.full(len(rows), -1)
        since = until = np.full(len(rows), np.inf)
        unlike = np.zeros(len(rows), np.bool_)
        if time is not None:
            if like:
                low = self._skipping(low - 1, -1, start, stop, time[rows], like.since) + 1
                high = self._skipping(high, 1, start, stop, time[rows], like.until)
                unlike = (high == stop) & (self.grouping.last_time[rows] - time[rows] >= like.until)
            before = np.where(low > start, low - 1, -1)
            after = np.where(high < stop, high, -1)
            since = np.where(before < 0, np.inf, time[rows] - self._time[before])
            until = np.where(after < 0, np.inf, self._time[after] - time[rows])

        ranges: list[np.ndarray] = []
        for level in reversed(range(len(spans))):
            ends = (spans[level][0], low, high, spans[level][1])
            if time is None or ranges:
                ends = _unordered(*ends, like.counts[level] if like else None)
            ranges.insert(0, np.array(ends, np.int32))
            low, high = spans[level]  # a wider group adds only the members beyond this one
        return Seen(before, after, since, until, ranges, unlike)

    def beside(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The known members just before and after some rows in their innermost group, or -1."""
        codes = self.grouping.levels[-1]
        padded = np.append(self.rows, -1)
        before = padded[self._rank[rows] - 1]
        after = padded[self._rank[rows] + self.known[rows]]
        before[codes[before] != codes[rows]] = -1
        after[codes[after] != codes[rows]] = -1
        return before, after

    def running_sums(self, values: np.ndarray) -> np.ndarray:
        """(known rows + 1, features) of `values` (N, features), so that any range is one step."""
        return _running_sums(values, self.rows)

    @cached_property
    def _rank(self) -> np.ndarray:
        """(N,) how many known rows come before each row."""
        order = self.grouping.order
        known = self.known[order]
        rank = np.empty(len(order), np.int64)
        rank[order] = known.cumsum() - known
        return rank

    @cached_property
    def _levels(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each level's codes, and the place at which each of its groups starts."""
        return [
            (codes, np.append(0, np.bincount(codes[self.rows], minlength=codes.max() + 1).cumsum()))
            for codes in self.grouping.levels
        ]

    @cached_property
    def _time(self) -> np.ndarray:
        assert self.grouping.time is not None
        return np.append(self.grouping.time[self.rows], np.nan)

    @cached_property
    def _least_step(self) -> float:
        return float(np.diff(self.grouping.waves).min(initial=np.inf))

    def _skipping(
        self,
        places: np.ndarray,
        direction: int,
        start: np.ndarray,
        stop: np.ndarray,
        time: np.ndarray,
        least: np.ndarray,
    ) -> np.ndarray:
        """Each place, moved on in its group until it is at `least` so far away in time."""
        places = np.where(np.isinf(least), stop if direction > 0 else start - 1, places)
        moving = np.flatnonzero(np.isfinite(least) & (least > self._least_step))
        while len(moving):
            at = places[moving]
            too_near = direction * (self._time[at] - time[moving]) < least[moving] * (1 - 1e-9)
            moving = moving[too_near & (at >= start[moving]) & (at < stop[moving])]
            places[moving] += direction
        return places


def _unordered(
    start: np.ndarray, low: np.ndarray, high: np.ndarray, stop: np.ndarray, most: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The ranges that a row sees of a group without time. Its own members lie from low to high.

    In a large group it does not see its own fold. If a respondent's mean lacked its own value
    alone, the members nearest to a recipient would be those with the most typical values.
    """
    size = stop - start
    fold = np.minimum((low - start) * _FOLDS // size.clip(1), _FOLDS - 1)
    first, last = (start - (-each * size // _FOLDS) for each in (fold, fold + 1))
    low = np.where(size > MANY, np.minimum(low, first), low)
    high = np.where(size > MANY, np.maximum(high, last), high)
    if most is None:
        return start, low, high, stop
    most = np.where(most < MANY, most, size)
    later = np.minimum(stop - high, most)
    return np.maximum(start, low - (most - later)), low, high, high + later


class Ranges(NamedTuple):
    """For each of some rows, ranges of the known members and a weight for each: (ranges, rows)."""

    starts: np.ndarray
    stops: np.ndarray
    weights: np.ndarray

    def summed(self, running_sums: np.ndarray) -> np.ndarray:
        """(rows, features)."""
        return _weighted_sums(running_sums, *self)


@kernel
def _running_sums(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(rows) + 1, values.shape[1]))
    for place in range(len(rows)):
        for s in range(values.shape[1]):
            sums[place + 1, s] = sums[place, s] + values[rows[place], s]
    return sums


@kernel
def _weighted_sums(
    sums: np.ndarray, starts: np.ndarray, stops: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    out = np.zeros((starts.shape[1], sums.shape[1]), np.float32)
    for row in range(len(out)):
        for r in range(len(starts)):
            for s in range(sums.shape[1]):
                out[row, s] += weights[r, row] * (sums[stops[r, row], s] - sums[starts[r, row], s])
    return out
