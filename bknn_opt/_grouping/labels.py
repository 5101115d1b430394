"""Read the labels of the groups, and the time, from a table."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from bknn_opt._checks import OptionError
from bknn_opt._faults import for_each
from bknn_opt._table.columns import Columns, as_days, as_levels
from bknn_opt._table.grouping import Grouping, Groups, nested
from bknn_opt._table.storing import as_moments
from bknn_opt._wording import listed
from bknn_opt.errors import InputError

STRAYS = 0.02  # the share of rows that may lack a guessed label or time, or repeat that time
_DAYS_IN_A_YEAR = 365.25
_FIRST_YEAR = 1000  # a smaller number in a wave's name is not taken for a year


def read_grouping(
    table: Columns, groups: Groups, members: np.ndarray | None = None, apart: int = 0
) -> Grouping:
    """Of the rows in scope, or of any wider `members`. The first `apart` rows share no group with
    the rest.

    A declared column must be complete in scope. Any other row that lacks one belongs to no group.
    Nor does one that repeats a guessed time. If many lack or repeat it, there is no time.
    """
    wider = table if members is None else table.within(members | table.scope)
    if len(set(groups.columns)) < len(groups.columns):
        raise OptionError("groups", "and time must name each column only once.")
    labels = for_each(lambda name: label_codes(table, name), groups.labels)
    missing = {name: codes < 0 for name, codes in zip(groups.labels, labels, strict=True)}
    time = None
    if groups.time is not None:
        time = read_time(wider, groups.time)
        missing[groups.time] = np.isnan(time)
    advice = "Every row needs {}. Fill these in, or leave the rows out with where or exclude."
    table.refuse_each(
        (name, rows, "is missing", advice.format("a time" if name == groups.time else "a group"))
        for name, rows in missing.items()
        if name not in groups.guessed
    )

    alone = ~wider.scope | np.logical_or.reduce(list(missing.values()))
    grouping = _grouping(groups, labels, time, alone, apart)
    if time is None:
        return grouping
    repeats = repeated_waves(grouping)
    if (repeats & ~table.scope).any():
        alone |= repeats & ~table.scope
        grouping = _grouping(groups, labels, time, alone, apart)
        repeats = repeated_waves(grouping)
    if groups.time not in groups.guessed:
        return grouping
    repeats &= (grouping.previous >= 0) & (time == time[grouping.previous])  # the first one stays
    if ((repeats | missing[groups.time]) & table.scope).sum() > STRAYS * table.scope.sum():
        return read_grouping(table, groups.without_time(), members, apart)
    return _grouping(groups, labels, time, alone | repeats, apart) if repeats.any() else grouping


def _grouping(
    groups: Groups, labels: list[np.ndarray], time: np.ndarray | None, alone: np.ndarray, apart: int
) -> Grouping:
    codes = (np.arange(len(alone)) >= apart) * 1
    if alone.any():
        codes = np.where(alone, 1 + alone.cumsum(), codes)
    levels = []
    for label in labels:
        codes = nested(codes, label + 1)
        levels.append(codes)
    if time is not None:
        time = np.where(alone, np.append(time[~alone], 0.0)[0], time)
    return Grouping(groups, tuple(levels), time, alone)


def label_codes(table: Columns, name: Hashable) -> np.ndarray:
    """(N,) in the order in which the labels first occur, and -1 where one is missing."""
    try:
        codes = pd.factorize(table.get(name, "groups"))[0]
    except TypeError as error:
        raise InputError(f"{name!r} holds lists or the like. Give one label a cell.") from error
    return np.where(table.missing(name), -1, codes)


def repeated_waves(grouping: Grouping) -> np.ndarray:
    """(N,) the rows that share their group and their time with another."""
    repeated = np.zeros(len(grouping.order), np.bool_)
    if grouping.time is not None:
        later = np.flatnonzero(grouping.previous >= 0)
        later = later[grouping.time[later] == grouping.time[grouping.previous[later]]]
        repeated[later] = True
        repeated[grouping.previous[later]] = True
    return repeated


def refuse_repeated_waves(table: Columns, grouping: Grouping) -> None:
    groups = grouping.groups
    table.refuse(
        groups.time,
        repeated_waves(grouping),
        f"is repeated for the same {listed(list(map(repr, groups.labels)))}",
        "A group may have one row for each time. Correct or exclude these rows, or add to groups "
        "the column that tells them apart.",
    )


def read_time(table: Columns, name: Hashable) -> np.ndarray:
    """(N,) numbers as they are, dates in years, and named waves by their order. NaN if missing."""
    series = table.get(name, "time")
    if (numbers := table.finite(name, "time")) is not None:
        return numbers
    if (days := as_days(series)) is not None:
        return days if series.dtype.kind == "m" else _in_years(series, days)
    if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
        levels = series.cat.categories
        if levels.dtype.kind not in "iuf":
            return np.where(series.isna(), np.nan, series.cat.codes)
    codes, levels = as_levels(series, table.scope)
    return np.append(_numbers_of_waves(name, levels), np.nan)[codes]


def _in_years(series: pd.Series, days: np.ndarray) -> np.ndarray:
    """Waves on the same day of each month count in whole months, so that they are evenly spaced."""
    codes, distinct = pd.factorize(days)
    dates = as_moments(distinct)
    if zone := getattr(series.dtype, "tz", None):
        dates = dates.tz_localize("UTC").tz_convert(zone)
    months = (12 * (dates.year - 1970) + dates.month - 1).to_numpy()
    monthly = dates.day.nunique() == 1 or dates.is_month_end.all()
    if monthly and len(set(months)) == len(months):
        return np.append(months / 12, np.nan)[codes]
    return days / _DAYS_IN_A_YEAR


def _numbers_of_waves(name: Hashable, levels: list[Hashable]) -> np.ndarray:
    """For names that differ in one number, as "wave 3" does, or that start with the year."""
    if len(levels) < 2:
        return np.zeros(len(levels))
    texts = [str(level) for level in levels]
    amounts = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
    if amounts.notna().all() and amounts.is_unique:
        return amounts.to_numpy(float)
    numbers = [tuple(map(int, re.findall(r"\d+", text))) for text in texts]
    one_form = len({re.sub(r"\d+", "0", text) for text in texts}) == 1
    if one_form and numbers[0] and len(set(numbers)) == len(numbers):
        varying = [part for part in zip(*numbers, strict=True) if len(set(part)) > 1]
        if len(varying) == 1:
            return np.array(varying[0], float)
        if min(numbers)[0] >= _FIRST_YEAR:
            rank = {each: place for place, each in enumerate(sorted(numbers))}
            return np.array([rank[each] for each in numbers], float)
    raise InputError(
        f"The order of the waves in {name!r} is not clear: {listed(list(map(repr, texts)), 4)}. "
        "Give the time as numbers, as dates, or as an ordered category."
    )
