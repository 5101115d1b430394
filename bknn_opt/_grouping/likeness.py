"""A check of plausibility: are imputed values as like their group's as observed ones are?

The likeness of pairs is 1 less their mean squared difference over that of two strangers. For
amounts, taken by their ranks, this is a correlation. For a category it is Cohen's kappa.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from bknn_opt._engine.plausibility import Check
from bknn_opt._table.columns import Columns, as_days, as_numbers
from bknn_opt._table.grouping import Grouping

_SAMPLE = 50_000  # rows, taken as whole groups
_FEWEST_PAIRS = 20
_MATTERS = 0.15  # a difference in likeness, which must also exceed so many standard errors:
_ERRORS = 3.5


def check_likeness(given: Columns, completed: Columns, name: Hashable) -> Iterator[Check]:
    """At each level of the groups and from wave to wave, unless the column is fixed there."""
    grouping = given.grouping
    if grouping is None or grouping.groups.fixed_for(name):
        return
    known = ~completed.missing(name)
    imputed = known & given.missing(name)
    every = min(1 + known.sum() // _SAMPLE, max(grouping.levels[0].max() // 100, 1))
    rows = grouping.order[(known & (grouping.levels[0] % every == 0))[grouping.order]]
    if not len(rows):
        return
    series = completed.get(name, "target").iloc[rows]
    numbers = as_numbers(series)
    numbers = as_days(series) if numbers is None else numbers
    if numbers is None:
        values = pd.factorize(series)[0]
        strangers = 1 - ((np.bincount(values) / len(values)) ** 2).sum()
    else:
        values = pd.Series(numbers).rank().to_numpy()
        strangers = 2 * values.var()
    for kind, subject, one, other in _pairs(grouping, rows) if strangers else ():
        differences = values[one] - values[other]
        apart = (differences != 0 if numbers is None else differences**2) / strangers
        filled = imputed[rows[one]] | imputed[rows[other]]
        if min(filled.sum(), (~filled).sum()) < _FEWEST_PAIRS:
            continue
        value = 1 - apart[filled].mean()
        reference = 1 - apart[~filled].mean()
        error = np.sqrt(apart.var() * (1 / filled.sum() + 1 / (~filled).sum()))
        passed = abs(value - reference) <= max(_MATTERS, _ERRORS * error)
        yield Check(kind, name, subject, float(value), float(reference), bool(passed))


def _pairs(
    grouping: Grouping, rows: np.ndarray
) -> Iterator[tuple[str, Hashable, np.ndarray, np.ndarray]]:
    """The name and the subject of each check, and its pairs as places among the `rows`."""
    shuffled = np.random.default_rng(0).permutation(len(rows))
    for label, level in zip(grouping.groups.labels, grouping.levels, strict=True):
        codes = level[rows]
        places = shuffled[np.argsort(codes[shuffled], kind="stable")]
        same = codes[places[:-1]] == codes[places[1:]]
        yield "group", label, places[:-1][same], places[1:][same]
    if grouping.time is not None:
        earlier = np.flatnonzero(grouping.previous[rows[1:]] == rows[:-1])
        yield "wave", grouping.groups.time, earlier, earlier + 1
