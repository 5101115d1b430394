"""Whatever table the user passes, as a DataFrame of types that pandas can work with."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bknn_opt._checks import OptionError
from bknn_opt.errors import InputError


def private_copy(data: Any) -> pd.DataFrame:
    """A pandas, polars or other Arrow-speaking table as a DataFrame that is ours to keep."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy()
    elif hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        frame = _from_arrow(pa.table(data))
    else:
        kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
        raise OptionError(
            "data",
            "must be a pandas DataFrame, or a table that speaks Arrow such as a polars "
            f"DataFrame, not {kind.removeprefix('builtins.')}.",
        )
    if not len(frame):
        raise InputError("The table has no rows.")
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and not dtype.isnative:
            frame.isetitem(place, frame.iloc[:, place].to_numpy().astype(dtype.newbyteorder("=")))
        elif isinstance(dtype, pd.ArrowDtype) and _usual(kind := dtype.pyarrow_dtype) != kind:
            cells = _recast(pa.chunked_array(frame.iloc[:, place].array.__arrow_array__()))
            frame.isetitem(place, pd.arrays.ArrowExtensionArray(cells))
    if isinstance(dtype := frame.index.dtype, np.dtype) and not dtype.isnative:
        frame.index = frame.index.astype(dtype.newbyteorder("="))
    return frame


def _from_arrow(table: pa.Table) -> pd.DataFrame:
    def nullable(kind: pa.DataType) -> Any:
        """Whole numbers with gaps must not pass through floats."""
        if pa.types.is_integer(kind):
            return pd.api.types.pandas_dtype(
                str(kind).replace("uint", "UInt").replace("int", "Int")
            )
        return pd.BooleanDtype() if pa.types.is_boolean(kind) else None

    table = pa.table([_recast(column) for column in table.columns], table.column_names)
    return table.to_pandas(types_mapper=nullable)


def _usual(kind: pa.DataType) -> pa.DataType:
    """The type that holds the same values, and that Arrow can sort, compare and copy from."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), _usual(kind.value_type), kind.ordered)
    views = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    return views.get(kind, pa.float32() if kind == pa.float16() else kind)


def _recast(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return cells.cast(_usual(cells.type))
