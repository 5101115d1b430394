"""Columns of the user's table as numbers, with errors that name the rows."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.api import types

from bknn_opt._faults import for_each
from bknn_opt._table.frames import comparable
from bknn_opt._table.grouping import Grouping, Groups, OtherWave
from bknn_opt._wording import closest, counted, label_text, listed
from bknn_opt.errors import InputError

MAX_LEVELS = 500
MAX_COLUMNS = 1000
MAX_VALUES = 1_000_000_000  # rows times encoded columns

MISSING = "(missing)"  # the label of the rows in which a grouping column is missing

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}


@dataclass(frozen=True)
class Variable:
    """An auxiliary: numbers, or the codes of a category's levels. Missing values are NaN."""

    name: Hashable
    values: np.ndarray
    levels: tuple[Any, ...] | None = None
    target: int | None = None  # the number of the one target that it counts for, if not for all

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Columns:
    """Checked access to the table. Only rows in `scope` have to be valid. It never changes."""

    data: pd.DataFrame
    labels: pd.Index  # the rows' names
    scope: np.ndarray
    withheld: Mapping[Hashable, np.ndarray]  # cells that are neither to be filled nor given
    grouping: Grouping | None  # if rows belong together

    def __init__(self, data: pd.DataFrame, id_column: Hashable | None) -> None:
        everyone = np.ones(len(data), np.bool_)
        vars(self).update(data=data, labels=data.index, scope=everyone, withheld={}, grouping=None)
        if id_column is not None:
            ids = self.get(id_column, "id")
            advice = "Give each row its own identifier, or leave out id."
            missing = ids.isna().to_numpy()
            repeated = ids.duplicated(keep=False).to_numpy() & ~missing
            self.refuse_each(
                [
                    (id_column, missing, "is missing", advice),
                    (id_column, repeated, "is repeated", advice),
                ]
            )
            vars(self).update(labels=pd.Index(ids))

    def over(self, data: pd.DataFrame) -> Columns:
        """The same rows and scope, with other contents."""
        return self._but(data=data)

    def within(self, scope: Any) -> Columns:
        """With these rows in scope, or with all of them for True."""
        return self._but(scope=np.broadcast_to(scope, len(self.data)).copy())

    def withholding(self, name: Hashable, cells: np.ndarray) -> Columns:
        """With these cells of a column withheld too, (N,)."""
        return self._but(withheld={**self.withheld, name: cells | self.withheld.get(name, False)})

    def grouped(self, grouping: Grouping | None) -> Columns:
        return self._but(grouping=grouping)

    def _but(self, **changes: Any) -> Columns:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def get(self, name: Hashable, role: str) -> pd.Series:
        if isinstance(name, OtherWave):
            series = self.get(name.column, role).reset_index(drop=True)
            return series.reindex(self.other_wave(name.later)).set_axis(self.data.index)
        places = np.flatnonzero([column == name for column in self.data.columns.tolist()])
        if not len(places):
            raise InputError(
                f"There is no column {name!r} (given as {role}). {closest(name, self.data.columns)}"
            )
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are called {name!r}. Rename all but one.")
        return comparable(self.data.iloc[:, places[0]])

    @property
    def groups(self) -> Groups:
        return self.grouping.groups if self.grouping else Groups()

    def other_wave(self, later: bool) -> np.ndarray:
        """(N,) the row of each row's previous wave, or of its next, or -1."""
        assert self.grouping is not None
        return self.grouping.next if later else self.grouping.previous

    def missing(self, target: Hashable) -> np.ndarray:
        """Nullable floats can hold NaN as well as NA, and pandas counts only the second."""
        series = self.get(target, "target")
        if series.dtype.kind == "f":
            return np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
        return series.isna().to_numpy()

    @property
    def markers(self) -> dict[Hashable, Hashable]:
        """For each column that has one, the column that marks its skipped cells."""
        markers = self.data.attrs.get("skipped")
        return markers if isinstance(markers, dict) else {}

    def skipped(self, target: Hashable) -> np.ndarray:
        """The cells whose question did not apply, as `read` marks them, and those withheld."""
        markers = self.markers
        withheld = self.withheld.get(target, np.zeros(len(self.data), np.bool_))
        if target not in markers:
            return withheld
        if markers[target] not in self.data.columns:
            raise InputError(
                f"The column {markers[target]!r}, which marks where {target!r} was skipped, is no "
                "longer in the table. Keep it, or delete its entry from data.attrs['skipped']."
            )
        marks = self.get(markers[target], "the mark of skipped cells")
        return withheld | (marks.to_numpy(bool, na_value=False) & self.missing(target))

    def refuse(self, name: Hashable, bad: np.ndarray, problem: str, advice: str) -> None:
        if (bad := bad & self.scope).any():
            raise InputError(f"{name!r} {problem} in {self.rows(bad)}. {advice}")

    def refuse_each(self, cases: Iterable[tuple[Hashable, np.ndarray, str, str]]) -> None:
        """`refuse` for several cases, in one error."""
        for_each(lambda case: self.refuse(*case), cases)

    def rows(self, which: np.ndarray) -> str:
        labels = self.labels[which]
        return f"{counted(len(labels), 'row')} ({listed(labels)})"

    def weights(self, name: Hashable | None) -> np.ndarray:
        return np.ones(len(self.data)) if name is None else self.positive(name, "weights")

    def positive(self, name: Hashable, role: str) -> np.ndarray:
        values = as_numbers(self.get(name, role))
        if values is None:
            self._refuse_text(name, self.get(name, role), f"As {role} it must hold numbers.")
        advice = f"As {role} it must be above zero. Correct these rows or leave them out."
        self.refuse_each(
            [
                *_too_large(name, values),
                (name, np.isnan(values), "is missing", advice),
                (name, values <= 0, "is negative or zero", advice),
            ]
        )
        return values

    def finite(self, name: Hashable, role: str) -> np.ndarray | None:
        """The column as floats, or None if it does not hold numbers."""
        values = as_numbers(self.get(name, role))
        if values is not None:
            self.refuse_each(_too_large(name, values))
        return values

    def variable(self, name: Hashable, role: str) -> Variable:
        series = self.get(name, role)
        if not (series.notna().to_numpy() & self.scope).any():
            self.refuse(name, self.scope, "is missing everywhere,", f"Remove it from {role}.")
        values = self.finite(name, role)
        if values is None:
            values = as_days(series)
        if values is not None:
            return Variable(name, values)
        codes, levels = as_levels(series, self.scope)
        declared = isinstance(series.dtype, pd.CategoricalDtype)
        if not declared:
            self._refuse_disguised_numbers(name, series, codes, levels)
        if len(levels) > MAX_LEVELS or (50 < len(levels) == (codes >= 0).sum()):
            raise InputError(
                f"{name!r} has {len(levels):,} different values in {self.scope.sum():,} rows, so "
                f"it is probably an identifier (a category may have {MAX_LEVELS} levels). "
                f"Remove it from {role}, or group its values."
            )
        return Variable(name, np.where(codes < 0, np.nan, codes), tuple(levels))

    def _refuse_disguised_numbers(
        self, name: Hashable, series: pd.Series, codes: np.ndarray, levels: list[Any]
    ) -> None:
        """Numbers stored as text, or spoilt by a few words, must not pass for a category."""
        numeric = pd.to_numeric(pd.Series(map(str, levels)), errors="coerce").notna().to_numpy()
        mostly = numeric[codes[codes >= 0]].mean() >= 0.8
        if mostly and (numeric.sum() > 20 if numeric.all() else numeric.sum() > 2):
            advice = "Convert it with pandas.to_numeric, or with astype('category') if it is one."
            self._refuse_text(name, series, advice)

    def _refuse_text(self, name: Hashable, series: pd.Series, advice: str) -> NoReturn:
        parsed = pd.to_numeric(series.astype(str), errors="coerce")
        words = (parsed.isna() & series.notna()).to_numpy() & self.scope
        found = listed([repr(word) for word in series[words].astype(str).unique()], 3)
        self.refuse(name, words, f"holds text that is no number ({found})", advice)
        raise InputError(f"{name!r} holds numbers as text or as categories. {advice}")


