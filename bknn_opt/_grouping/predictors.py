"""What the other members of a row's group suggest for it, as one more predictor.

The suggestion is a weighted sum of the known values around the row: the latest earlier wave, the
next later one, and at each level the mean of the other members, shrunk by their number. Which of
these a row has is its *pattern*, and each pattern has its own weights.

Respondents usually know more of their group than recipients do: after someone has dropped out,
nothing follows. So each respondent hides what a random recipient lacks, and donors are matched on
how much their suggestion leaves open as well as on the prediction.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from bknn_opt._table.grouping import Grouping

_SAMPLE = 20_000  # pairs of a respondent and a pattern, from which the weights are fitted
_ALIKE = 0.02  # a correlation; with less, a level or a wave tells nothing
_BEYOND_CHANCE = 2.0  # standard errors
_FEWEST = 10  # rows that a pattern needs for weights of its own
_STEPS = (0.0, 1.5, 2.5)  # the ends of the classes of time to a wave, in usual spacings
_MANY = 8  # members; a few more or less then change little
_FOLDS = 3  # of a group with more
_COUNTS = (1, 2, 4, _MANY)  # the ends of the classes of their number
_NOTHING_FOLLOWS = 0.25  # in standard deviations, keeps such rows from matching the others
_UNLIKE = 2.0  # the same, for a respondent that lacks what its recipient has


class Suggestion(NamedTuple):
    """For some rows."""

    values: list[np.ndarray]  # (rows, features) for each form of the target
    open: np.ndarray  # (rows,) the share of the target's standard deviation that is left
    last: np.ndarray  # (rows,) if no later wave is seen, the row of the last one that is, or -1
    # (ranges, recipients) the known members in each one's first form, and the weight of each.
    starts: np.ndarray
    stops: np.ndarray
    slopes: np.ndarray


class _Seen(NamedTuple):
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

    def limits(self, places: np.ndarray) -> _Limits:
        counts = [self.counts(level)[places] for level in range(len(self.ranges))]
        return _Limits(self.since[places], self.until[places], counts)


class _Limits(NamedTuple):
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

    def seen_from(self, rows: np.ndarray, like: _Limits | None = None) -> _Seen:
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
                unlike = (high == stop) & (self._last_time[rows] - time[rows] >= like.until)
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
        return _Seen(before, after, since, until, ranges, unlike)

    def beside(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The known members just before and after some rows in their innermost group, or -1."""
        codes = self.grouping.levels[-1]
        padded = np.append(self.rows, -1)
        before = padded[self._rank[rows] - 1]
        after = padded[self._rank[rows] + self.known[rows]]
        before[codes[before] != codes[rows]] = -1
        after[codes[after] != codes[rows]] = -1
        return before, after

    def inputs(self, seen: _Seen, form: _Known, shrinkage: Sequence[float]) -> list[np.ndarray]:
        """What a suggestion is summed from, (rows, features) each. The means come last."""
        found = []
        if self.grouping.time is not None:
            found = [form.values.take(places, axis=0) for places in (seen.before, seen.after)]
        for level, prior in enumerate(shrinkage):
            if np.isfinite(prior):
                sums = form.sums.take(seen.ranges[level], axis=0)
                total = (sums[1] - sums[0] + sums[3] - sums[2]).astype(np.float32)
                found.append(total / (seen.counts(level) + prior).astype(np.float32)[:, None])
        return found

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

    @cached_property
    def _last_time(self) -> np.ndarray:
        """(N,) the last wave of each row's group, known or not."""
        grouping = self.grouping
        assert grouping.time is not None
        codes = grouping.levels[-1]
        return grouping.time[grouping.order[np.bincount(codes).cumsum() - 1]][codes]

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
    low = np.where(size > _MANY, np.minimum(low, first), low)
    high = np.where(size > _MANY, np.maximum(high, last), high)
    if most is None:
        return start, low, high, stop
    most = np.where(most < _MANY, most, size)
    later = np.minimum(stop - high, most)
    return np.maximum(start, low - (most - later)), low, high, high + later


