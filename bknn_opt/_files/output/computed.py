"""Writing computed values, which no donor's cell holds, in the storage type of their column."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.dates import LOOSE_CLOCK, as_clock
from bknn_opt._files.cells.text import is_text, matches, plain, trimmed
from bknn_opt._files.formats.excel import Cell
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Table
from bknn_opt.errors import InputError

_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def with_numbers(table: Table, column: Column, rows: np.ndarray, values: np.ndarray) -> Column:
    """The column with `values` in `rows`.

    Those rows already hold copies of the donors' cells, whose formats the new values take on.
    """
    if not len(rows):
        return column
    for declared in column.details.get("ranges", ()):
        if (hit := (values >= declared["lo"]) & (values <= declared["hi"])).any():
            raise InputError(
                f"The computed value {values[hit][0]:.15g} is one that the file declares missing "
                f"in column {column.name!r}. Give the column a code that no amount can reach."
            )
    for store in _ways_to_store(table, column):
        with suppress(InputError, pa.ArrowInvalid):
            changed = store(column, rows, values)
            read_back = pd.Series(table.reader(changed, Remarks()).values()).iloc[rows]
            if np.allclose(read_back.to_numpy(float), values, 1e-6, 0):
                return changed
    raise InputError(
        f"Column {column.name!r} cannot hold the computed values, such as {values.max():.15g}, as "
        "it is stored. Give it a wider numeric type in the input, and no missing or skip code "
        "that an amount can reach."
    )


def _ways_to_store(table: Table, column: Column) -> list[Callable[..., Column]]:
    """Functions that store numbers in the column, to try until the numbers read back unchanged."""
    if column.calendar is not None and table.source.format != "parquet":
        # Stata's times are stored in milliseconds, and read in seconds unless they are --numeric.
        return [partial(_as_serials, scale=scale) for scale in (1, 1000)]
    marks = ["."] if table.source.format == "xlsx" else [table.style.decimal, ".", ","]
    return [partial(_stored, mark=mark) for mark in marks]


def _as_serials(column: Column, rows: np.ndarray, values: np.ndarray, scale: int) -> Column:
    assert column.serials is not None
    serials = column.serials.copy()
    serials[rows] = values * scale
    return replace(column, serials=serials, native=serials).dated()


def _stored(column: Column, rows: np.ndarray, values: np.ndarray, mark: str) -> Column:
    """The column with the values in its own type. Text gets the decimal `mark`."""
    cells = plain(column.cells)
    order = np.arange(len(column.cells))
    order[rows] = len(order) + np.arange(len(rows))
    if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
        new = pa.array(values).cast(cells.type)
    elif pa.types.is_time(cells.type) or pa.types.is_duration(cells.type):
        ticks = pa.array(np.round(values * _IN_A_SECOND[cells.type.unit]))
        new = ticks.cast(f"int{cells.type.bit_width}").view(cells.type)
    elif matches(trimmed(column.text().take(rows)), LOOSE_CLOCK).any():
        new = pa.array(map(as_clock, values.tolist())).cast(cells.type)
    else:
        new = pa.array(_spelled_like(column.text().take(rows), values, mark, cells.type))
        new = new.cast(cells.type)
    changed = replace(column, cells=pa.concat_arrays([cells, new]).take(order))
    if "stored" in column.details:  # Parquet's original cells, which lack the new values
        return replace(changed, native=None, details={"field": column.details["field"]})
    if column.native is None or column.native.dtype == bool:  # which cells of a CSV were quoted
        return changed
    native = column.native.copy()
    numbers = column.numbers
    if numbers is None:
        native[rows] = values if native.dtype != object else new.to_pylist()
        return replace(changed, native=native)
    for row, value in zip(rows, values.tolist(), strict=True):
        native[row] = _cell_like(native[row], value)
    numbers = numbers.copy()
    numbers[rows] = [cell.serial is None for cell in native[rows]]
    return replace(changed, native=native, numbers=numbers)


def _spelled_like(copied: pa.Array, values: np.ndarray, mark: str, kind: pa.DataType) -> list[str]:
    """The values as text, with at least as many decimals as every copied cell has.

    Cells such as 12.50 and 3.00 show that the column always has two.
    """
    decimals = min(len(cell.strip().partition(mark)[2]) for cell in copied.to_pylist())
    if not is_text(kind):
        mark = "."  # which Arrow needs to cast the text to a decimal type
    texts = []
    for value in values:
        whole, _, fraction = np.format_float_positional(value, trim="-").partition(".")
        texts.append((whole + mark + fraction.ljust(decimals, "0")).rstrip(mark))
    return texts


def _cell_like(donor: Cell, value: float) -> Cell:
    if isinstance(donor.value, (dt.time, dt.timedelta)):
        # A workbook counts time in days.
        duration = dt.timedelta(seconds=value)
        return Cell(duration, donor.number_format, serial=duration / dt.timedelta(days=1))
    return Cell(int(value) if value.is_integer() else value, donor.number_format)
