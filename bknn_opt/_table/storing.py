"""Computed numbers as cells of a column's own type. Dates and durations are computed in days."""

from __future__ import annotations

import datetime as dt
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from bknn_opt.errors import InputError

_MICROSECONDS = 86_400 * 10**6  # in a day
_NOISE = 16 * np.finfo(float).eps  # the relative error that a few operations leave
_CENTURY = 36_525  # days; a short duration may be the difference of two dates this large
_MOST_DAYS = 10**8  # more would overflow a count of microseconds


def with_values(column: pd.Series, rows: np.ndarray, values: np.ndarray) -> pd.Series:
    """The column with `values` in `rows`, whose present cells show the format to take, if any.

    The dtype is kept, except that a category gains levels, and an empty column of text becomes one
    of numbers.
    """
    if isinstance(column.dtype, pd.SparseDtype):
        return with_values(column.sparse.to_dense(), rows, values).astype(column.dtype)
    if isinstance(column.dtype, pd.CategoricalDtype):
        new = _as_levels(column, values)
        column = with_levels(column, pd.Series(new))
    else:
        if _holds_no_numbers(column):
            column = pd.Series(np.nan, column.index, name=column.name)
        new = _as_cells(column, values, column.iloc[rows[0]])
    cells = column.array.copy()
    cells[rows] = new
    return pd.Series(cells, column.index, column.dtype, column.name)


def with_levels(category: pd.Series, values: pd.Series) -> pd.Series:
    """With any further levels that the `values` have. Ascending numbers stay ascending."""
    known = category.cat.categories
    levels = pd.Index(values.dropna().astype(object).unique(), dtype=object)
    further = levels[~levels.isin(known)].infer_objects()
    if not len(further):
        return category
    category = category.cat.add_categories(further)
    levels = category.cat.categories
    if levels.dtype.kind in "iufb" and known.is_monotonic_increasing:
        return category.cat.reorder_categories(levels.sort_values())
    return category


