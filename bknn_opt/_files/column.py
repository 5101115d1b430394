"""One column as its file stores it, and the text that stands for its cells in every format."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt.errors import InputError

TEXT = pa.large_string()
# Beyond this, a double no longer holds every whole number.
EXACT_LIMIT = 2**53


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

    @property
    def heading(self) -> str:
        """The name to write in a header row."""
        return self.name if self.header is None else self.header

    def take(self, order: np.ndarray) -> Column:
        """The column with row i holding what row `order[i]` held."""
        per_row = {name: getattr(self, name) for name in ("numbers", "declared", "tags", "native")}
        moved = {name: array[order] for name, array in per_row.items() if array is not None}
        return replace(self, cells=self.cells.take(order), **moved)

    def stored_numbers(self) -> np.ndarray:
        """Which cells the file stores as numbers, so that their spelling is not in doubt."""
        if self.numbers is not None:
            return self.numbers
        return np.full(len(self.cells), is_number(self.cells.type))

    def text(self) -> pa.Array:
        """Every cell as text that loses nothing; an empty cell is ''."""
        try:
            text = as_text(self.cells)
        except pa.ArrowException:
            raise InputError(
                f"Column {self.name!r} holds {self.cells.type}, which can only be passed "
                "unused from one Parquet file to another."
            ) from None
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
