"""Writing xlsx workbooks."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import pyarrow as pa

from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.text import as_text, is_number, matches
from bknn_opt._files.formats.excel import Cell
from bknn_opt._files.paths import cause
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Table
from bknn_opt.errors import InputError

_MOST_ROWS = 1_048_575
_MOST_COLUMNS = 16_384
_LONGEST_TEXT = 32_767
# What XML cannot hold, and text that Excel would mistake for the escape of such a character.
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def write_workbook(
    path: Path, columns: Sequence[Column], origin: Table | None, notes: Remarks
) -> None:
    """Write one sheet; `origin` is the workbook whose sheet name to keep, if there is one."""
    import openpyxl

    if len(columns[0].cells) > _MOST_ROWS or len(columns) > _MOST_COLUMNS:
        raise InputError(
            f"A sheet holds at most {_MOST_ROWS:,} rows of data and {_MOST_COLUMNS:,} columns. "
            "Write CSV or Parquet instead."
        )
    cells = [
        _cells(column, notes) if column.native is None else column.native for column in columns
    ]
    blank = [Cell()] * (len(origin.source.details["layout"].labels) if origin else 0)
    labels = [column.details.get("label_cells", blank) for column in columns]
    book = openpyxl.Workbook(write_only=True)
    if origin:
        book.epoch = origin.source.details["epoch"]
    sheet = book.create_sheet(origin.source.details["sheet"] if origin else "data")
    sheet.freeze_panes = "A2"
    for index, column in enumerate(columns, 1):
        # Excel shows ##### for a date that is wider than its column.
        width = max(map(len, [column.name, *column.text()[:100].to_pylist()]))
        letter = openpyxl.utils.get_column_letter(index)
        sheet.column_dimensions[letter].width = min(max(width + 2, 10), 40)
    make = openpyxl.cell.WriteOnlyCell
    try:
        sheet.append([_fill(make(sheet), Cell(column.heading)) for column in columns])
        for row in chain(zip(*labels, strict=True), zip(*cells, strict=True)):
            sheet.append([None if c.value in (None, "") else _fill(make(sheet), c) for c in row])
        sheet.close()
    except BaseException as error:
        with suppress(Exception):
            sheet.close()  # or its half-written stream raises again when it is garbage-collected
        if isinstance(error, OSError):
            raise InputError(
                f"Cannot write {path}: {cause(error)}, in the temporary folder {gettempdir()}."
            ) from error
        raise
    # Saved in memory first: a zip file that fails halfway also raises when it is collected.
    packed = io.BytesIO()
    book.save(packed)
    path.write_bytes(packed.getbuffer())
    for column in columns:
        if column.fault:
            notes.add(f"empty cells in the output: {column.fault}")
    if origin:
        notes.add("the workbook's fonts, colours and comments are not kept")


def _cells(column: Column, notes: Remarks) -> list[Cell]:
    """Typed values as cells, or as text where Excel would change them."""
    cells = column.cells
    text = as_text(column.cells)
    kind = cells.type
    if matches(text, r"^-?\d{16,}$").any() and is_number(kind):
        notes.add("written as text, since Excel keeps only 15 digits", column=column.name)
    elif pa.types.is_floating(kind):
        if matches(text, "inf").any():
            notes.add("infinite values are written as text", column=column.name)
        return [_float_cell(cell) for cell in text.to_pylist()]
    elif pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return [Cell(value) for value in cells.to_pylist()]
    elif pa.types.is_temporal(kind):
        if not matches(text, r"^(?:0\d|1[0-8])\d\d-|:\d\d.*[Z+-]|\.\d{3}0*[1-9]").any():
            timed = matches(text, ":").any()
            number_format = "yyyy-mm-dd hh:mm:ss" if timed else "yyyy-mm-dd"
            number_format = "hh:mm:ss" if pa.types.is_time(kind) else number_format
            return [Cell(value, number_format) for value in cells.to_pylist()]
        notes.add(
            "written as text, since Excel has no time zones, microseconds or years before 1900",
            column=column.name,
        )
    values = text.to_pylist()
    if max(map(len, values), default=0) > _LONGEST_TEXT:
        raise InputError(
            f"Column {column.name!r} has text longer than the {_LONGEST_TEXT:,} characters that "
            "an Excel cell holds. Write CSV or Parquet instead."
        )
    return [Cell(value) for value in values]


def _float_cell(text: str) -> Cell:
    if not text:
        return Cell()
    return Cell(text if "inf" in text else float(text))


def _fill(target: Any, cell: Cell) -> Any:
    """Put a cell's value and format into `target`, a cell of openpyxl."""
    value = cell.value if cell.serial is None else cell.serial
    if isinstance(value, str):
        target.value = _TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
        # Set after the value, or text that starts with = would become a formula.
        target.data_type = "e" if cell.is_error else "s"
    elif type(value) in (int, float) and math.isfinite(value):
        # openpyxl would round to 16 digits, and a double needs up to 17.
        target.value = repr(value)
        target.data_type = "n"
    else:
        target.value = value
    if cell.number_format != "General":
        target.number_format = cell.number_format
    return target
