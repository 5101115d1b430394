"""Columns as their file stores them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.text import TEXT, as_text, is_number, is_text
from bknn_opt._files.remarks import Remarks
from bknn_opt.errors import InputError

# Beyond this, a double no longer holds every whole number.
EXACT_LIMIT = 2**53


class Dated(NamedTuple):
    """Stored numbers as dates (None if they are no dates), and a remark for the user."""

    cells: pa.Array | None
    caveat: str | None = None


@dataclass(frozen=True)
class Column:
    """Stored cells with what the file says about them. Each array has one entry a row."""

    name: str
    cells: pa.Array
    # The name as the file spells it, padding included.
    header: str | None = None
    label: str | None = None
    value_labels: dict[Any, str] = field(default_factory=dict)
    # Whether the file declares the column to be categorical.
    categorical: bool = False
    # Workbooks mix types, so `cells` is text and this marks what was stored as a number.
    numbers: np.ndarray | None = None
    # Which cells the file declares missing.
    declared: np.ndarray | None = None
    # The letter of each tagged missing value, such as Stata's `.a`, and '' in other rows.
    tags: np.ndarray | None = None
    # What only a writer of the same format needs: `native` for each cell, `details` for the column.
    native: np.ndarray | None = None
    details: dict[str, Any] = field(default_factory=dict)
    # Why the values cannot be trusted. It becomes an error only if the column is used.
    fault: str | None = None
    # How the cells were interpreted. It is reported if they are used or change format.
    caveat: str | None = None
    # For a column that is formatted as dates: its stored numbers (serials), and their conversion.
    serials: np.ndarray | None = None
    calendar: Callable[[np.ndarray], Dated] | None = None
    to_serials: Callable[[pd.DatetimeIndex], np.ndarray] | None = None  # the calendar's inverse
    # Codes such as -9 that were stored among the dates, and NaN in other rows.
    codes: np.ndarray | None = None

    @property
    def heading(self) -> str:
        """The name to write in a header row."""
        return self.name if self.header is None else self.header

    @property
    def tagged(self) -> np.ndarray:
        """Which cells are missing values with a letter, such as Stata's `.a`."""
        return np.zeros(len(self.cells), bool) if self.tags is None else self.tags != ""

    def take(self, order: np.ndarray) -> Column:
        """The column with row i holding what row `order[i]` held."""
        names = ("numbers", "declared", "tags", "native", "serials", "codes")
        per_row = {name: getattr(self, name) for name in names}
        moved = {name: array[order] for name, array in per_row.items() if array is not None}
        taken = replace(self, cells=self.cells.take(order), **moved)
        # If the cells were left as numbers because one was no date, that one may now be gone.
        return taken.dated() if self.calendar and is_number(self.cells.type) else taken

    def dated(self) -> Column:
        """The column with its serials as dates, or as numbers if one is neither date nor code."""
        assert self.calendar is not None and self.serials is not None
        real = True if self.codes is None else np.isnan(self.codes)
        cells, caveat = self.calendar(np.where(real, self.serials, np.nan))
        if cells is None:
            return replace(self.undated(), calendar=self.calendar, caveat=caveat)
        return replace(self, cells=cells, caveat=caveat)

    def undated(self) -> Column:
        """The column with its serials as plain numbers."""
        cells = pa.array(self.serials, from_pandas=True)
        return replace(self, cells=cells, calendar=None, codes=None, caveat=None)

    def stored_numbers(self) -> np.ndarray:
        """Which cells the file stores as numbers, so that their spelling is not in doubt."""
        if self.numbers is not None:
            return self.numbers
        return np.full(len(self.cells), is_number(self.cells.type))

    def spelled(self, n: int) -> pa.Array:
        """Those of the first n cells that are stored as text, and so show a spelling."""
        if not is_text(self.cells.type):
            return pa.array([], TEXT)
        return self.text()[:n].filter(~self.stored_numbers()[:n])

    def text(self) -> pa.Array:
        """Every cell as text that loses nothing; an empty cell is ''."""
        try:
            text = as_text(self.cells)
        except MemoryError:  # first, since Arrow's MemoryError is also an ArrowException
            raise
        except pa.ArrowException:
            raise InputError(
                f"Column {self.name!r} holds {self.cells.type}, which can only be passed "
                "unused from one Parquet file to another."
            ) from None
        if self.codes is not None:
            text = pc.if_else(np.isnan(self.codes), text, as_text(pa.array(self.codes)))
        if self.tags is None:
            return text
        return pc.if_else(self.tagged, pa.array(np.char.add(".", self.tags)).cast(TEXT), text)


@dataclass
class Source:
    """What a reader found in a file."""

    format: str
    columns: list[Column]
    # The line, sheet row or case number of each data row, counted from 1.
    row_numbers: np.ndarray
    # What messages call a row: "line", "row" or "case".
    unit: str = "row"
    guesses: Remarks = field(default_factory=Remarks)
    # Parts of the file that no output will hold.
    left_out: list[str] = field(default_factory=list)
    # What only a writer of the same format needs.
    details: dict[str, Any] = field(default_factory=dict)
