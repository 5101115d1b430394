"""Reading CSV, TSV and other delimited text."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.column import Column, Source
from bknn_opt._files.cells.text import TEXT, among, trimmed
from bknn_opt._files.formats.decoding import Encoding, decode
from bknn_opt._files.formats.detection import table_suffix
from bknn_opt._files.formats.layout import Grid, Layout, column_name, find_layout
from bknn_opt._files.options import ReadOptions
from bknn_opt._files.remarks import Remarks
from bknn_opt._wording import counted, listed
from bknn_opt.errors import InputError

# In order of preference: commas come last because they also appear in numbers and prose.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_EXCEL_HINT = re.compile(r'"?sep=([,;\t|])"?[,;\t|]*(?:\r\n|\r|\n)')
_QUOTED = re.compile(r'(?<![^,;\t|\r\n])"[^"]*(?:""[^"]*)*"(?![^,;\t|\r\n])')
_BATCH = 500
_LONGEST_CELL = 2**31 - 1


def read_delimited(path: Path, format: str, options: ReadOptions) -> Source:
    """Every cell as the text between its separators, without quotes."""
    guesses = Remarks()
    text, encoding = decode(path.read_bytes(), options.encoding, guesses)
    hint = _EXCEL_HINT.match(text)
    if hint:
        text = "\n" + text[hint.end() :]  # a blank line keeps the line numbers right
    usual = "\t" if format == "tsv" else ","
    sep = options.sep or (hint and hint[1]) or _find_separator(text, options.skip_rows or 0, usual)
    if sep != usual and not options.sep and not hint:
        guesses.add(f"separated by {_SEPARATORS[sep]}", "--sep")

    content = text.encode()
    del text
    rows, lines = _parse(content, sep, options.skip_rows or 0)
    grid = Grid(lambda i: rows[i].as_py(), _count_filled(rows), lines, "line")
    layout = find_layout(grid, options, guesses)
    starts = _line_starts(content)[lines - 1]
    header_end = re.compile(rb"\r\n|\r|\n").search(content, max(starts[layout.data[0]] - 2, 0))
    details = {
        "sep": sep,
        "encoding": encoding,
        "newline": header_end[0].decode() if header_end else "\n",
        "hint": bool(hint),
        "suffix": table_suffix(path),
        "layout": layout,
    }
    columns = _columns(rows, layout, lines, np.frombuffer(content, np.uint8), starts, encoding)
    return Source("text", columns, lines[layout.data], "line", guesses, layout.left_out, details)


def _find_separator(text: str, skip: int, usual: str) -> str:
    """The separator that cuts the most of the first rows into equally many cells."""
    sample = "".join(islice(io.StringIO(text[:1_000_000], newline=""), skip, None))
    # Marks and line breaks in quoted text are no evidence, whichever separator is tried.
    lines = list(islice(io.StringIO(_QUOTED.sub("x", sample), newline=""), 200))
    scores = {}
    for sep in _SEPARATORS:
        widths: Counter[int] = Counter()
        try:
            for row in csv.reader(lines, delimiter=sep):
                widths[len(row)] += len(row) > 1
        except csv.Error:
            pass  # an overlong cell: the rows before it are evidence enough
        scores[sep] = max(widths.values(), default=0)
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else usual


def _parse(content: bytes, sep: str, skip: int) -> tuple[pa.Array, np.ndarray]:
    """The rows as lists of text, and the line on which each starts."""
    stream = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    # Skipped lines are not parsed: a title may hold any quotes.
    batch = [[line.strip()] for line in islice(stream, skip)]
    skipped = len(batch)
    ends = list(range(skipped + 1))
    batches = []
    reader = csv.reader(stream, delimiter=sep, strict=True)
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        for row in reader:
            batch.append(row)
            ends.append(skipped + reader.line_num)
            if len(batch) >= _BATCH:
                batches.append(pa.array(batch, pa.large_list(TEXT)))
                batch = []
    except csv.Error:
        raise InputError(
            f"Line {ends[-1] + 1} has a quotation mark that is not closed where its cell ends. "
            "The file may be cut short or need another --sep; a quotation mark inside a quoted "
            "cell must be doubled."
        ) from None
    finally:
        csv.field_size_limit(limit)
    batches.append(pa.array(batch, pa.large_list(TEXT)))
    return pa.concat_arrays(batches), np.array(ends[:-1], np.int64) + 1


def _count_filled(rows: pa.Array) -> np.ndarray:
    filled = pc.binary_length(trimmed(rows.values)).to_numpy() > 0
    return np.diff(np.append(0, np.cumsum(filled))[rows.offsets.to_numpy()])


def _line_starts(content: bytes) -> np.ndarray:
    data = np.frombuffer(content, np.uint8)
    ends = data == ord("\n")
    if b"\r" in content:
        ends[:-1] |= (data[:-1] == ord("\r")) & ~ends[1:]
    return np.append(0, np.flatnonzero(ends) + 1)


def _check_widths(header: list[str], widths: np.ndarray, lines: np.ndarray, advice: str) -> int:
    """The cells in a row. A separator may trail on the header, or on every row."""
    named = max(i for i, name in enumerate(header) if name.strip()) + 1
    width = len(header)
    if (widths == widths[0]).all() and widths[0] >= named:
        return int(widths[0])
    odd = np.flatnonzero(widths != width)
    if len(odd):
        others = f" Other uneven lines: {listed(lines[odd[1:]])}." if len(odd) > 1 else ""
        raise InputError(
            f"{advice}Line {lines[odd[0]]} has {counted(int(widths[odd[0]]), 'cell')}, but the "
            f"header has {width}.{others} The file may be cut short or have a separator inside "
            "an unquoted cell; if it was misread, give --sep or --skip-rows."
        )
    return width


def _columns(
    rows: pa.Array,
    layout: Layout,
    lines: np.ndarray,
    content: np.ndarray,
    starts: np.ndarray,
    encoding: Encoding,
) -> list[Column]:
    header = rows[layout.header].as_py()
    offsets = rows.offsets.to_numpy()
    widths = np.diff(offsets)[layout.data]
    # Only a table of one column keeps its blank lines, each as one empty cell.
    width = _check_widths(header, np.maximum(widths, 1), lines[layout.data], layout.advice)
    labels = [
        _label_row(rows[i].as_py(), width, content, starts[i], lines[i]) for i in layout.labels
    ]
    heading_at, cells_at = starts[[layout.header]], starts[layout.data]
    columns = []
    for index in range(width):
        cells = rows.values.take(pa.array(offsets[layout.data] + index, mask=widths == 0))
        cells = cells.fill_null("")
        heading = header[index] if index < len(header) else ""
        heading_quoted, heading_at = _step(content, heading_at, pa.array([heading], TEXT))
        quoted, cells_at = _step(content, cells_at, cells)
        above = [row[index] for row in labels]
        titled = "".join([heading, *(text for text, _ in above)]).strip()
        if not titled and among(trimmed(cells), [""]).all():
            continue
        if index >= len(header):
            raise InputError(
                f"The rows have {width} cells, but the header in line {lines[layout.header]} has "
                f"{len(header)}. Name every column, or give --sep or --skip-rows."
            )
        name, fault = column_name(heading, index), None
        if encoding.doubt and not pc.all(pc.string_is_ascii(cells)).as_py():
            fault = f"Column {name!r} holds accented text, and {encoding.doubt}"
        details = {"quoted": bool(heading_quoted[0]), "label_cells": above}
        columns.append(Column(name, cells, heading, native=quoted, details=details, fault=fault))
    return columns


def _label_row(
    cells: list[str], width: int, content: np.ndarray, start: int, line: int
) -> list[tuple[str, bool]]:
    """A label for each column, and whether it was quoted. The row may stop short."""
    if "".join(cells[width:]).strip():
        raise InputError(
            f"Line {line} has {len(cells)} labels for {counted(width, 'column')}. Put quotation "
            "marks around each label that holds the separator."
        )
    labels, at = [], np.array([start])
    for cell in cells[:width]:
        quoted, at = _step(content, at, pa.array([cell], TEXT))
        labels.append((cell, bool(quoted[0])))
    return labels + [("", False)] * (width - len(labels))


def _step(content: np.ndarray, at: np.ndarray, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Which of the cells at these byte positions were quoted, and where the next ones start.

    The parser forgets quotes, but some programs take them to mean text, so the output keeps them.
    """
    quoted = (content.take(at, mode="clip") == ord('"')) & (at < len(content))
    length = pc.binary_length(cells).to_numpy()
    if quoted.any():
        length = length + quoted * (2 + pc.count_substring(cells, '"').to_numpy())
    return quoted, at + length + 1
