"""Reading xlsx workbooks."""

from __future__ import annotations

import datetime as dt
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bknn_opt._files.column import TEXT, Column
from bknn_opt._files.layout import Grid, column_name, find_layout
from bknn_opt._files.options import ReadOptions
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Source
from bknn_opt._wording import closest, counted, label_text, listed
from bknn_opt.errors import InputError


class Cell(NamedTuple):
    """A cell's stored value, with what is needed to write it again."""

    value: Any = None
    number_format: str = "General"
    is_error: bool = False


_EMPTY = Cell()
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z0-9:]+)"')


@contextmanager
def _workbook(path: Path, *, formulas: bool = False) -> Iterator[Any]:
    import openpyxl

    # An open file gets past openpyxl's check of the name. Its warnings are about styling.
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield openpyxl.load_workbook(file, read_only=True, data_only=not formulas)


def count_sheets(path: Path) -> int:
    """How many sheets a workbook has; 0 if the file is none."""
    try:
        with zipfile.ZipFile(path) as archive:
            return len(re.findall(rb"<(?:\w+:)?sheet ", archive.read("xl/workbook.xml")))
    except (zipfile.BadZipFile, KeyError):
        return 0


def read_workbook(path: Path, options: ReadOptions) -> Source:
    """The table on one sheet. A formula gives the value that Excel last stored for it."""
    guesses = Remarks()
    with _workbook(path) as book:
        sheet = _choose_sheet(book, options.sheet, guesses)
        others = [repr(name) for name in book.sheetnames if name != sheet.title]
        rows = [[_cell(cell) for cell in row] for row in _rows(sheet)]
        # A read-only sheet shows neither merged cells nor whether it has formulas.
        with zipfile.ZipFile(path) as archive:
            xml = archive.read(sheet._worksheet_path)
    formulas = _formulas(path, sheet.title) if _FORMULA.search(xml) else []

    width = max(map(len, rows), default=0)
    rows = [row + [_EMPTY] * (width - len(row)) for row in rows]
    texts = [[_text(cell) for cell in row] for row in rows]
    filled = np.array([sum(bool(text.strip()) for text in row) for row in texts], int)
    grid = Grid(texts.__getitem__, filled, np.arange(1, len(rows) + 1), "row")
    layout = find_layout(grid, options, guesses)
    faults = _faults(xml, formulas, rows, layout.data)

    columns = []
    for index, heading in enumerate(texts[layout.header]):
        text = [texts[row][index] for row in layout.data]
        if not heading.strip() and not "".join(text).strip():
            continue
        name = column_name(heading, index)
        cells = np.fromiter((rows[row][index] for row in layout.data), object, len(text))
        numbers = np.array([type(cell.value) in (int, float) for cell in cells])
        fault = f"Column {name!r} {faults[index]}" if index in faults else None
        columns.append(
            Column(name, pa.array(text, TEXT), heading, numbers=numbers, native=cells, fault=fault)
        )
    left_out = list(layout.left_out)
    if others:
        left_out.append(f"the other sheets, {listed(others)}")
    if formulas:
        left_out.append(f"{counted(len(formulas), 'formula')}, of which only the values are kept")
    details = {"sheet": sheet.title}
    return Source("xlsx", columns, layout.data + 1, "row", guesses, left_out, details)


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


def _cell(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        # A formula that gave empty text differs from one that was never calculated.
        return Cell("") if cell.data_type == "str" else _EMPTY
    if isinstance(value, str) and "_x" in value:
        from openpyxl.utils.escape import unescape

        value = unescape(value)
    return Cell(value, cell.number_format or "General", cell.data_type == "e")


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


def _formulas(path: Path, title: str) -> list[tuple[int, int]]:
    """The row and column, counted from 0, of each formula."""
    with _workbook(path, formulas=True) as book:
        cells = (cell for row in _rows(book[title]) for cell in row)
        return [(cell.row - 1, cell.column - 1) for cell in cells if cell.data_type == "f"]


def _faults(
    xml: bytes, formulas: list[tuple[int, int]], rows: list[list[Cell]], data: np.ndarray
) -> dict[int, str]:
    """Columns with cells that would pass for missing but are not."""
    from openpyxl.utils import range_boundaries

    faults: dict[int, str] = {}
    first, last = int(data[0]), int(data[-1])
    for row, index in formulas:
        if first <= row <= last and rows[row][index].value is None:
            faults.setdefault(
                index,
                f"has formulas that were never calculated, first in row {row + 1}. "
                "Open the workbook in a spreadsheet program and save it.",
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
