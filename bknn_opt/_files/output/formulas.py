"""Text that a spreadsheet program would run as a formula on opening a CSV."""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.text import TEXT, is_number, matches
from bknn_opt._files.remarks import Remarks

FORMULA_WARNING = "text that starts with =, +, - or @ would open as a formula in a spreadsheet"
_START = r"^[=+\-@\t\r]"
_NUMBER = r"^[-+](?:\d+(?:[.,]\d+)*[.,]?|[.,]\d+)(?:[eE][-+]?\d+)?$"


def guard_formulas(column: Column, notes: Remarks, *, escape: bool, own: bool) -> Column:
    """Warn of such text, or `escape` it. A text file's `own` columns stay as they came."""
    if not own and is_number(column.cells.type):
        text = pa.array([column.heading], TEXT)
    elif own and not escape:
        return column
    else:
        text = pa.concat_arrays([pa.array([column.heading], TEXT), column.text()])
    risky = matches(text, _START)
    if risky.any():
        risky = risky & ~matches(text, _NUMBER)
    if not risky.any():
        return column
    if own:
        notes.add("formulas are not escaped, as a text file's own cells stay", column=column.name)
    elif not escape:
        notes.add(FORMULA_WARNING, "--escape-formulas", column.name)
    else:
        notes.add("text that would open as a formula now starts with '", column=column.name)
        text = pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)
        cells = text[1:] if risky[1:].any() else column.cells
        return replace(column, header=text[0].as_py(), cells=cells)
    return column
