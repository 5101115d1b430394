"""Arrow's rarer types, as the plain ones that the rest of the package knows."""

from __future__ import annotations

import json
import uuid
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.column import Column, Dated
from bknn_opt._files.cells.text import TEXT, is_number, plain


def readable(column: Column, metadata: Mapping[bytes, bytes] | None = None) -> Column:
    """The column with its cells in a plain type; the same object if they already are.

    `metadata` is that of the Arrow field, which names an extension type if none is registered.
    """
    cells = column.cells
    metadata = metadata or {}
    extension = metadata.get(b"ARROW:extension:name", b"").decode()
    settings = metadata.get(b"ARROW:extension:metadata", b"")
    if pa.types.is_run_end_encoded(cells.type):
        cells = pc.run_end_decode(cells)
    if pa.types.is_dictionary(cells.type):
        levels = readable(Column(column.name, cells.dictionary))
        if levels.cells.type != cells.type.value_type:
            values = plain(levels.cells)
            ordered = cells.type.ordered
            cells = pa.DictionaryArray.from_arrays(cells.indices, values, ordered=ordered)
            return replace(column, cells=cells, caveat=levels.caveat)
    if isinstance(cells.type, pa.BaseExtensionType):
        extension = cells.type.extension_name
        if isinstance(cells.type, pa.ExtensionType):
            settings = cells.type.__arrow_ext_serialize__()
        cells = cells.storage
    cells = without_views(cells)
    if extension == "pandas.period":
        serials = cells.to_numpy(zero_copy_only=False).astype(float)
        frequency = json.loads(settings)["freq"]
        calendar = partial(_periods, frequency)
        to_serials = partial(_ordinals, frequency)
        return replace(column, serials=serials, calendar=calendar, to_serials=to_serials).dated()
    if extension == "pandas.interval":
        cells = _intervals(cells, json.loads(settings)["closed"])
        return replace(column, cells=cells, categorical=True)
    if extension == "arrow.uuid":
        cells = pa.array([raw and str(uuid.UUID(bytes=raw)) for raw in cells.to_pylist()], TEXT)
    elif extension == "arrow.bool8":
        cells = cells.cast(pa.bool_())
    elif extension and is_number(cells.type):
        return replace(column, cells=cells, caveat=f"{extension} is taken as its stored numbers")
    return column if cells is column.cells else replace(column, cells=cells)


def without_views(cells: pa.Array) -> pa.Array:
    """String and binary views as ordinary arrays, since Arrow cannot take or filter views."""
    wider = {pa.string_view(): TEXT, pa.binary_view(): pa.large_binary()}.get(cells.type)
    return cells if wider is None else cells.cast(wider)


def _periods(frequency: str, serials: np.ndarray) -> Dated:
    empty = np.isnan(serials)
    try:
        periods = pd.PeriodIndex.from_ordinals(
            np.where(empty, 0, serials).astype(np.int64), freq=frequency
        )
        if not ((periods.year >= 1) & (periods.year <= 9999)).all():
            raise ValueError(frequency)
        starts = pa.array(periods.to_timestamp(how="start").to_numpy(), mask=empty)
    except (ValueError, OverflowError):
        return Dated(None, f"periods ({frequency}) are taken as their count from 1970")
    days = starts.cast(pa.date32(), safe=False)
    whole = days.cast(starts.type).equals(starts)
    return Dated(days if whole else starts, f"periods ({frequency}) are taken as their start")


def _ordinals(frequency: str, moments: pd.DatetimeIndex) -> np.ndarray:
    return moments.to_period(frequency).asi8.astype(float)


def _intervals(cells: pa.Array, closed: str) -> pa.Array:
    """Such as (0, 10], as categories in the order of their ends."""
    # Missing cells are dropped first, or whole ends would become floats, spelled 0.0 and 10.0.
    left, right = (ends.to_pandas() for ends in cells.drop_null().flatten())
    intervals = pd.Categorical(pd.arrays.IntervalArray.from_arrays(left, right, closed))
    names = pa.array([str(level) for level in intervals.categories], TEXT)
    codes = np.full(len(cells), -1, intervals.codes.dtype)
    codes[cells.is_valid().to_numpy(zero_copy_only=False)] = intervals.codes
    places = pa.array(codes, mask=codes < 0)
    return pa.DictionaryArray.from_arrays(places, names, ordered=True)
