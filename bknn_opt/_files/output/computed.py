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
import pyarrow.compute as pc

from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.dates import LOOSE_CLOCK, as_clock
from bknn_opt._files.cells.text import among, is_text, matches, plain, trimmed
from bknn_opt._files.cells.values import FALSE, TRUE
from bknn_opt._files.formats.excel import Cell
from bknn_opt._files.output.dates import DateStyle
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Table
from bknn_opt._table.columns import as_days
from bknn_opt._table.storing import as_moments
from bknn_opt.errors import InputError

_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MILLISECOND = 1 / 86_400_000  # in days
_STATA_LONG = 2_147_483_620

Store = Callable[[Column, np.ndarray, np.ndarray], Column]


def with_numbers(table: Table, column: Column, rows: np.ndarray, values: np.ndarray) -> Column:
    """The column with `values` in `rows`. In a column of dates they are days since 1970.

    Those rows already hold copies of the donors' cells, whose formats the new values take on. In a
    column without any value they are still missing.
    """
    if not len(rows):
        return column
    column = _unmarked(column, rows)
    dates = _holds_dates(table, column)
    lost = np.ones(len(rows), np.bool_)
    for store in _ways_to_store_dates(table, column) if dates else _ways_to_store(table, column):
        with suppress(InputError, ValueError, OverflowError):
            changed = store(column, rows, values)
            lost = ~_reads_back(table, changed, rows, values, dates=dates)
            if not lost.any():
                break
    else:
        example = _shown(values[lost].max(), dates=dates)
        raise InputError(
            f"Column {column.name!r} cannot hold the computed values, such as {example}, as it is "
            "stored. Give it a wider numeric type in the input, and no missing or skip code that "
            "an amount can reach."
        )
    for declared in column.details.get("ranges", ()):
        assert changed.native is not None
        stored = changed.native[rows]
        if (hit := (stored >= declared["lo"]) & (stored <= declared["hi"])).any():
            raise InputError(
                f"The computed value {_shown(values[hit][0], dates=dates)} is one that the file "
                f"declares missing in column {column.name!r}. Give the column a code that no "
                "amount can reach."
            )
    return _with_room(changed, rows)


def _shown(value: float, *, dates: bool) -> str:
    return str(as_moments(np.array([value]))[0]) if dates else f"{value:.15g}"


def _unmarked(column: Column, rows: np.ndarray) -> Column:
    """The column without the marks by which its file calls these cells missing."""
    changed = np.zeros(len(column.cells), bool)
    changed[rows] = True
    declared = None if column.declared is None else column.declared & ~changed
    tags = None if column.tags is None else np.where(changed, "", column.tags)
    return replace(column, declared=declared, tags=tags)


def _with_room(column: Column, rows: np.ndarray) -> Column:
    """A Stata column of integers as one of doubles, if its new cells need that."""
    if column.native is None or not column.details.get("storage", "").startswith("int"):
        return column
    stored = column.native[rows]
    if (stored % 1 == 0).all() and np.abs(stored).max() <= _STATA_LONG:
        return column
    return replace(column, details=column.details | {"storage": "double"})


def _typed(table: Table, column: Column) -> pd.Series:
    reader = table.reader(column, Remarks())
    named = column.value_labels or column.categorical or reader.options.categorical
    if named and column.calendar is None:  # the codes were computed, and not their names
        reader.options = replace(reader.options, numeric=not _holds_booleans(column))
    return pd.Series(reader.values())


def _holds_dates(table: Table, column: Column) -> bool:
    reader = table.reader(column, Remarks())
    kind = reader.column.cells.type
    if not is_text(kind):
        return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind))
    with suppress(InputError):
        return bool(pd.Series(reader.values()).dtype.kind == "M")
    return False


def _holds_booleans(column: Column) -> bool:
    return bool(among(trimmed(column.text()), TRUE + FALSE).any())


def _reads_back(
    table: Table, column: Column, rows: np.ndarray, values: np.ndarray, *, dates: bool
) -> np.ndarray:
    """For each of the rows."""
    cells = _typed(table, column).iloc[rows]
    if not dates:
        return np.isclose(cells.to_numpy(float, na_value=np.nan), values, 1e-6, 0)
    days = as_days(cells)
    if days is None:
        return np.zeros(len(rows), np.bool_)
    # Text can be misread. A stored date or period is the one in which the moment lies.
    if is_text(column.cells.type):
        return np.isclose(days, values, 0, _MILLISECOND)
    return ~np.isnan(days)


def _ways_to_store(table: Table, column: Column) -> list[Store]:
    """Functions that store numbers in the column, to try until the numbers read back unchanged."""
    if column.calendar is not None:
        # Stata's times are stored in milliseconds, and read in seconds unless they are --numeric.
        return [partial(_as_serials, scale=scale) for scale in (1, 1000)]
    if _holds_booleans(column):
        return [_as_booleans]
    marks = ["."] if table.source.format == "xlsx" else [table.style.decimal, ".", ","]
    return [partial(_as_numbers, mark=mark) for mark in marks]


def _ways_to_store_dates(table: Table, column: Column) -> list[Store]:
    if not is_text(column.cells.type):
        return [_as_stored_dates]
    epoch = table.source.details.get("epoch")
    return [partial(_as_spelled_dates, day_first=first, epoch=epoch) for first in (True, False)]


