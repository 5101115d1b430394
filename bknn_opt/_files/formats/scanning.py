"""Where each cell of a text file ends, found in one compiled pass over its bytes.

Arrow's reader needs rows of equal width, forgets quotes and line numbers, and copies every column.
With the ends known, a cell is copied only when it is wanted, and the rest are written as they came.
"""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._compute.jit import inner_kernel, lean_kernel
from bknn_opt._compute.parallel import on_threads, spans
from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.text import TEXT
from bknn_opt.errors import InputError

_QUOTE = 34
_CR = 13
_LF = 10
_BATCH = 2**16  # rows that are worth a thread


class Scan:
    """The rows and cells of UTF-8 text.

    Each of the first `skip` lines is one cell and is not parsed, since a title may hold unbalanced
    quotes. A blank line is one empty cell. For each row, `lines` has its line number, `widths` its
    number of cells, and `filled` the number that hold more than spaces.
    """

    def __init__(self, content: bytes, sep: str, skip: int) -> None:
        self.content = content
        self._skip = skip
        self._bytes = np.frombuffer(content, np.uint8)
        breaks, seps = _count(self._bytes, ord(sep))
        # Cell i of a row is content[marks[m] : marks[m + 1] - 1], where m = first[row] + i.
        offset_type = np.uint32 if len(content) < 2**32 - 1 else np.int64
        marks = np.empty(seps + 2 * breaks + 2, offset_type)
        first, lines, filled = np.zeros((3, breaks + 2), np.int64)
        n, unclosed = _scan(self._bytes, ord(sep), skip, marks, first, lines, filled)
        if unclosed:
            raise InputError(
                f"Line {lines[n]} has a quotation mark that is not closed where its cell ends. "
                "The file may be cut short or need another --sep; a quotation mark inside a quoted "
                "cell must be doubled."
            )
        self._marks = marks
        self._first = first[:n]
        self.lines = lines[:n]
        self.filled = filled[:n]
        self.widths = np.diff(first[: n + 1]) - 1

    def start(self, row: int) -> int:
        return int(self._marks[self._first[row]])

    def row(self, row: int) -> list[tuple[str, bool]]:
        """Each cell's text, and whether it was quoted."""
        marks = self._marks[self._first[row] :][: self.widths[row] + 1].tolist()
        cells = [
            self.content[start : stop - 1].decode() for start, stop in itertools.pairwise(marks)
        ]
        if row < self._skip:
            return [(cells[0].strip(), False)]
        return [(c[1:-1].replace('""', '"'), True) if c[:1] == '"' else (c, False) for c in cells]

    def cells(self, rows: np.ndarray, index: int) -> tuple[pa.Array, np.ndarray]:
        """One column's text, and which cells were quoted."""
        batches = spans(len(rows), _BATCH) or [slice(0)]
        parts = on_threads(lambda span: self._gathered(rows[span], index, index + 1, True), batches)
        text, quoted = zip(*parts, strict=True)
        return pa.concat_arrays(text), np.concatenate(quoted)

    def verbatim(self, rows: np.ndarray, start: int, stop: int) -> pa.Array:
        """Some adjacent columns as the file has them, separators included."""
        return self._gathered(rows, start, stop, False)[0]

    def _gathered(
        self, rows: np.ndarray, start: int, stop: int, unquote: bool
    ) -> tuple[pa.Array, np.ndarray]:
        first = self._first[rows]
        starts = self._marks[first + start].astype(np.int64)
        stops = self._marks[first + stop].astype(np.int64)
        data = np.empty((stops - starts).sum(), np.uint8)
        offsets = np.zeros(len(rows) + 1, np.int64)
        quoted = np.zeros(len(rows), np.bool_)
        _gather(self._bytes, starts, stops, unquote, data, offsets, quoted)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data[: offsets[-1]])]
        return pa.Array.from_buffers(TEXT, len(rows), buffers), quoted


@lean_kernel
def _count(text: np.ndarray, sep: int) -> tuple[int, int]:
    breaks = 0
    seps = 0
    for at in range(len(text)):
        breaks += (text[at] == _CR) | (text[at] == _LF)
        seps += text[at] == sep
    return breaks, seps