class _Known:
    """One form of the target at the known rows."""

    def __init__(self, form: np.ndarray, members: Members) -> None:
        zeros = np.zeros((1, form.shape[1]), np.float32)
        self.values = np.concatenate([form.take(members.rows, axis=0), zeros])  # place -1 reads 0
        self.sums = np.concatenate([zeros, self.values[:-1].cumsum(axis=0, dtype=float)])


@dataclass(frozen=True)
class Dependence:
    """What the observed values show of a target, beyond what its other predictors do."""

    shrinkage: tuple[float, ...]  # for each level: so many members at 0 join its mean. May be inf.
    over_time: bool
    spacing: float  # the usual time between two waves

    @classmethod
    def of(cls, members: Members, residuals: np.ndarray, rng: np.random.Generator) -> Dependence:
        """`residuals` are (N, features)."""
        rows = members.rows
        rows = rows[np.sort(rng.integers(0, len(rows), _SAMPLE))] if len(rows) > _SAMPLE else rows
        seen = members.seen_from(rows)
        form = _Known(residuals, members)
        depth = len(seen.ranges)
        own = residuals[rows]
        means = members.inputs(seen, form, [1e-9] * depth)[-depth:]
        shrinkage = []
        for level, mean in enumerate(means):
            alike = _correlation(own, mean, seen.counts(level) > 0)
            shrinkage.append((1 - alike) / alike if alike else np.inf)
        follows = seen.before >= 0
        over_time = bool(_correlation(own, form.values[seen.before], follows))
        spacing = float(np.median(seen.since[follows])) if follows.any() else 1.0
        return cls(tuple(shrinkage), over_time, spacing)

    def __bool__(self) -> bool:
        return self.over_time or bool(np.isfinite(self.shrinkage).any())


def _correlation(own: np.ndarray, others: np.ndarray, has: np.ndarray) -> float:
    """Of a value with another member's, from their products. 0 unless it is beyond chance."""
    variance = (own[has] ** 2).sum(dtype=float)
    if not variance:
        return 0.0
    products = (own[has] * others[has]).sum(axis=1, dtype=float)
    found = products.sum() / variance
    error = np.sqrt(2 * (products**2).sum()) / variance  # each pair is seen from both sides
    return min(found, 1 - _ALIKE) if found > max(_ALIKE, _BEYOND_CHANCE * error) else 0.0


