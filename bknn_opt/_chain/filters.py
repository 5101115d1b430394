"""The columns that could be a filter question, and the conditions that can be written on them.

A category, or a number with few values, is read value by value. Any other number, and a date, is
read by thresholds.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._rules.syntax import literal, quoted
from bknn_opt._table.columns import Columns, as_days, as_levels, as_numbers
from bknn_opt._wording import label_text

_MOST_VALUES = 30  # of a number that is read value by value
_MOST_LEVELS = 130  # of a category, and of a whole number whose thresholds need no rounding
_FEWEST_STEPS = 4  # a number with fewer values is a code, whose order means nothing
_EXTREMES = 100  # the rows at each end of a number's range that are looked at first
_SECONDS = 86_400


@dataclass(frozen=True, eq=False)
class ByValue:
    name: Hashable
    codes: np.ndarray  # (N,) -1 where missing
    values: list[Any]  # by code
    ordered: bool

    def condition(self, off: np.ndarray) -> str:
        """The condition that the filter has none of the codes `off`."""
        on = np.setdiff1d(np.arange(len(self.values)), off)
        negated = len(on) > len(off)  # whichever list is shorter is written
        codes = off if negated else on
        texts = [literal(self.values[code]) for code in codes]
        if len(texts) == 1:
            return f"{quoted(self.name)} {'!=' if negated else '=='} {texts[0]}"
        return f"{quoted(self.name)} {'not in' if negated else 'in'} [{', '.join(texts)}]"


@dataclass(frozen=True, eq=False)
class ByThreshold:
    name: Hashable
    numbers: np.ndarray  # (N,) NaN where missing; dates count in days
    dates: bool = False

    @cached_property
    def values(self) -> np.ndarray:
        return np.unique(self.numbers[~np.isnan(self.numbers)])

    @cached_property
    def codes(self) -> np.ndarray:
        return np.where(np.isnan(self.numbers), -1, self.values.searchsorted(self.numbers))

    def extremes(self) -> np.ndarray:
        """(2, _EXTREMES) the rows with the lowest values and with the highest, outermost first."""
        found = []
        for signed in (self.numbers, -self.numbers):
            rows = np.argpartition(signed, min(_EXTREMES, len(signed)) - 1)[:_EXTREMES]
            found.append(rows[np.argsort(signed[rows], kind="stable")])
        return np.array(found)

    def condition(self, low: tuple[int, int] | None, high: tuple[int, int] | None) -> str:
        """The condition that the filter lies between two limits; None leaves that side open.

        Each limit lies between two codes: the outermost one with an answer, and one that is
        surely beyond the threshold.
        """
        name = quoted(self.name)
        upper = ""
        if high:
            text, at_answer, _ = self._between(*high)
            upper = f" {'<=' if at_answer else '<'} {text}"
        if not low:
            return name + upper
        text, _, at_beyond = self._between(*low)
        equal = "" if at_beyond else "="
        return f"{text} <{equal} {name}{upper}" if high else f"{name} >{equal} {text}"

    def _between(self, answered: int, beyond: int) -> tuple[str, bool, bool]:
        """The roundest limit between two codes' values, and whether it equals each of them."""
        inner, outer = self.values[[answered, beyond]].tolist()
        if not self.dates and len(self.values) <= _MOST_LEVELS and not (self.values % 1).any():
            return label_text(inner), True, False
        roundings = _round_dates if self.dates else _round_numbers
        for limit, text in roundings(inner, up=outer > inner):  # noqa: B007
            if min(inner, outer) <= limit <= max(inner, outer):
                break
        # A column of single precision holds 0.1 as another number.
        same = float if self.dates else np.float32
        at_answer = bool(same(limit) == same(inner))
        return text, at_answer, not at_answer and bool(same(limit) == same(outer))


Filter = ByValue | ByThreshold


def _round_numbers(value: float, up: bool) -> Iterator[tuple[float, str]]:
    """The value rounded one way to ever more digits."""
    exact = Decimal(repr(value))
    for digits in range(-1, 18):
        step = Decimal(1).scaleb(exact.adjusted() - digits)
        rounded = float(exact.quantize(step, ROUND_CEILING if up else ROUND_FLOOR)) + 0.0
        yield rounded, label_text(rounded)


def _round_dates(days: float, up: bool) -> Iterator[tuple[float, str]]:
    """The date rounded one way to the year, the month, the day and the second."""
    seconds = round(days * _SECONDS, 3)
    moment = np.datetime64(int(np.ceil(seconds) if up else np.floor(seconds)), "s")
    for unit in "YMDs":
        rounded = moment.astype(f"M8[{unit}]")
        if up and rounded < moment:
            rounded += 1
        text = str(rounded if unit == "s" else rounded.astype("M8[D]"))
        yield int(rounded.astype("M8[s]").astype(np.int64)) / _SECONDS, repr(text)


class Filters:
    """All possible filters of a table."""

    def __init__(self, columns: Columns, names: Iterable[Hashable]) -> None:
        found = [_as_filter(columns, name) for name in names]
        self.by_value = [each for each in found if isinstance(each, ByValue)]
        self._by_threshold = [each for each in found if isinstance(each, ByThreshold)]
        self._extremes = np.array([each.extremes() for each in self._by_threshold])

    def __len__(self) -> int:
        return len(self.by_value) + len(self._by_threshold)

    def worth_trying(
        self, empty: np.ndarray, rows: np.ndarray, run: int, strays: int
    ) -> list[Filter]:
        """The filters that could explain the `empty` cells among `rows`.

        A threshold needs at most `strays` answers among the `run` rows at one end of its range.
        Most numbers fail this quick test, and so never have to be sorted.
        """
        if not self._by_threshold:
            return [*self.by_value]
        inside = rows[self._extremes]
        answers = inside & (inside.cumsum(axis=2) <= run) & ~empty[self._extremes]
        hopeful = np.flatnonzero(answers.sum(axis=2).min(axis=1) <= strays)
        return [*self.by_value, *(self._by_threshold[place] for place in hopeful)]


def _as_filter(columns: Columns, name: Hashable) -> Filter | None:
    series = columns.get(name, "a filter")
    numbers = as_numbers(series)
    if getattr(series.dtype, "tz", None):  # a condition reads a date in the column's own zone
        series = series.dt.tz_localize(None)
    if numbers is None and (days := as_days(series)) is not None:
        if series.dtype.kind == "m":  # a condition cannot write a duration
            return None
        return ByThreshold(name, np.where(columns.scope, days, np.nan), dates=True)
    if numbers is not None:
        numbers = np.where(columns.scope, numbers, np.nan)
        seen = numbers[~np.isnan(numbers)]
        if any(len(pd.unique(some)) > _MOST_VALUES for some in (seen[:2000], seen)):
            # Conditions compare longer whole numbers as text.
            return ByThreshold(name, numbers) if np.abs(seen).max() < 2**53 else None
    codes, values = as_levels(series, columns.scope)
    if not 1 < len(values) <= _MOST_LEVELS:
        return None
    return ByValue(name, codes, values, numbers is not None and len(values) >= _FEWEST_STEPS)
