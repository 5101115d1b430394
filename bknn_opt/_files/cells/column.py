"""One column as its file stores it, and the text that stands for its cells in every format."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt.errors import InputError

TEXT = pa.large_string()
# Beyond this, a double no longer holds every whole number.
EXACT_LIMIT = 2**53


class Dated(NamedTuple):
    """The dates that numbers stand for, if they do, and what a user should know about that."""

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
    # Cells that the file declares missing, and the letters of those such as Stata's `.a`.
    declared: np.ndarray | None = None
    tags: np.ndarray | None = None
    # What only a writer of the same format needs: for each cell, and for the column.
    native: np.ndarray | None = None
    details: dict[str, Any] = field(default_factory=dict)
    # Why the values cannot be trusted. It is raised only if someone asks for them.
    fault: str | None = None
    # How the cells were interpreted: a guess if they are used, a note if they change format.
    caveat: str | None = None
    # The stored numbers of a column that is formatted as dates, and what makes dates of them.
    serials: np.ndarray | None = None
    calendar: Callable[[np.ndarray], Dated] | None = None
    # Numbers such as -9 that are codes though formatted as dates, and NaN in other rows.
    codes: np.ndarray | None = None

    @property
    def heading(self) -> str:
        """The name to write in a header row."""
        return self.name if self.header is None else self.header

    def take(self, order: np.ndarray) -> Column:
        """The column with row i holding what row `order[i]` held."""
        names = ("numbers", "declared", "tags", "native", "serials", "codes")
        per_row = {name: getattr(self, name) for name in names}
        moved = {name: array[order] for name, array in per_row.items() if array is not None}
        taken = replace(self, cells=self.cells.take(order), **moved)
        # The one number that was no date may be gone.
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

    def text(self) -> pa.Array:
        """Every cell as text that loses nothing; an empty cell is ''."""
        try:
            text = as_text(self.cells)
        except MemoryError:  # Arrow's own is an ArrowException too
            raise
        except pa.ArrowException:
            raise InputError(
                f"Column {self.name!r} holds {self.cells.type}, which can only be passed "
                "unused from one Parquet file to another."
            ) from None
        if self.codes is not None:
            text = pc.if_else(np.isnan(self.codes), text, _float_text(pa.array(self.codes)))
        if self.tags is None:
            return text
        return pc.if_else(self.tags != "", pa.array(np.char.add(".", self.tags)).cast(TEXT), text)


def is_number(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), TEXT, pa.string_view())


def plain(cells: pa.Array) -> pa.Array:
    """The cells without the dictionary of a categorical column."""
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells


def as_text(cells: pa.Array) -> pa.Array:
    """Numbers in their shortest exact form, dates in ISO form, and '' for an empty cell."""
    cells = plain(cells)
    if pa.types.is_duration(cells.type):
        cells = pa.array(cells.to_pandas().dt.total_seconds())
    if pa.types.is_floating(cells.type):
        text = _float_text(cells)
    elif pa.types.is_boolean(cells.type):
        text = pc.utf8_upper(cells.cast(TEXT))
    elif pa.types.is_timestamp(cells.type) or pa.types.is_time(cells.type):
        text = pc.replace_substring_regex(cells.cast(TEXT), r"\.0+($|[Z+-])", r"\1")
        if matches(text.drop_null(), " 00:00:00$").all():
            text = pc.replace_substring(text, " 00:00:00", "")
    else:
        text = cells.cast(TEXT)
    return text.fill_null("")


def _float_text(cells: pa.Array) -> pa.Array:
    values = cells.to_numpy(zero_copy_only=False)
    # Whole numbers are spelled in full, since they may be identifiers.
    whole = (values == np.floor(values)) & (np.abs(values.astype(float)) < 2.0**63)
    digits = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(TEXT)
    if values.dtype == np.float16:
        # Arrow would spell 1.1 as 1.099609375.
        values = values.astype(str).astype(float)
    return pc.if_else(whole, digits, pa.array(values, from_pandas=True).cast(TEXT))


def trimmed(text: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(text)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Which cells contain the regular expression."""
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def among(text: pa.Array, words: Collection[str]) -> np.ndarray:
    """Which cells are one of the words."""
    return pc.is_in(text, pa.array(list(words), TEXT)).to_numpy(zero_copy_only=False)


def distinct(text: pa.Array, chosen: np.ndarray) -> list[str]:
    """The different texts of the chosen cells, in order of appearance."""
    return pc.unique(text.filter(chosen)).to_pylist()