def _too_large(name: Hashable, values: np.ndarray) -> list[tuple[Hashable, np.ndarray, str, str]]:
    advice = "Correct these values, or set them to missing."
    infinite = np.isinf(values)
    return [
        (name, infinite, "is infinite", advice),
        (name, (np.abs(values) > 1e100) & ~infinite, "is too large to square", advice),
    ]


def as_numbers(series: pd.Series) -> np.ndarray | None:
    dtype = series.dtype
    if types.is_object_dtype(dtype):
        if types.infer_dtype(series.dropna()) not in _NUMBERS:
            return None
        return series.where(series.notna(), np.nan).to_numpy(dtype=float)
    if types.is_complex_dtype(dtype) or not (
        types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)
    ):
        return None
    if isinstance(dtype, pd.CategoricalDtype):
        return None
    return series.to_numpy(dtype=float, na_value=np.nan)


def as_days(series: pd.Series) -> np.ndarray | None:
    """Dates as days since 1970, and durations as days."""
    if types.is_object_dtype(series.dtype) and types.infer_dtype(series) in ("date", "datetime"):
        series = pd.to_datetime(series, utc=True)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind == "M":
        series = pd.to_datetime(series, utc=True) - pd.Timestamp(0, tz="UTC").as_unit("s")
    if series.dtype.kind != "m":
        return None
    return (series / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)


