"""The observed cells of the usable columns, as amounts and as levels."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._rules.syntax import literal, quoted
from bknn_opt._table.columns import MAX_LEVELS, Columns, as_days, as_levels, as_numbers
from bknn_opt._table.frames import comparable
from bknn_opt._table.precision import STORED_ZERO, Precision
from bknn_opt._wording import label_text

LONGEST_RULE = 5000
FEWEST_ROWS = 12
FEW_VALUES = 12  # a number with no more is a code, a count or a flag

FALSE_GUESS = 0.002  # the chance that a table gets one of some kind
_LARGEST = 1e100
_LEAST_NOISE = 1e-13  # text files keep about 15 digits, and long sums lose some
_MANY_ZEROS = 0.02
_ROWS_PER_CODE = 3
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Amount:
    """A column of numbers, dates or durations."""

    name: str  # as a rule spells it
    values: np.ndarray  # NaN where missing
    kind: str  # "number", "date" or "duration"
    distinct: np.ndarray  # its different values, in order

    @cached_property
    def precision(self) -> Precision:
        return Precision.of(self.values)

    @cached_property
    def nonzero(self) -> np.ndarray:
        """The rows with a value that is neither missing nor zero."""
        return np.abs(self.values) > 0

    @property
    def coarse(self) -> bool:
        return len(self.distinct) <= FEW_VALUES

    @cached_property
    def slack(self) -> float:
        """How far rounding may have moved a value. Codes and counts are taken as exact."""
        return 0.0 if self.coarse else self.precision.unit / 2

    @property
    def noise(self) -> float:
        return max(self.precision.noise, _LEAST_NOISE)


@dataclass(frozen=True, eq=False)
class Factor:
    """A column as levels: those of a category or a code, or zero and not zero."""

    name: str
    codes: np.ndarray  # -1 where missing
    levels: Sequence[Any]
    kind: str  # "category", "few" values, a numeric "code" with many, or "zero" and not zero
    in_file: np.ndarray  # the rows in the order of the file
    inexact_zero: bool = False

    @cached_property
    def clustering(self) -> float:
        """How many times rarer than at random a row differs from the next, as in households."""
        codes = self.codes[self.in_file]
        codes = codes[codes >= 0]
        at_random = len(codes) - np.sum(np.bincount(codes) ** 2) / len(codes)
        return float(at_random / max(int(np.count_nonzero(np.diff(codes))), 1))

    def among(self, chosen: Sequence[int], *, negated: bool = False) -> str:
        """The condition that the column has one of these levels, or that it has none of them."""
        if self.kind == "zero":
            return self._is_zero(negated=negated != bool(chosen[0]))
        values = [self.levels[code] for code in chosen]
        parts = []
        if self.inexact_zero and 0 in values:
            values.remove(0)
            parts.append(self._is_zero(negated=negated))
        texts = [_spelt(value) for value in values]
        if len(texts) == 1:
            parts.append(f"{self.name} {'!=' if negated else '=='} {texts[0]}")
        elif texts:
            parts.append(f"{self.name} {'not in' if negated else 'in'} [{', '.join(texts)}]")
        return (" and " if negated else " or ").join(parts)

    def _is_zero(self, *, negated: bool) -> str:
        if self.inexact_zero:
            return f"abs({self.name}) {'>' if negated else '<='} {STORED_ZERO}"
        return f"{self.name} {'!=' if negated else '=='} 0"


def read(table: Columns, names: Sequence[Hashable]) -> tuple[list[Amount], list[Factor]]:
    """The rows in scope come scattered, so that the first few of them are a fair sample."""
    rows = np.flatnonzero(table.scope)
    rows = rows[np.argsort(np.arange(len(rows)) * _GOLDEN % 1)]
    in_file = np.argsort(rows)
    amounts: list[Amount] = []
    factors: list[Factor] = []
    if len(rows) < FEWEST_ROWS:
        return amounts, factors
    columns = dict(table.data.items())  # `table.get` would search all the names each time
    for name in names:
        series = comparable(columns[name])
        numbers = as_numbers(series)
        stored = as_days(series) if numbers is None else numbers
        if stored is None:
            codes, levels = as_levels(series, table.scope)
            if 1 < len(levels) <= MAX_LEVELS:
                factors.append(Factor(quoted(name), codes[rows], levels, "category", in_file))
            continue
        values = stored[rows]
        size = np.abs(values)
        # Rules compare long identifiers as text.
        if series.dtype.kind != "f" and (size >= 2**53).any():
            continue
        tiny = (size > 0) & (size <= STORED_ZERO)
        values[tiny] = 0.0
        values[size > _LARGEST] = np.nan
        distinct = np.unique(values)
        distinct = distinct[~np.isnan(distinct)]
        if len(distinct) < 2:
            continue
        amount = Amount(quoted(name), values, _kind(series, numbers), distinct)
        amounts.append(amount)
        if amount.kind == "number":
            factors += _as_factors(amount, in_file, bool(tiny.any()))
    return amounts, factors


def side_by_side(amounts: Sequence[Amount], rows: slice | np.ndarray) -> np.ndarray:
    """Some rows of the columns, (rows, columns)."""
    return np.array([each.values[rows] for each in amounts]).T


def correlations(values: np.ndarray) -> np.ndarray:
    """Of each pair of roughly centred columns, in the rows that have both; 0 if those are few."""
    seen = (~np.isnan(values)).astype(np.float32)
    filled = np.nan_to_num(values).astype(np.float32)
    counts = seen.T @ seen
    sums = filled.T @ seen
    squares = (filled**2).T @ seen - sums**2 / counts
    found = (filled.T @ filled - sums * sums.T / counts) / np.sqrt(squares * squares.T)
    found[~np.isfinite(found) | (counts < FEWEST_ROWS)] = 0.0
    np.fill_diagonal(found, 0.0)
    return found.clip(-1, 1)


def _kind(series: pd.Series, numbers: np.ndarray | None) -> str:
    if numbers is not None:
        return "number"
    return "duration" if series.dtype.kind == "m" else "date"


def _as_factors(amount: Amount, in_file: np.ndarray, inexact_zero: bool) -> list[Factor]:
    values = amount.values
    distinct = amount.distinct
    missing = np.isnan(values)
    count = len(values) - missing.sum()
    found = []
    zeros = np.sum(values == 0)
    repeated = len(distinct) <= min(MAX_LEVELS, (count - zeros) / _ROWS_PER_CODE)
    if amount.coarse or (repeated and (distinct % 1 == 0).all()):
        codes = _codes(values, distinct, missing)
        kind = "few" if amount.coarse else "code"
        found.append(Factor(amount.name, codes, distinct.tolist(), kind, in_file, inexact_zero))
    if not amount.coarse and zeros >= _MANY_ZEROS * count:
        codes = np.where(missing, -1, amount.nonzero.astype(np.int32))
        found.append(Factor(amount.name, codes, [0, 1], "zero", in_file, inexact_zero))
    return found


def _codes(values: np.ndarray, distinct: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Each value's place among the distinct ones. A look-up is much faster than a search."""
    offsets = distinct - distinct[0]
    if offsets[-1] > len(values) or (distinct % 1).any():
        return np.where(missing, -1, np.searchsorted(distinct, values))
    places = np.full(int(offsets[-1]) + 2, -1, np.int32)
    places[offsets.astype(int)] = np.arange(len(distinct))
    return places[np.where(missing, -1, values - distinct[0]).astype(int)]


def _spelt(level: Any) -> str:
    if isinstance(level, float) and 2**53 <= abs(level) < _LARGEST:
        return repr(level)
    # Dates that are levels of a category are compared as text.
    return repr(label_text(level)) if isinstance(level, datetime.date) else literal(level)