def suggest(
    members: Members,
    dependence: Dependence,
    forms: Sequence[np.ndarray],
    rows: np.ndarray,
    past_only: bool,
    rng: np.random.Generator,
) -> Suggestion | None:
    """For `rows`, which hold recipients and respondents. None if no recipient has a known member.

    Each of the `forms` is the target as centred features, (N, features). The first says what is
    left open.
    """
    responds = members.known[rows]
    own = members.seen_from(rows[~responds])
    if past_only:
        limits = own.limits(np.arange(len(own.since)))
        own = members.seen_from(rows[~responds], limits._replace(until=limits.until + np.inf))
    if not responds.any() or not any(own.counts(n).any() for n in range(len(own.ranges))):
        return None
    # A rare pattern is given to more respondents than its share, so that it has enough donors.
    pattern = _patterns(own, dependence)
    # The recipients of a pattern are picked, in all, by the square root of their number.
    chances = (1 / np.sqrt(np.bincount(pattern)[pattern])).cumsum()

    def like_recipients(n: int) -> np.ndarray:
        """A systematic sample of them, in random order."""
        points = (np.arange(n) + rng.random()) * chances[-1] / n
        return rng.permutation(chances.searchsorted(points).clip(max=len(chances) - 1))

    like = np.empty(len(rows), np.int64)
    like[~responds] = np.arange(len(pattern))
    like[responds] = like_recipients(responds.sum())
    seen = members.seen_from(rows, own.limits(like))
    sample = np.sort(rng.choice(rows[responds], min(_SAMPLE, 8 * responds.sum())))
    in_sample = members.seen_from(sample, own.limits(like_recipients(len(sample))))
    sample_patterns = np.where(in_sample.unlike, -1, _patterns(in_sample, dependence))

    patterns = _patterns(seen, dependence)
    values = []
    fitted = []
    for form in forms:
        known = _Known(form, members)
        inputs = members.inputs(in_sample, known, dependence.shrinkage)
        weights, share = _weights(inputs, form[sample], sample_patterns, patterns)
        inputs = members.inputs(seen, known, dependence.shrinkage)
        weighted = (each * w[patterns][:, None] for each, w in zip(inputs, weights.T, strict=True))
        values.append(reduce(np.add, weighted))
        fitted.append((weights, share))
    weights, share = fitted[0]
    nothing_follows = (seen.after < 0) & (members.grouping.time is not None)
    last = np.where(nothing_follows & (seen.before >= 0), members.rows[seen.before], -1)
    unknown = share[patterns] + _NOTHING_FOLLOWS * nothing_follows + _UNLIKE * seen.unlike
    ranges = _slopes(own, weights[pattern], dependence, members.grouping.time is not None)
    return Suggestion(values, unknown, last, *map(np.array, zip(*ranges, strict=True)))


def _slopes(
    seen: _Seen, weights: np.ndarray, dependence: Dependence, has_time: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """`Members.inputs` as ranges of known members: start, stop, and the weight of each member."""
    by_input = iter(weights.T)
    for places in (seen.before, seen.after) if has_time else ():
        yield places.clip(0), places + 1, next(by_input)
    for level, prior in enumerate(dependence.shrinkage):
        if np.isfinite(prior):
            slope = next(by_input) / (seen.counts(level) + prior)
            start, low, high, stop = seen.ranges[level]
            yield start, low, slope
            yield high, stop, slope


def _patterns(seen: _Seen, dependence: Dependence) -> np.ndarray:
    """A number for what each row sees: how far away the waves are, and how many other members."""
    pattern = np.zeros(len(seen.since), np.int64)
    for away in (seen.since, seen.until):
        steps = np.searchsorted(_STEPS, away / dependence.spacing) * np.isfinite(away)
        pattern = pattern * (len(_STEPS) + 1) + steps
    between_waves = (seen.before >= 0) & (seen.after >= 0)  # further ones then add little
    inner = len(seen.ranges) - 1
    count = np.searchsorted(_COUNTS, seen.counts(inner), "right")
    pattern = pattern * (len(_COUNTS) + 1) + np.where(between_waves, 0, count)
    in_wider_groups = np.any([seen.counts(level) > 0 for level in range(inner)], axis=0)
    return 2 * pattern + in_wider_groups


def _weights(
    inputs: list[np.ndarray], y: np.ndarray, patterns: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By pattern: the inputs' weights, and the share of the standard deviation that they leave.

    No weight is negative. Beside a predictor that tells the groups apart, a negative one would
    give the row's own value away.
    """
    from scipy.optimize import nnls

    size = max(patterns.max(initial=0), wanted.max()) + 1
    weights = np.zeros((size, len(inputs)), np.float32)
    share = np.ones(size)
    x = np.stack(inputs, axis=-1).astype(float)
    variance = (y.astype(float) ** 2).sum() / max(len(y), 1)
    for pattern in np.flatnonzero(np.bincount(wanted)) if variance else ():
        rows = patterns == pattern
        if rows.sum() < _FEWEST:
            rows = np.ones(len(y), np.bool_)
        weights[pattern], error = nnls(x[rows].reshape(-1, len(inputs)), y[rows].ravel())
        share[pattern] = min(error / np.sqrt(rows.sum() * variance), 1.0)
    return weights, share