def _as_serials(column: Column, rows: np.ndarray, values: np.ndarray, scale: int = 1) -> Column:
    assert column.serials is not None
    serials = column.serials.copy()
    serials[rows] = values * scale
    if "stored" not in column.details:
        return replace(column, serials=serials, native=serials).dated()
    # Parquet's periods, which are written from the stored cells.
    kind = column.details["stored"].type
    stored = pa.array(serials, from_pandas=True).cast(pa.int64())
    if isinstance(kind, pa.BaseExtensionType):
        stored = kind.wrap_array(stored)
    details = column.details | {"stored": stored}
    return replace(column, serials=serials, native=np.arange(len(stored)), details=details).dated()


def _as_stored_dates(column: Column, rows: np.ndarray, days: np.ndarray) -> Column:
    moments = as_moments(days)
    if column.to_serials is not None:
        return _as_serials(column, rows, column.to_serials(moments))
    kind = column.cells.type
    if pa.types.is_date(kind):
        moments = moments.floor("D")
    elif kind.unit != "ns":
        moments = moments.round(kind.unit)
    return _replaced(column, rows, pa.array(moments).cast(kind))


def _as_spelled_dates(
    column: Column, rows: np.ndarray, days: np.ndarray, day_first: bool, epoch: dt.datetime | None
) -> Column:
    text = trimmed(column.text())
    moments = as_moments(days).to_pydatetime().tolist()
    spelled = DateStyle.of(text, day_first=day_first).spelled(moments, text.take(rows).to_pylist())

    def cell(donor: Cell, place: int) -> Cell:
        from openpyxl.utils.datetime import to_excel

        if isinstance(donor.value, str):
            return Cell(spelled[place], donor.number_format)
        return Cell(moments[place], donor.number_format, serial=to_excel(moments[place], epoch))

    return _replaced(column, rows, pa.array(spelled), cell)


def _as_booleans(column: Column, rows: np.ndarray, values: np.ndarray) -> Column:
    truths = (values == 1).tolist()
    if pa.types.is_boolean(plain(column.cells).type):
        return _replaced(column, rows, pa.array(truths))
    # The two lists have their spellings in the same order.
    pairs = {word: pair for pair in zip(FALSE, TRUE, strict=True) for word in pair}
    copied = trimmed(column.text().take(rows)).to_pylist()
    words = [pairs[word][truth] for word, truth in zip(copied, truths, strict=True)]

    def cell(donor: Cell, place: int) -> Cell:
        value = words[place] if isinstance(donor.value, str) else truths[place]
        return Cell(value, donor.number_format)

    return _replaced(column, rows, pa.array(words), cell)


def _as_numbers(column: Column, rows: np.ndarray, values: np.ndarray, mark: str) -> Column:
    """The column with the values in its own type. Text gets the decimal `mark`."""
    if pa.types.is_null(column.cells.type):
        column = replace(column, cells=column.cells.cast(pa.float64()))
    kind = plain(column.cells).type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        new = pa.array(values, pa.float64())
    elif pa.types.is_time(kind) or pa.types.is_duration(kind):
        ticks = pa.array(np.round(values * _IN_A_SECOND[kind.unit]))
        new = ticks.cast(f"int{kind.bit_width}").view(kind)
    elif matches(trimmed(column.text().take(rows)), LOOSE_CLOCK).any():
        new = pa.array(map(as_clock, values.tolist()))
    else:
        new = pa.array(_spelled_like(column.text().take(rows), values, mark, kind))
    return _replaced(column, rows, new, lambda donor, at: _cell_like(donor, float(values[at])))


def _replaced(
    column: Column,
    rows: np.ndarray,
    new: pa.Array,
    cell: Callable[[Cell, int], Cell] | None = None,
) -> Column:
    """The column with `new` in `rows`. In a workbook, `cell` makes each from its donor's."""
    cells = plain(column.cells)
    order = np.arange(len(cells))
    order[rows] = len(order) + np.arange(len(rows))
    changed = replace(column, cells=pa.concat_arrays([cells, new.cast(cells.type)]).take(order))
    if "stored" in column.details:  # Parquet's original cells, which lack the new values
        return replace(changed, native=None, details={"field": column.details["field"]})
    if pa.types.is_dictionary(column.cells.type):
        return replace(changed, cells=_encoded_like(column.cells, changed.cells))
    if column.native is None or column.native.dtype == bool:  # which cells of a CSV were quoted
        return changed
    native = column.native.copy()
    if column.numbers is None:
        native[rows] = new.to_pylist()
        return replace(changed, native=native)
    assert cell is not None
    for place, row in enumerate(rows):
        native[row] = cell(native[row], place)
    numbers = column.numbers.copy()
    numbers[rows] = [type(each.value) in (int, float) for each in native[rows]]
    return replace(changed, native=native, numbers=numbers)


def _encoded_like(category: pa.DictionaryArray, cells: pa.Array) -> pa.Array:
    """The cells with the levels of `category`, and any new ones in the order of their numbers."""
    levels = pc.unique(pa.concat_arrays([category.dictionary, cells.drop_null()]))
    if len(levels) > len(category.dictionary):
        numbers = pd.to_numeric(levels.to_pylist(), errors="coerce")
        levels = levels.take(np.argsort(numbers, kind="stable"))
    codes = pc.index_in(cells, levels)
    with suppress(pa.ArrowInvalid):
        codes = codes.cast(category.type.index_type)
    return pa.DictionaryArray.from_arrays(codes, levels, ordered=category.type.ordered)


def _spelled_like(copied: pa.Array, values: np.ndarray, mark: str, kind: pa.DataType) -> list[str]:
    """The values as text, with at least as many decimals as every copied cell has.

    Cells such as 12.50 and 3.00 show that the column always has two.
    """
    numbers = trimmed(copied.filter(matches(copied, r"\d"))).to_pylist()
    decimals = min((len(cell.partition(mark)[2]) for cell in numbers), default=0)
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
