"""Numbers that no cell of the file holds, stored as their column stores its own."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.text import is_text, plain
from bknn_opt._files.formats.excel import Cell
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Table
from bknn_opt.errors import InputError


def with_numbers(table: Table, column: Column, rows: np.ndarray, values: np.ndarray) -> Column:
    """The `rows` hold copies of observed cells, whose formats they keep."""
    if not len(rows):
        return column
    for declared in column.details.get("ranges", ()):
        if (hit := (values >= declared["lo"]) & (values <= declared["hi"])).any():
            raise InputError(
                f"The computed value {values[hit][0]:.15g} is one that the file declares missing "
                f"in column {column.name!r}. Give the column a code that no amount can reach."
            )
    marks = ["."] if table.source.format == "xlsx" else [table.style.decimal, ".", ","]
    for mark in marks:
        with suppress(InputError, pa.ArrowInvalid):
            changed = _stored(column, rows, values, mark)
            found = pd.Series(table.reader(changed, Remarks()).values()).iloc[rows]
            if np.allclose(found.to_numpy(float), values, 1e-6, 0):
                return changed
    raise InputError(
        f"Column {column.name!r} cannot hold the computed values, such as {values.max():.15g}, as "
        "it is stored. Give it a wider numeric type in the input, and no missing or skip code "
        "that an amount can reach."
    )


def _stored(column: Column, rows: np.ndarray, values: np.ndarray, mark: str) -> Column:
    cells, order = plain(column.cells), np.arange(len(column.cells))
    order[rows] = len(order) + np.arange(len(rows))
    if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
        new = pa.array(values).cast(cells.type)
    else:
        # 12.50 beside 3.00 says that every value has two decimals.
        copied = column.text().take(rows).to_pylist()
        width = min(len(each.strip().partition(mark)[2]) for each in copied)
        spelled = (np.format_float_positional(each, trim="-").partition(".") for each in values)
        mark = mark if is_text(cells.type) else "."
        texts = [(whole + mark + rest.ljust(width, "0")).rstrip(mark) for whole, _, rest in spelled]
        new = pa.array(texts).cast(cells.type)
    changed = replace(column, cells=pa.concat_arrays([cells, new]).take(order))
    if "stored" in column.details:
        return replace(changed, native=None, details={"field": column.details["field"]})
    if column.native is None or column.native.dtype == bool:  # a text file's marks of quotes
        return changed
    native, numbers = column.native.copy(), column.numbers
    if numbers is None:
        native[rows] = values if native.dtype != object else new.to_pylist()
        return replace(changed, native=native)
    for row, value in zip(rows, values.tolist(), strict=True):
        native[row] = Cell(int(value) if value.is_integer() else value, native[row].number_format)
    return replace(changed, native=native, numbers=numbers | (order >= len(order)))