@lean_kernel
def _scan(
    text: np.ndarray,
    sep: int,
    skip: int,
    marks: np.ndarray,
    first: np.ndarray,
    lines: np.ndarray,
    filled: np.ndarray,
) -> tuple[int, bool]:
    """Fill the arrays of a `Scan`. Returns the number of rows read, and whether a quote is open.

    `marks` gets each row's start, and then for each cell the position after its separator.
    """
    size = len(text)
    at = 0
    row = 0
    line = 1
    used = 0
    while at < size:
        first[row] = used
        lines[row] = line
        marks[used] = at
        used = used + 1
        parsed = row >= skip
        while True:
            start = at
            quoted = parsed and at < size and text[at] == _QUOTE
            while quoted:
                at += 1
                if at >= size:
                    return row, True
                if text[at] == _QUOTE:
                    at += 1
                    if at == size or text[at] == sep or text[at] == _CR or text[at] == _LF:
                        break
                    if text[at] != _QUOTE:
                        return row, True
                line += text[at] == _CR or (text[at] == _LF and text[at - 1] != _CR)
            while (
                at < size
                and text[at] != _LF
                and text[at] != _CR
                and not (parsed and text[at] == sep)
            ):
                at += 1
            filled[row] += _has_text(text, start + quoted, at - quoted)
            at += 1
            marks[used] = at
            used = used + 1
            if at > size or text[at - 1] != sep:
                break
        if at < size and text[at - 1] == _CR and text[at] == _LF:
            at += 1
        row = row + 1
        line = line + 1
    first[row] = used
    return row, False


@inner_kernel
def _has_text(text: np.ndarray, at: int, stop: int) -> bool:
    """Whether the UTF-8 bytes from `at` to `stop` hold anything but white space."""
    while at < stop:
        code = np.int64(text[at])
        size = 1
        if 32 < code < 0xC2 or code > 0xE3:
            return True
        if code >= 0xE0:
            code = (code & 15) << 12 | (text[at + 1] & 63) << 6 | text[at + 2] & 63
            size = 3
        elif code >= 0xC2:
            code = (code & 31) << 6 | text[at + 1] & 63
            size = 2
        space = 9 <= code <= 13 or 28 <= code <= 32 or 0x2000 <= code <= 0x200A
        if not space and code not in (0x85, 0xA0, 0x1680, 0x2028, 0x2029, 0x202F, 0x205F, 0x3000):
            return True
        at += size
    return False


@lean_kernel
def _gather(
    text: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    unquote: bool,
    out: np.ndarray,
    offsets: np.ndarray,
    quoted: np.ndarray,
) -> None:
    """Copy cells into `out` and `offsets`, the two buffers of an Arrow string array."""
    used = 0
    for row in range(len(starts)):
        at = starts[row]
        stop = stops[row] - 1
        if unquote and at < stop and text[at] == _QUOTE:
            quoted[row] = True
            at = at + 1
            while at < stop - 1:
                out[used] = text[at]
                at = at + 1 + (text[at] == _QUOTE)
                used = used + 1
        else:
            # Unsigned indices need no check for negative values, which makes this quicker.
            for place in range(stop - at):
                out[np.uint64(used + place)] = text[np.uint64(at + place)]
            used += stop - at
        offsets[row + 1] = used


class Place(NamedTuple):
    """Where a column's cells are in a text file."""

    scan: Scan
    rows: np.ndarray
    column: int


class LazyColumn(Column):
    """A column of a text file, whose cells are copied out when they are first needed."""

    place: Place | None = None  # None in a changed copy, such as `dataclasses.replace` makes
    doubt: str | None = None  # about the file's encoding

    @classmethod
    def at(cls, place: Place, doubt: str | None, **known: Any) -> LazyColumn:
        column = cls(cells=None, **known)
        # Without these fields, the cached properties of the same names take over.
        for name in ("cells", "native", "fault"):
            del vars(column)[name]
        vars(column).update(place=place, doubt=doubt)
        return column

    @cached_property
    def _read(self) -> tuple[pa.Array, np.ndarray]:
        assert self.place is not None
        scan, rows, index = self.place
        return scan.cells(rows, index)

    @cached_property
    def cells(self) -> pa.Array:
        return self._read[0]

    @cached_property
    def native(self) -> np.ndarray:
        return self._read[1]

    @cached_property
    def fault(self) -> str | None:
        if self.doubt and not pc.all(pc.string_is_ascii(self.cells)).as_py():
            return f"Column {self.name!r} holds accented text, and {self.doubt}"
        return None

    def spelled(self, n: int) -> pa.Array:
        if self.place is None:
            return super().spelled(n)
        scan, rows, index = self.place
        return scan.cells(rows[:n], index)[0]


def place_of(column: Column) -> Place | None:
    """Where a column is in its text file, or None if it has changed or came from elsewhere."""
    return column.place if isinstance(column, LazyColumn) else None
