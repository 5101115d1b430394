"""Whether a value is far from those of its peers, and a scan of all respondents for such values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._compute.ranks import unit_ranks
from bknn_opt._survey.survey import Survey
from bknn_opt._table.columns import as_numbers

NEAREST = 3  # peers, whose median is what a row would be expected to have
PEERS = 40  # with a value other than zero
FEWEST_PEERS = 5
TIMES_LARGER = 10.0
SAMPLE = 2000  # respondents who stand for all
_RANGES = 2.5  # between the quartiles of the peers' logarithms; the fence is so far beyond them
_AS_ZERO = 1e-12  # of the largest value; some formats store zero as 5e-79
_WORTH_A_SCAN = 0.05  # of all amounts, which the large values must hold together
_MOST_AUXILIARIES = 200  # by which peers might be found


class Outliers(NamedTuple):
    rows: np.ndarray  # places in the table
    values: np.ndarray
    usual: np.ndarray  # what their peers have in place of those

    def only(self, kept: np.ndarray) -> Outliers:
        return Outliers(*(each[kept] for each in self))


def zeroed(values: np.ndarray) -> np.ndarray:
    """With an exact zero for each value that is next to nothing."""
    return np.where(np.abs(values) > _AS_ZERO * np.abs(values).max(initial=0), values, 0.0)


def beyond(values: np.ndarray, peers: np.ndarray, times: float) -> np.ndarray:
    """Whether each value is so many `times` its peers', and beyond their fence too.

    `peers` has a line for each value, nearest first and without zeros. With `times` below 1, the
    value must be smaller than they are. Signs do not count.
    """
    side = np.sign(np.log(times))
    logs = side * np.log(np.abs(peers))
    low, middle, high = np.percentile(logs, [25, 50, 75], axis=1)
    usual = np.maximum(middle, np.median(logs[:, :NEAREST], axis=1))
    limit = np.maximum(high + _RANGES * (high - low), usual + side * np.log(times))
    return side * np.log(np.abs(values)) > limit


def scan(survey: Survey, t: int) -> Outliers:
    """The respondents whose value of a numeric target is far too large.

    Their peers are those next to them in one auxiliary. That is quick for any number of them, and
    holds even where wrong values have spoilt a prediction.
    """
    basis = survey.values.basis
    rows = np.flatnonzero(survey.roles.may_donate(slice(None), [t]))
    rates = zeroed(survey.values.numeric[survey.step.target[t]][rows] / basis[rows])
    rows = rows[rates != 0]
    rates = rates[rates != 0]
    amounts = np.abs(rates)
    none = Outliers(rows[:0], rates[:0], rates[:0])
    if len(rows) <= FEWEST_PEERS:
        return none
    large = amounts > TIMES_LARGER * np.median(amounts)
    if amounts[large].sum() < _WORTH_A_SCAN * amounts.sum():
        return none

    size = _closest_auxiliary(survey, rows, rates)
    own = np.flatnonzero(large)
    peers = _next_in(size, own)
    # A large firm may have a value as many times larger as it is.
    theirs = np.median(size[peers[:, :NEAREST]], axis=1)
    larger_by = np.fmax(size[own] / np.where(theirs > 0, theirs, np.nan), 1)
    far = beyond(rates[own] / larger_by, rates[peers], TIMES_LARGER)
    found = rows[own]
    # The lower median is some peer's own value, so it is never zero.
    usual = np.quantile(rates[peers], 0.5, axis=1, method="lower")
    return Outliers(found, rates[own] * basis[found], usual * basis[found]).only(far)


def _next_in(size: np.ndarray, own: np.ndarray) -> np.ndarray:
    """For each of some places in `size`, the others around it in that order, nearest first."""
    # Ties are shuffled, since wrong values often stand together in a file.
    shuffled = np.random.default_rng(0).permutation(len(size))
    order = shuffled[np.argsort(size[shuffled])]
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    place = places[own]
    width = min(PEERS, len(size) - 1)
    window = np.clip(place - width // 2, 0, len(size) - 1 - width)[:, None] + np.arange(width)
    window += window >= place[:, None]
    nearest_first = np.argsort(np.abs(window - place[:, None]), axis=1, kind="stable")
    return order[np.take_along_axis(window, nearest_first, axis=1)]


def _closest_auxiliary(survey: Survey, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
    """At the `rows`, the numeric auxiliary whose ranks follow those of y best; or else zeros."""
    some = np.arange(0, len(rows), 1 + len(rows) // SAMPLE)
    best = np.zeros(len(survey.data))
    strongest = 0.0
    for name in survey.step.auxiliaries[:_MOST_AUXILIARIES]:
        x = as_numbers(survey.values.table.get(name, "auxiliaries"))
        if x is not None and name not in survey.step.target:
            known = some[np.isfinite(x[rows[some]])]
            strength = abs(unit_ranks(x[rows[known]]) @ unit_ranks(y[known])) * len(known)
            if strength > strongest:
                best = x
                strongest = strength
    return best[rows]
