"""Writing delimited text, with the separator, quotes and encoding of the input if it had any."""

from __future__ import annotations

import bz2
import gzip
import itertools
import lzma
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._compute.parallel import on_threads, spans
from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.text import TEXT, is_number, matches
from bknn_opt._files.formats.decoding import Encoding
from bknn_opt._files.formats.detection import table_suffix
from bknn_opt._files.formats.scanning import Place, place_of
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Table
from bknn_opt.errors import InputError

_BATCH = 1_000_000  # cells given to a thread at once
_BATCHES_IN_MEMORY = 8
_COMPRESSORS: dict[str, Callable[[Any], Any]] = {
    # Without a name and a time, so that one seed gives the same bytes.
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    ".bz2": partial(bz2.BZ2File, mode="wb"),
    ".xz": partial(lzma.LZMAFile, mode="wb"),
}

FORMULA_WARNING = "text that starts with =, +, - or @ would open as a formula in a spreadsheet"
_FORMULA_START = r"^[=+\-@\t\r]"
_SIGNED_NUMBER = r"^[-+](?:\d+(?:[.,]\d+)*[.,]?|[.,]\d+)(?:[eE][-+]?\d+)?$"


def write_delimited(
    path: Path, columns: Sequence[Column], origin: Table | None, notes: Remarks
) -> None:
    """Write the columns; `origin` is the text file whose dialect to keep, if there is one."""
    dialect = origin.source.details if origin else {}
    encoding: Encoding = dialect.get("encoding", Encoding())
    newline = dialect.get("newline", "\n")
    sep = _separator(table_suffix(path), origin)
    same_sep = sep == dialect.get("sep")
    if origin and not same_sep:
        notes.add(f"the separator is now {sep!r}")
    if origin:
        columns = [_with_decimal_mark(column, origin) for column in columns]

    blank = [("", False)] * (len(dialect["layout"].labels) if origin else 0)
    headings = [
        [(c.heading, c.details.get("quoted", False)), *c.details.get("label_cells", blank)]
        for c in columns
    ]
    header = newline.join(_line(row, sep) for row in zip(*headings, strict=True))
    if dialect.get("hint") and same_sep:
        header = f"sep={sep}{newline}{header}"
    parts = list(_parts(columns, sep, same_sep))
    n = len(origin or columns[0].cells)
    separator = pa.scalar(sep, TEXT)
    line_end = pa.scalar(newline, TEXT)
    nothing = pa.scalar("", TEXT)

    def encoded(span: slice) -> Any:
        *fields, last = (part(span) for part in parts)
        last = pc.binary_join_element_wise(last, line_end, nothing)
        lines = pc.binary_join_element_wise(*fields, last, separator)
        # Arrow stores the lines end to end, so its buffer is already the file's text.
        _, offsets, data = lines.buffers()
        text = data[: np.frombuffer(offsets, np.int64)[len(lines)]]
        return text if encoding.name == "utf-8" else _encode(text.to_pybytes().decode(), encoding)

    with path.open("wb") as raw, _COMPRESSORS.get(path.suffix.lower(), nullcontext)(raw) as file:
        file.write(encoding.mark + _encode(header + newline, encoding))
        batches = spans(n, 1 + _BATCH // len(columns))
        for group in spans(len(batches), _BATCHES_IN_MEMORY):
            for text in on_threads(encoded, batches[group]):
                file.write(text)


def _parts(
    columns: Sequence[Column], sep: str, same_sep: bool
) -> Iterator[Callable[[slice], pa.Array]]:
    """Functions that give the text of a span of rows, from left to right.

    Unchanged columns that were adjacent in the input share one function, which copies their bytes.
    """

    def shift(numbered: tuple[int, Column]) -> int | None:
        """How far an unchanged column has moved. Neighbours in the input have moved equally."""
        index, column = numbered
        place = place_of(column) if same_sep else None
        return None if place is None else place.column - index

    for moved, numbered in itertools.groupby(enumerate(columns), shift):
        adjacent = [column for _, column in numbered]
        if moved is not None and (place := place_of(adjacent[0])):
            yield partial(_verbatim, place, len(adjacent))
        else:
            for column in adjacent:
                yield _fields(column, sep, same_sep, alone=len(columns) == 1).__getitem__


def _verbatim(place: Place, width: int, span: slice) -> pa.Array:
    scan, rows, index = place
    return scan.verbatim(rows[span], index, index + width)


def _line(cells: Sequence[tuple[str, bool]], sep: str) -> str:
    """A header or label row from its texts, each with whether it came in quotes."""
    text = pa.array([text for text, _ in cells], TEXT)
    quoted = np.array([quoted for _, quoted in cells]) | _needs_quotes(text, sep)
    return sep.join(_quote(text, quoted).to_pylist())


def _separator(suffix: str, origin: Table | None) -> str:
    if suffix in (".tsv", ".tab"):
        return "\t"
    if origin is None:
        return ","
    dialect = origin.source.details
    if suffix == ".csv" and dialect["sep"] == "\t" and dialect["suffix"] != ".csv":
        return ";" if origin.style.decimal == "," else ","
    return str(dialect["sep"])


def _with_decimal_mark(column: Column, origin: Table) -> Column:
    """A new column of numbers, spelled as the file spells its own."""
    if place_of(column):  # tested first, since asking for its cells would copy them out
        return column
    kind = column.cells.type
    if not is_number(kind) or pa.types.is_integer(kind):
        return column
    return replace(column, cells=pc.replace_substring(column.text(), ".", origin.style.decimal))


def _fields(column: Column, sep: str, same_sep: bool, *, alone: bool) -> pa.Array:
    """The cells as text, quoted where they were in the input or need to be."""
    text = column.text()
    if pa.types.is_integer(column.cells.type) and not alone and sep not in "-0123456789":
        return text
    if column.native is not None:
        return _quote(text, column.native if same_sep else column.native | _needs_quotes(text, sep))
    quoted = _needs_quotes(text, sep)
    if alone:
        # An empty cell that is alone in its row would pass for a blank line.
        quoted = quoted | matches(text, "^$")
    return _quote(text, quoted)


def _needs_quotes(text: pa.Array, sep: str) -> np.ndarray:
    return matches(text, rf'["\r\n\x{ord(sep):02x}]')


def _quote(text: pa.Array, chosen: np.ndarray) -> pa.Array:
    if not chosen.any():
        return text
    mark = pa.scalar('"', TEXT)
    nothing = pa.scalar("", TEXT)
    inside = pc.replace_substring(text, '"', '""')
    return pc.if_else(chosen, pc.binary_join_element_wise(mark, inside, mark, nothing), text)


def _encode(text: str, encoding: Encoding) -> bytes:
    try:
        return text.encode(encoding.name)
    except UnicodeEncodeError as error:
        word = re.split(r"[\s,;]", text[error.start :], maxsplit=1)[0]
        raise InputError(
            f"{word!r} cannot be written in {encoding.name}, the encoding of the input. "
            "Write another format, or save the input as UTF-8."
        ) from None


def guard_formulas(column: Column, notes: Remarks, *, escape: bool, original: bool) -> Column:
    """Warn of text that a spreadsheet program would run as a formula, or `escape` it.

    An `original` column, which came from a text file, is never changed.
    """
    if not original and is_number(column.cells.type):
        text = pa.array([column.heading], TEXT)
    elif original and not escape:
        return column
    else:
        text = pa.concat_arrays([pa.array([column.heading], TEXT), column.text()])
    risky = matches(text, _FORMULA_START)
    if risky.any():
        risky = risky & ~matches(text, _SIGNED_NUMBER)
    if not risky.any():
        return column
    if original:
        notes.add("formulas are not escaped, as a text file's own cells stay", column=column.name)
    elif not escape:
        notes.add(FORMULA_WARNING, "--escape-formulas", column.name)
    else:
        notes.add("text that would open as a formula now starts with '", column=column.name)
        text = pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)
        cells = text[1:] if risky[1:].any() else column.cells
        return replace(column, header=text[0].as_py(), cells=cells)
    return column
