"""Whatever table the user passes, as a DataFrame of types that pandas can work with."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._checks import OptionError
from bknn_opt.errors import InputError

# What Arrow and pandas raise at a type or a value that they do not support.
_UNSUPPORTED = (NotImplementedError, ValueError, TypeError, OverflowError)


def private_copy(data: Any) -> pd.DataFrame:
    """A pandas, polars or other Arrow-compatible table as a DataFrame that we may modify."""
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        frame = _from_pandas(data)
    elif library == "polars" and hasattr(data, "get_columns"):
        frame = _side_by_side(data.columns, [_from_polars(each) for each in data.get_columns()])
    elif hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        table = pa.table(data)
        columns = list(map(_from_arrow, table.column_names, table.columns))
        frame = _side_by_side(table.column_names, columns)
    else:
        kind = f"{library}.{type(data).__name__}"
        raise OptionError(
            "data",
            "must be a pandas DataFrame, or a table that speaks Arrow such as a polars "
            f"DataFrame, not {kind.removeprefix('builtins.')}.",
        )
    if not len(frame):
        raise InputError("The table has no rows.")
    return frame


def comparable(series: pd.Series) -> pd.Series:
    """The column, or its values as Python objects if Arrow cannot compare those of its type."""
    if not isinstance(series.dtype, pd.ArrowDtype):
        return series
    cells = _arrow_cells(series)
    with suppress(*_UNSUPPORTED):
        pc.dictionary_encode(cells[:1])
        return series
    return _as_objects(series.name, cells).set_axis(series.index).rename(series.name)


def _side_by_side(names: list[str], columns: list[pd.Series]) -> pd.DataFrame:
    # By position, since names may repeat.
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis=1)


def _from_pandas(data: pd.DataFrame) -> pd.DataFrame:
    frame = data.copy()
    for place, (name, dtype) in enumerate(frame.dtypes.items()):
        if isinstance(dtype, np.dtype) and not dtype.isnative:
            frame.isetitem(place, frame.iloc[:, place].to_numpy().astype(dtype.newbyteorder("=")))
        elif isinstance(dtype, pd.ArrowDtype):
            cells = _common_type(_arrow_cells(frame.iloc[:, place]))
            frame.isetitem(place, _as_stored(name, cells).set_axis(frame.index))
    dtype = frame.index.dtype
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        frame.index = frame.index.astype(dtype.newbyteorder("="))
    return frame


def _from_polars(column: Any) -> pd.Series:
    # Arrow would get only the memory addresses of Python objects.
    if column.dtype.is_object():
        return pd.Series(column.to_list(), dtype=object)
    try:
        cells = pa.chunked_array([column.to_arrow()])
    except _UNSUPPORTED:  # such as integers of 128 bits
        return pd.Series(column.to_list(), dtype=object)
    return _from_arrow(column.name, cells)


def _from_arrow(name: Hashable, cells: pa.ChunkedArray) -> pd.Series:
    cells = _common_type(cells)
    # Inside lists and structs, pandas would turn whole numbers with missing cells into floats.
    if pa.types.is_nested(cells.type):
        return _as_stored(name, cells)
    if cells.type == pa.uuid():  # which older releases of pyarrow give to pandas as bytes
        return _as_objects(name, cells)
    try:
        # pandas restores periods and intervals from a table, but not from a bare array.
        return pa.table([cells], ["cells"]).to_pandas(types_mapper=_nullable)["cells"]
    except _UNSUPPORTED:
        # Python's own times would drop the nanoseconds.
        keep = _as_stored if pa.types.is_time(cells.type) else _as_objects
        return keep(name, cells)


def _nullable(kind: pa.DataType) -> Any:
    """pandas' nullable type for integers or booleans, so that missing cells keep them as such."""
    if pa.types.is_integer(kind):
        return pd.api.types.pandas_dtype(str(kind).replace("uint", "UInt").replace("int", "Int"))
    return pd.BooleanDtype() if pa.types.is_boolean(kind) else None


def _as_stored(name: Hashable, cells: pa.ChunkedArray) -> pd.Series:
    """The cells in their Arrow type, if pandas can copy and describe those, or else as objects."""
    with suppress(*_UNSUPPORTED):
        series = pd.Series(pd.arrays.ArrowExtensionArray(cells))
        pd.api.types.is_object_dtype(series[:1].repeat(2).dtype)  # raises if pandas cannot
        return series
    return _as_objects(name, cells)


def _as_objects(name: Hashable, cells: pa.ChunkedArray) -> pd.Series:
    try:
        return pd.Series(cells.to_pylist(), dtype=object)
    except _UNSUPPORTED as error:
        raise InputError(
            f"{name!r} is stored as {cells.type}, and Python cannot hold its values ({error}). "
            "Convert the column, or leave it out of the table."
        ) from error


def _arrow_cells(series: pd.Series) -> pa.ChunkedArray:
    return pa.chunked_array(series.array.__arrow_array__())


def _common_type(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """The same values in a type that Arrow can sort, compare and copy from, if there is one."""
    if pa.types.is_run_end_encoded(cells.type):
        with suppress(*_UNSUPPORTED):
            cells = pc.run_end_decode(cells)
    if pa.types.is_dictionary(cells.type):
        return _with_proper_levels(cells)
    wider = {
        pa.string_view(): pa.large_string(),
        pa.binary_view(): pa.large_binary(),
        pa.float16(): pa.float32(),
    }
    for old, new in wider.items():
        if cells.type == old:
            return cells.cast(new)
    return cells


def _with_proper_levels(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Categories as pandas needs them: one list for all chunks, with no null, NaN or repeat."""
    chunks = cells.chunks or [cells.combine_chunks()]
    dictionaries = (pa.chunked_array([chunk.dictionary]) for chunk in chunks)
    stored = [_common_type(dictionary).combine_chunks() for dictionary in dictionaries]
    parts = list(zip(chunks, stored, strict=True))
    try:
        levels = pc.unique(pa.chunked_array(stored))
    except _UNSUPPORTED:  # levels such as lists cannot be categories, so they are decoded
        return pa.chunked_array([dictionary.take(chunk.indices) for chunk, dictionary in parts])
    levels = levels.filter(pc.invert(levels.is_null(nan_is_null=True)))
    codes = [pc.index_in(dictionary, levels).take(chunk.indices) for chunk, dictionary in parts]
    ordered = cells.type.ordered
    return pa.chunked_array(
        [pa.DictionaryArray.from_arrays(each, levels, ordered=ordered) for each in codes]
    )
