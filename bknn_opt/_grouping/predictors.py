"""What the other members of a row's group suggest for it, as one more predictor.

The suggestion is a weighted sum of the known values around the row: the latest earlier wave, the
next later one, and at each level the mean of the other members, shrunk by their number. Which of
these a row has is its *pattern*, and each pattern has its own weights.

Respondents usually know more of their group than recipients do: after someone has dropped out,
nothing follows. So each respondent hides what a random recipient lacks, and donors are matched on
how much their suggestion leaves open as well as on the prediction.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bknn_opt._grouping.members import MANY, Members, Ranges, Seen

_SAMPLE = 20_000  # pairs of a respondent and a pattern, from which the weights are fitted
_ALIKE = 0.02  # a correlation; with less, a level or a wave tells nothing
_BEYOND_CHANCE = 2.0  # standard errors
_FEWEST = 10  # rows that a pattern needs for weights of its own
_STEPS = (0.0, 1.5, 2.5)  # the ends of the classes of time to a wave, in usual spacings
_COUNTS = (1, 2, 4, MANY)  # and those of the number of members
_NOTHING_FOLLOWS = 0.25  # in standard deviations, keeps such rows from matching the others
_UNLIKE = 2.0  # the same, for a respondent that lacks what its recipient has


class Suggestion(NamedTuple):
    """For some rows."""

    values: list[np.ndarray]  # (rows, features) for each form of the target
    open: np.ndarray  # (rows,) the share of the target's standard deviation that is left
    last: np.ndarray  # (rows,) if no later wave is seen, the row of the last one that is, or -1
    ranges: Ranges  # of the recipients alone, for the first form


class _Inputs:
    """What a suggestion is a weighted sum of: the waves on either side, and the shrunk means."""

    def __init__(self, seen: Seen, has_time: bool, shrinkage: Sequence[float]) -> None:
        starts = [seen.before.clip(0), seen.after.clip(0)] if has_time else []
        stops = [seen.before + 1, seen.after + 1] if has_time else []
        scales: list[np.ndarray | float] = [1.0] * len(starts)
        self._input_of = list(range(len(starts)))  # of each range
        self.number = len(starts)
        for level, prior in enumerate(shrinkage):
            if np.isfinite(prior):
                start, low, high, stop = seen.ranges[level]
                starts += [start, high]
                stops += [low, stop]
                scales += [(1 / (seen.counts(level) + prior)).astype(np.float32)] * 2
                self._input_of += [self.number] * 2
                self.number += 1
        self._starts = np.array(starts, np.int32)
        self._stops = np.array(stops, np.int32)
        self._scales = scales

    def weighted(self, weights: np.ndarray, patterns: np.ndarray) -> Ranges:
        """`weights` are (patterns, inputs), and `patterns` has each row's."""
        found = np.empty(self._starts.shape, np.float32)
        for own, number, scale in zip(found, self._input_of, self._scales, strict=True):
            np.multiply(weights[:, number].take(patterns), scale, out=own)
        return Ranges(self._starts, self._stops, found)

    def each(self, running_sums: np.ndarray) -> list[np.ndarray]:
        """(rows, features) for each input."""
        alone = np.eye(self.number, dtype=np.float32)
        rows = self._starts.shape[1]
        return [
            self.weighted(alone, np.full(rows, n)).summed(running_sums) for n in range(self.number)
        ]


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
        depth = len(seen.ranges)
        own = residuals[rows]
        before, _, *means = _Inputs(seen, True, [1e-9] * depth).each(
            members.running_sums(residuals)
        )
        shrinkage = []
        for level, mean in enumerate(means):
            alike = _correlation(own, mean, seen.counts(level) > 0)
            shrinkage.append((1 - alike) / alike if alike else np.inf)
        follows = seen.before >= 0
        over_time = bool(_correlation(own, before, follows))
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
    has_time = members.grouping.time is not None
    of_sample, of_rows, of_recipients = (
        _Inputs(each, has_time, dependence.shrinkage) for each in (in_sample, seen, own)
    )
    values = []
    fitted = []
    for form in forms:
        sums = members.running_sums(form)
        weights, share = _weights(of_sample.each(sums), form[sample], sample_patterns, patterns)
        values.append(of_rows.weighted(weights, patterns).summed(sums))
        fitted.append((weights, share))
    weights, share = fitted[0]
    nothing_follows = (seen.after < 0) & has_time
    last = np.where(nothing_follows & (seen.before >= 0), members.rows[seen.before], -1)
    unknown = share[patterns] + _NOTHING_FOLLOWS * nothing_follows + _UNLIKE * seen.unlike
    return Suggestion(values, unknown, last, of_recipients.weighted(weights, pattern))


def _patterns(seen: Seen, dependence: Dependence) -> np.ndarray:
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