def as_levels(series: pd.Series, scope: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Codes (-1 where missing or out of scope) and the levels in scope.

    Levels are ordered by their text, so that no result depends on how the column was stored.
    """
    try:
        codes, uniques = pd.factorize(series)
    except TypeError as error:
        raise InputError(
            f"{series.name!r} holds lists or the like. Give one value a cell."
        ) from error
    codes = np.where(scope, codes, -1)
    found = uniques.tolist()
    used = np.bincount(codes + 1, minlength=len(found) + 1)[1:].nonzero()[0].tolist()
    used.sort(key=lambda code: _natural(found[code]))
    renumbered = np.full(len(found) + 1, -1)
    renumbered[used] = np.arange(len(used))
    return renumbered[codes], [found[code] for code in used]


def group_rows(
    columns: Columns, names: Sequence[Hashable], role: str, *, if_missing: str | None = None
) -> tuple[np.ndarray, list[Any]]:
    """Codes and labels of the groups that some columns form; labels are tuples if several do.

    A missing value is an error, unless `if_missing` gives it a label.
    """
    codes: np.ndarray = np.where(columns.scope, 0, -1)
    labels: list[tuple[Any, ...]] = [()]
    for name in names:
        part, levels = as_levels(columns.get(name, role), columns.scope)
        if if_missing is None:
            advice = f"Every row needs a value for {role}. Fill these in, or leave the rows out."
            columns.refuse(name, part < 0, "is missing", advice)
        part = np.where(part < 0, len(levels), part)
        levels = [*levels, if_missing]
        inside, pairs = pd.factorize((codes * len(levels) + part)[columns.scope], sort=True)
        labels = [(*labels[pair // len(levels)], levels[pair % len(levels)]) for pair in pairs]
        codes[columns.scope] = inside
    return codes, [label[0] if len(label) == 1 else label or "all" for label in labels]


def split_by(keys: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct row of `keys` (n, columns), in order."""
    if (keys == keys[:1]).all():
        return [np.arange(len(keys))]
    order = np.lexsort(keys.T)
    changes = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    return np.split(order, np.flatnonzero(changes) + 1)


def encode(variables: Sequence[Variable], rows: np.ndarray) -> np.ndarray:
    """The variables side by side at `rows`, with one 0/1 column for each level of a category."""
    width = sum(variable.width for variable in variables)
    if width > MAX_COLUMNS or width * len(rows) > MAX_VALUES:
        widest = sorted(variables, key=lambda variable: -variable.width)
        raise InputError(
            f"The auxiliaries make {width:,} encoded columns in {len(rows):,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_VALUES:,} values. Drop some or group their levels. "
            f"The widest are {listed([f'{v.name!r} ({v.width})' for v in widest], 3)}."
        )
    out = np.zeros((len(rows), width))
    start = 0
    for variable in variables:
        values = variable.values[rows]
        if variable.levels is None:
            out[:, start] = values
        else:
            missing = np.isnan(values)
            out[np.arange(len(rows)), start + np.where(missing, 0, values).astype(np.int64)] = 1.0
            out[missing, start : start + variable.width] = np.nan
        start += variable.width
    return out


def _natural(level: Any) -> tuple[int, float, str]:
    text = label_text(level)
    try:
        number = float(text)
    except ValueError:
        return 1, 0.0, text
    return (0, number, text) if number == number else (1, 0.0, text)
