"""Reading xlsx workbooks."""

from __future__ import annotations

import datetime as dt
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bknn_opt._files.cells.column import Column, Source
from bknn_opt._files.cells.dates import as_clock
from bknn_opt._files.cells.text import TEXT
from bknn_opt._files.formats.layout import Grid, column_name, find_layout
from bknn_opt._files.options import ReadOptions
from bknn_opt._files.remarks import Remarks
from bknn_opt._wording import closest, counted, label_text, listed
from bknn_opt.errors import InputError


class Cell(NamedTuple):
    """A cell's stored value, with what is needed to write it again."""

    value: Any = None
    number_format: str = "General"
    is_error: bool = False
    # The stored number behind a cell that is formatted as a date or time.
    serial: float | None = None


class _Formula(NamedTuple):
    """Where a formula's result belongs, counted from 0, and whether the file stores it."""

    row: int
    columns: range
    calculated: bool


_EMPTY = Cell()
_NEGATIVE_CODE = re.compile(r"-(\d)\1*\d?")
_DAY = re.compile(r"[dy](?![^[]*\])", re.I)
_PENDING = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z0-9:]+)"')
# openpyxl's warnings about a workbook's appearance, which do not affect its values.
_ABOUT_LOOKS = r".*(style|extension is not supp|header or footer|print area|conditional format)"


@contextmanager
def _workbook(path: Path, guesses: Remarks) -> Iterator[Any]:
    """A reader whose workbook has text and numbers as stored, for `_cell` to interpret."""
    from openpyxl.reader.excel import ExcelReader

    # openpyxl checks the ending of a path, but not that of an open file.
    with path.open("rb") as file, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", _ABOUT_LOOKS)
        reader = ExcelReader(file, read_only=True, data_only=True)
        reader.read_strings = lambda: reader.shared_strings.extend(_shared_strings(reader))
        reader.read()
        # Dates are converted by `_moment`. openpyxl would round them, and turn a number that is
        # no date into #VALUE!.
        reader.wb._date_formats = set()  # noqa: SLF001 (openpyxl has no public way)
        yield reader
    for warning in caught:
        if issubclass(warning.category, UserWarning):
            guesses.add(f"the workbook's reader warns: {warning.message}")


def _shared_strings(reader: Any) -> Iterator[str]:
    """The workbook's table of texts, with escapes such as _x000D_ left for `_cell` to undo.

    openpyxl's own reader drops x005F_, after which ordinary text can look like an escape.
    """
    from openpyxl.cell.text import Text
    from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
    from openpyxl.xml.functions import iterparse

    if (part := reader.package.find(SHARED_STRINGS)) is not None:
        with reader.archive.open(part.PartName[1:]) as stream:
            for _, node in iterparse(stream):
                if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                    yield Text.from_tree(node).content
                    node.clear()


def read_workbook(path: Path, options: ReadOptions) -> Source:
    """The table on one sheet. A formula gives the value that Excel last stored for it."""
    guesses = Remarks()
    with _workbook(path, guesses) as reader:
        book = reader.wb
        archive = reader.archive
        sheet = _choose_sheet(book, options.sheet, guesses)
        others = [repr(name) for name in book.sheetnames if name != sheet.title]
        rows = [[_cell(cell, book.epoch) for cell in row] for row in _rows(sheet)]
        # A read-only sheet shows neither merged cells nor whether it has formulas.
        paths = {entry.name: link.target for entry, link in reader.parser.find_sheets()}
        xml = archive.read(paths[sheet.title])
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        pending = any(_PENDING.search(archive.read(name)) for name in parts)
        formulas = _find_formulas(xml, pending)

    width = max(map(len, rows), default=0)
    rows = [row + [_EMPTY] * (width - len(row)) for row in rows]
    texts = [[_text(cell) for cell in row] for row in rows]
    filled = np.array([sum(bool(text.strip()) for text in row) for row in texts], int)
    grid = Grid(texts.__getitem__, filled, np.arange(1, len(rows) + 1), "row")
    layout = find_layout(grid, options, guesses)
    faults = _find_faults(xml, formulas, layout.data)

    columns = []
    for index, heading in enumerate(texts[layout.header]):
        text = [texts[row][index] for row in layout.data]
        labels = [texts[row][index] for row in layout.labels]
        if not "".join([heading, *labels, *text]).strip():
            continue
        name = column_name(heading, index)
        cells = np.fromiter((rows[row][index] for row in layout.data), object, len(text))
        text = _with_long_times(text, cells)
        numbers = np.array([type(cell.value) in (int, float) for cell in cells])
        fault = f"Column {name!r} {faults[index]}" if index in faults else None
        column = Column(name, pa.array(text, TEXT), heading, numbers=numbers, native=cells)
        above = {"label_cells": [rows[row][index] for row in layout.labels]}
        columns.append(replace(column, details=above, fault=fault))
    left_out = list(layout.left_out)
    if others:
        left_out.append(f"the other sheets, {listed(others)}")
    if formulas:
        left_out.append(f"{counted(len(formulas), 'formula')}, of which only the values are kept")
    details = {"sheet": sheet.title, "epoch": book.epoch, "layout": layout}
    return Source("xlsx", columns, layout.data + 1, "row", guesses, left_out, details)


def _with_long_times(text: list[str], cells: np.ndarray) -> list[str]:
    """Excel formats 25:00 as a duration and 23:00 as a time. One column must spell both alike."""
    if not any(isinstance(cell.value, dt.time) for cell in cells):
        return text
    return [
        as_clock(cell.value.total_seconds()) if isinstance(cell.value, dt.timedelta) else spelled
        for spelled, cell in zip(text, cells, strict=True)
    ]


