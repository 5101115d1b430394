"""Writing delimited text in the dialect that it came in."""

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
from bknn_opt._files.formats.scanning import Scan, place_of
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Table
from bknn_opt.errors import InputError

_BATCH, _AT_ONCE = 1_000_000, 8  # cells, and the batches held in memory
_COMPRESSORS: dict[str, Callable[[Any], Any]] = {
    # Without a name and a time, so that one seed gives the same bytes.
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    ".bz2": partial(bz2.BZ2File, mode="wb"),
    ".xz": partial(lzma.LZMAFile, mode="wb"),
}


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
    tops = [
        [(c.heading, c.details.get("quoted", False)), *c.details.get("label_cells", blank)]
        for c in columns
    ]
    header = newline.join(_line(row, sep) for row in zip(*tops, strict=True))
    if dialect.get("hint") and same_sep:
        header = f"sep={sep}{newline}{header}"
    parts = list(_parts(columns, sep, same_sep))
    n = len(origin or columns[0].cells)
    mark, end, nothing = (pa.scalar(each, TEXT) for each in (sep, newline, ""))

    def encoded(span: slice) -> Any:
        *fields, last = (part(span) for part in parts)
        lines = pc.binary_join_element_wise(
            *fields, pc.binary_join_element_wise(last, end, nothing), mark
        )
        text = lines.buffers()[2][: np.frombuffer(lines.buffers()[1], np.int64)[len(lines)]]
        return text if encoding.name == "utf-8" else _encode(text.to_pybytes().decode(), encoding)

    with path.open("wb") as raw, _COMPRESSORS.get(path.suffix.lower(), nullcontext)(raw) as file:
        file.write(encoding.mark + _encode(header + newline, encoding))
        batches = spans(n, 1 + _BATCH // len(columns))
        for some in spans(len(batches), _AT_ONCE):
            for text in on_threads(encoded, batches[some]):
                file.write(text)


def _parts(
    columns: Sequence[Column], sep: str, same_sep: bool
) -> Iterator[Callable[[slice], pa.Array]]:
    """What gives the text of some rows, for each column or run of untouched columns."""

    def run(pair: tuple[int, Column]) -> int | None:
        place = place_of(pair[1]) if same_sep else None
        return None if place is None else place[2] - pair[0]

    for offset, pairs in itertools.groupby(enumerate(columns), run):
        some = [column for _, column in pairs]
        if offset is not None and (place := place_of(some[0])):
            yield partial(_verbatim, place, len(some))
        else:
            yield from (
                _fields(each, sep, same_sep, alone=len(columns) == 1).__getitem__ for each in some
            )


def _verbatim(place: tuple[Scan, np.ndarray, int], width: int, span: slice) -> pa.Array:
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
    if place_of(column) or not is_number(kind := column.cells.type) or pa.types.is_integer(kind):
        return column
    return replace(column, cells=pc.replace_substring(column.text(), ".", origin.style.decimal))


def _fields(column: Column, sep: str, same_sep: bool, *, alone: bool) -> pa.Array:
    text = column.text()
    if pa.types.is_integer(column.cells.type) and not alone and sep not in "-0123456789":
        return text
    if column.native is not None:
        return _quote(text, column.native if same_sep else column.native | _needs_quotes(text, sep))
    # An empty cell that is alone in its row would pass for a blank line.
    return _quote(text, _needs_quotes(text, sep) | (matches(text, "^$") if alone else False))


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
