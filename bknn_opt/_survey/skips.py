"""Guess skip patterns: a column that is always empty at some values of another, its filter.

A filter is a category, a number with few values, or a whole number such as age that empties the
column below or above a threshold.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._rules.syntax import all_of, quoted
from bknn_opt._table.columns import Columns, as_days, as_levels, as_numbers
from bknn_opt._wording import label_text

_MOST_VALUES = 30  # of a filter that is read value by value
_MOST_WHOLE = 130  # of a whole number that is read as a threshold
_MOST_FILTERS = 3  # for one column
_FEWEST_ROWS = 10  # that a pattern must cover; a few neighbouring rows are often lost together
_CHANCE = 1e-6  # that all the filters tried give such a pattern by luck
_CHANCE_OF_ONE = 0.05  # a value with fewer rows than this needs may be empty by luck
_STRAY = 0.03  # share of rows that may have answered a question they should have skipped


class Filter(NamedTuple):
    name: Hashable
    codes: np.ndarray  # (N,) -1 in the gaps
    values: list[Any]  # by code; in order, if they are numbers
    by_threshold: bool


def possible_filters(columns: Columns, names: Iterable[Hashable]) -> list[Filter]:
    found = []
    for name in names:
        series = columns.get(name, "a filter")
        numbers = as_numbers(series)
        if series.iloc[:2000].nunique() > _MOST_WHOLE or "`" in str(name):
            continue
        if numbers is None and as_days(series) is not None:
            continue
        codes, values = as_levels(series, columns.scope)
        whole = numbers is not None and all(float(value).is_integer() for value in values)
        if 1 < len(values) <= (_MOST_WHOLE if whole or numbers is None else _MOST_VALUES):
            found.append(Filter(name, codes, values, whole and len(values) > _MOST_VALUES))
    return found


def guess_condition(empty: np.ndarray, rows: np.ndarray, filters: Sequence[Filter]) -> str | None:
    """The condition under which a column applies, judged from where it is `empty` among `rows`."""
    conditions: list[str] = []
    for _ in range(_MOST_FILTERS):
        found = [(each, _emptied(each, empty, rows, len(filters))) for each in filters]
        sizes = [np.isin(each.codes[rows], off).sum() if len(off) else 0 for each, off in found]
        if not any(sizes):
            break
        best, off = found[int(np.argmax(sizes))]
        conditions.append(_condition(best, off))
        rows = rows & ~np.isin(best.codes, off)
    return all_of(*conditions)


def near_condition(empty: np.ndarray, rows: np.ndarray, filters: Sequence[Filter]) -> str | None:
    """A condition that would be guessed, were it not for a few stray answers."""
    for by in filters:
        filled, blank = _counts(by, empty, rows)
        # In a column that is nearly empty everywhere, a few answers are the rule.
        limit = min(_STRAY, filled.sum() / max(filled.sum() + blank.sum(), 1) / 10)
        excess = filled - limit * (filled + blank)
        stray = excess < 0
        if by.by_threshold:  # from each end, as far as the answers stay rare
            ends = [np.append(0, each.cumsum()).argmin() for each in (excess, excess[::-1])]
            stray[:] = True
            stray[ends[0] : len(stray) - ends[1]] = False
        if blank[stray].sum() >= 3 * _FEWEST_ROWS:
            tidied = empty | np.append(stray, False)[by.codes]
            if len(off := _emptied(by, tidied, rows, len(filters))):
                return _condition(by, off)
    return None


def _counts(by: Filter, empty: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The filled and the empty cells at each of the filter's codes, (2, codes)."""
    kind = np.where(rows, 2 * (by.codes + 1) + empty, 0)
    return np.bincount(kind, minlength=2 * len(by.values) + 2)[2:].reshape(-1, 2).T


def _emptied(by: Filter, empty: np.ndarray, rows: np.ndarray, tried: int) -> np.ndarray:
    """The filter's codes at which the column is always empty, if that is beyond chance."""
    filled, blank = _counts(by, empty, rows)
    if not filled.any() or not blank.any():
        return np.zeros(0, np.int64)
    surprise = -np.log(blank.sum() / (blank.sum() + filled.sum()))  # of one row being empty
    if by.by_threshold:
        first, last = np.flatnonzero(filled)[[0, -1]]
        runs = [np.arange(first), np.arange(last + 1, len(filled))]
    else:
        runs = [np.flatnonzero((filled == 0) & (blank > 0))]
    elsewhere = (blank[filled > 0].sum() + 1) / (blank[filled > 0].sum() + filled.sum() + 2)
    off = [np.zeros(0, np.int64)]
    for run in runs:
        run = run if by.by_threshold else run[elsewhere ** blank[run] < _CHANCE_OF_ONE]
        # Each value was picked for being empty, among that many others.
        picked = 1 if by.by_threshold else len(run)
        evidence = blank[run].sum() * max(surprise, -np.log(elsewhere)) - picked * np.log(
            len(filled)
        )
        off += [run] * bool(evidence > np.log(tried / _CHANCE) and blank[run].sum() >= _FEWEST_ROWS)
    return np.concatenate(off)


def _condition(by: Filter, off: np.ndarray) -> str:
    name, on = quoted(by.name), np.setdiff1d(np.arange(len(by.values)), off)

    def text(code: int) -> str:
        value = by.values[code]
        plain = isinstance(value, Real | np.bool_) and abs(float(value)) < 2**53
        return label_text(value) if plain else repr(label_text(value))

    if by.by_threshold:
        below, above = on[0] > 0, on[-1] < len(by.values) - 1
        return (
            f"{text(on[0])} <= " * bool(below and above)
            + name
            + (f" <= {text(on[-1])}" if above else f" >= {text(on[0])}")
        )
    codes, signs = (on, ("==", "in")) if len(on) <= len(off) else (off, ("!=", "not in"))
    if len(codes) == 1:
        return f"{name} {signs[0]} {text(codes[0])}"
    return f"{name} {signs[1]} [{', '.join(map(text, codes))}]"
