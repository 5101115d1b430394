"""Cells of a sheet that would pass for missing: uncalculated formulas and merged cells."""

from __future__ import annotations

import io
import re
from typing import Any, NamedTuple

import numpy as np

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z0-9:]+)"')


class Formula(NamedTuple):
    """Where a formula's result belongs, counted from 0, and whether it is there."""

    row: int
    columns: range
    calculated: bool


def find_formulas(xml: bytes, pending: bool) -> list[Formula]:
    """The sheet's formulas. `pending` says that the workbook asks to be calculated on opening."""
    from openpyxl.utils import range_boundaries
    from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

    if not _FORMULA.search(xml):
        return []
    found: list[tuple[int, range, str | None]] = []
    parser = WorkSheetParser(io.BytesIO(xml), [])

    def visit(element: Any) -> None:
        at = element.get("r")
        parser.col_counter = range_boundaries(at)[0] if at else parser.col_counter + 1
        if (formula := element.find(FORMULA_TAG)) is None:
            return
        left = right = parser.col_counter
        if formula.get("t") == "array" and formula.get("ref"):
            left, _, right, _ = range_boundaries(formula.get("ref"))
        value = element.findtext(VALUE_TAG)
        # Only a formula that gave text can have an empty result.
        value = value if element.get("t") == "str" else value or None
        found.append((parser.row_counter - 1, range(left - 1, right), value))

    parser.parse_cell = visit
    for _ in parser.parse():
        pass
    # XlsxWriter, which pandas uses, stores 0 in place of every result.
    unset = pending and all(value in ("0", None) for *_, value in found)
    return [Formula(row, span, value is not None and not unset) for row, span, value in found]


def find_faults(xml: bytes, formulas: list[Formula], data: np.ndarray) -> dict[int, str]:
    """Columns with cells that would pass for missing but are not."""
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