def _rows(sheet: Any) -> Iterator[Any]:
    # Some programs record a wrong size, which would hide rows.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _choose_sheet(book: Any, wanted: str | int | None, guesses: Remarks) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        for title, sheet in sheets.items():
            if isinstance(wanted, str) and title.strip().casefold() == wanted.strip().casefold():
                return sheet
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
            return book.worksheets[int(wanted) - 1]
        raise InputError(f"There is no sheet {wanted!r}. {closest(wanted, sheets)}")
    if len(sheets) == 1:
        return book.worksheets[0]
    tables = [title for title, s in sheets.items() if s.sheet_state == "visible" and _has_table(s)]
    if len(tables) != 1:
        names = listed([repr(title) for title in tables or sheets], 12)
        raise InputError(f"The data could be on any of the sheets {names}. Name one with --sheet.")
    guesses.add(f"sheet {tables[0]!r}, the only visible one with a table", "--sheet")
    return sheets[tables[0]]


def _has_table(sheet: Any) -> bool:
    widths = [sum(cell.value is not None for cell in row) for row in islice(_rows(sheet), 200)]
    return sum(width > 1 for width in widths) > 1


def _cell(cell: Any, epoch: dt.datetime) -> Cell:
    value = cell.value
    if value is None:
        return _EMPTY
    number_format = cell.number_format or "General"
    if isinstance(value, str) and "_x" in value:
        from openpyxl.utils.escape import unescape

        # A character beyond 16 bits is escaped as two halves.
        value = unescape(value).encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    elif type(value) in (int, float) and _shows_time(number_format):
        moment = _moment(value, number_format, epoch)
        if moment is None:
            return Cell(value, serial=value)
        return Cell(moment, number_format, serial=value)
    return Cell(value, number_format, cell.data_type == "e")


@cache
def _shows_time(number_format: str) -> bool:
    from openpyxl.styles.numbers import is_date_format

    return bool(is_date_format(number_format))


def _shows_only_clock(number_format: str) -> bool:
    return ":" in number_format and not _DAY.search(number_format)


def _moment(serial: float, number_format: str, epoch: dt.datetime) -> Any:
    """The date, time or duration that a number stands for; None if the calendar has none."""
    from openpyxl.styles.numbers import is_timedelta_format
    from openpyxl.utils.datetime import WINDOWS_EPOCH, from_excel

    # Under a format that shows only the clock, 1.5 is 36 hours and no day in 1900.
    long_time = 1 <= serial < 366 and _shows_only_clock(number_format)
    duration = long_time or is_timedelta_format(number_format)
    if not duration and serial < 61:
        # Excel has no days below 0, but other programs put the years before 1900 there. So only
        # numbers such as -9 or -99 are taken for codes.
        if _NEGATIVE_CODE.fullmatch(label_text(serial)):
            return None
        # Excel shows these as 0 January and 29 February 1900.
        no_such_day = serial >= 60 or (serial == 0 and _DAY.search(number_format))
        if no_such_day and epoch == WINDOWS_EPOCH:
            return None
    try:
        return from_excel(serial, epoch, timedelta=duration)
    except (OverflowError, ValueError):
        return None


def _text(cell: Cell) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, dt.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, dt.timedelta):
        return label_text(value.total_seconds())
    text = label_text(value)
    # Excel users keep the leading zeros of a code with a format such as 00000.
    if not isinstance(value, str) and text.isdecimal() and not cell.number_format.strip("0"):
        return text.zfill(len(cell.number_format))
    return text


def _find_formulas(xml: bytes, pending: bool) -> list[_Formula]:
    """The sheet's formulas. `pending` says that the workbook asks to be calculated on opening."""
    from openpyxl.utils import range_boundaries
    from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

    if not _FORMULA.search(xml):
        return []
    formulas: list[tuple[int, range, str | None]] = []
    parser = WorkSheetParser(io.BytesIO(xml), [])

    def visit(element: Any) -> None:
        at = element.get("r")
        parser.col_counter = range_boundaries(at)[0] if at else parser.col_counter + 1
        if (formula := element.find(FORMULA_TAG)) is None:
            return
        left = parser.col_counter
        right = parser.col_counter
        if formula.get("t") == "array" and formula.get("ref"):
            left, _, right, _ = range_boundaries(formula.get("ref"))
        value = element.findtext(VALUE_TAG)
        # Only a formula that gave text can have an empty result.
        if element.get("t") != "str":
            value = value or None
        formulas.append((parser.row_counter - 1, range(left - 1, right), value))

    parser.parse_cell = visit
    for _ in parser.parse():
        pass
    # XlsxWriter, which pandas uses, stores 0 in place of every result.
    unset = pending and all(value in ("0", None) for *_, value in formulas)
    return [_Formula(row, span, value is not None and not unset) for row, span, value in formulas]


def _find_faults(xml: bytes, formulas: list[_Formula], data: np.ndarray) -> dict[int, str]:
    """Why each column with uncalculated formulas or merged cells cannot be used, by its index.

    Such cells read as empty, and would be imputed although they are not missing.
    """
    from openpyxl.utils import range_boundaries

    faults: dict[int, str] = {}
    first = int(data[0])
    last = int(data[-1])
    for row, span, calculated in formulas:
        if first <= row <= last and not calculated:
            for index in span:
                faults.setdefault(
                    index,
                    f"has formulas that were never calculated, first in row {row + 1}. "
                    "Open the workbook in a spreadsheet program, recalculate it and save it.",
                )
    for merged in _MERGED.findall(xml):
        left, top, right, bottom = range_boundaries(merged.decode())
        if top - 1 <= last and bottom - 1 >= first:
            for index in range(left - 1, right):
                faults.setdefault(
                    index,
                    f"has merged cells ({merged.decode()}), all but one of which are empty. "
                    "Unmerge them and fill each one.",
                )
    return faults