def range_of_type(column: pd.Series) -> tuple[float, float]:
    """The least and the greatest number that the column can hold."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    if dtype.kind == "b":
        return 0, 1
    if dtype.kind in "iu":
        limits = np.iinfo(getattr(dtype, "subtype", dtype))
        return limits.min, limits.max
    return -np.inf, np.inf


def as_durations(days: np.ndarray) -> np.ndarray:
    """Days in microseconds, without the few by which arithmetic on dates misses a round time."""
    whole = np.floor(days)
    micro = (days - whole) * _MICROSECONDS
    round_time = micro.round(-3)
    noise = _NOISE * np.maximum(np.abs(days), _CENTURY) * _MICROSECONDS
    micro = np.where(np.abs(micro - round_time) <= noise, round_time, micro.round())
    return (whole.astype(np.int64) * _MICROSECONDS + micro.astype(np.int64)).view("m8[us]")


def as_moments(days: np.ndarray) -> pd.DatetimeIndex:
    """Days since 1970 as times in UTC, without a time zone."""
    return pd.DatetimeIndex(as_durations(days).view("M8[us]"))


def _holds_no_numbers(column: pd.Series) -> bool:
    """Whether the column is empty, and of a type that readers give to a column without values."""
    dtype = column.dtype
    null = isinstance(dtype, pd.ArrowDtype) and pa.types.is_null(dtype.pyarrow_dtype)
    text = types.is_string_dtype(dtype) and not types.is_object_dtype(dtype)
    return (null or text) and bool(column.isna().all())


def _as_levels(column: pd.Series, values: np.ndarray) -> Any:
    levels = column.cat.categories
    if types.is_bool_dtype(levels):
        return _booleans(column, values)
    if levels.dtype.kind == "f":
        return values.astype(getattr(levels.dtype, "numpy_dtype", levels.dtype))
    whole = (values == values.round()).all() and np.abs(values).max() < 2**63
    return values.astype(np.int64) if whole else values


def _as_cells(column: pd.Series, values: np.ndarray, example: Any) -> Any:
    dtype = column.dtype
    if dtype.kind in "mM" or isinstance(example, dt.date) or isinstance(dtype, pd.PeriodDtype):
        return _times(column, values, example)
    if dtype.kind == "b" or isinstance(example, bool | np.bool_):
        return pd.array(_booleans(column, values).tolist(), dtype)
    if dtype.kind in "iu":
        return pd.array(_integers(column, values), dtype)
    if isinstance(example, Decimal) or dtype.type is Decimal:
        return _decimals(column, values, example)
    if isinstance(example, int | np.integer) and (values % 1 == 0).all():
        return pd.array([int(each) for each in values], dtype)
    return pd.array(values, dtype)


def _booleans(column: pd.Series, values: np.ndarray) -> np.ndarray:
    if (other := (values != 0) & (values != 1)).any():
        _refuse(column, values[other])
    return values == 1


def _integers(column: pd.Series, values: np.ndarray) -> np.ndarray:
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    least, most = range_of_type(column)
    whole = values.round()
    beyond = (whole >= float(most + 1)) | (whole < least)
    if (unfit := beyond | ~np.isclose(values, whole, _NOISE, 1e-9)).any():
        _refuse(column, values[unfit])
    return whole.astype(dtype)


def _decimals(column: pd.Series, values: np.ndarray, example: Any) -> Any:
    numbers = [Decimal(f"{each:.15g}") for each in values]
    if not isinstance(column.dtype, pd.ArrowDtype):
        # Adding the example's zero pads to its number of decimals.
        return pd.array([each + 0 * example for each in numbers], column.dtype)
    kind = column.dtype.pyarrow_dtype
    try:
        cells = pa.array([f"{each:.{max(kind.scale, 0)}f}" for each in numbers]).cast(kind)
    except pa.ArrowInvalid:
        _refuse(column, values)
    return pd.array(cells, column.dtype)


def _times(column: pd.Series, days: np.ndarray, example: Any) -> Any:
    """A column of dates or of periods takes the one in which the computed moment lies."""
    dtype = column.dtype
    if np.abs(days).max() > _MOST_DAYS:
        _refuse(column, days)
    try:
        if dtype.kind == "m":
            return _in_unit(pd.TimedeltaIndex(as_durations(days)), dtype)
        moments = as_moments(days)
        if isinstance(dtype, pd.PeriodDtype):
            return moments.to_period(dtype.freq).array
        if isinstance(dtype, pd.ArrowDtype) and pa.types.is_date(dtype.pyarrow_dtype):
            return pd.array(moments.date, dtype)
        if dtype.kind == "M":
            return _in_unit(moments, dtype)
        return pd.array(_objects_like(example, moments), object)
    except (ValueError, OverflowError):
        _refuse(column, days)


def _in_unit(times: Any, dtype: Any) -> Any:
    """Moments in UTC, or durations, in the unit and the time zone of a type."""
    kind = getattr(dtype, "pyarrow_dtype", dtype)
    unit = np.datetime_data(kind)[0] if isinstance(kind, np.dtype) else kind.unit
    times = times.as_unit(unit) if unit == "ns" else times.round(unit).as_unit(unit)
    if zone := getattr(kind, "tz", None):
        times = times.tz_localize("UTC").tz_convert(zone)
    return pd.array(times, dtype)


def _objects_like(example: dt.date, moments: pd.DatetimeIndex) -> np.ndarray:
    if not isinstance(example, dt.datetime):
        return moments.date
    if example.tzinfo:
        moments = moments.tz_localize("UTC").tz_convert(example.tzinfo)
    if isinstance(example, pd.Timestamp):
        return moments.to_numpy(object)
    return moments.to_pydatetime()


def _refuse(column: pd.Series, values: np.ndarray) -> NoReturn:
    raise InputError(
        f"{column.name!r} is stored as {column.dtype}, which cannot hold the computed "
        f"value {values[np.abs(values).argmax()]:.15g}. Convert it to a wider type."
    )
