"""Reading CSV, TSV and other delimited text."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np

from bknn_opt._files.cells.column import Column, Source
from bknn_opt._files.cells.text import among, trimmed
from bknn_opt._files.formats.decoding import Encoding, as_utf8
from bknn_opt._files.formats.detection import table_suffix
from bknn_opt._files.formats.layout import Grid, Layout, column_name, find_layout
from bknn_opt._files.formats.scanning import LazyColumn, Place, Scan
from bknn_opt._files.options import ReadOptions
from bknn_opt._files.remarks import Remarks
from bknn_opt._wording import counted, listed
from bknn_opt.errors import InputError

# In order of preference: commas come last because they also appear in numbers and prose.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_EXCEL_HINT = re.compile(r'"?sep=([,;\t|])"?[,;\t|]*(?:\r\n|\r|\n)')
_QUOTED = re.compile(r'(?<![^,;\t|\r\n])"[^"]*(?:""[^"]*)*"(?![^,;\t|\r\n])')
_SAMPLE = 1_000_000  # bytes


def read_delimited(path: Path, format: str, options: ReadOptions) -> Source:
    """Every cell as the text between its separators, without quotes."""
    guesses = Remarks()
    content, encoding = as_utf8(path.read_bytes(), options.encoding, guesses)
    hint = _EXCEL_HINT.match(content[:_SAMPLE].decode(errors="ignore"))
    if hint:
        content = b"\n" + content[hint.end() :]  # a blank line keeps the line numbers right
    usual = "\t" if format == "tsv" else ","
    skip = options.skip_rows or 0
    sep = options.sep or (hint and hint[1]) or _find_separator(content, skip, usual)
    if sep != usual and not options.sep and not hint:
        guesses.add(f"separated by {_SEPARATORS[sep]}", "--sep")

    scan = Scan(content, sep, min(skip, len(content)))
    grid = Grid(lambda i: [text for text, _ in scan.row(i)], scan.filled, scan.lines, "line")
    layout = find_layout(grid, options, guesses)
    header_end = re.compile(rb"\r\n|\r|\n").search(content, max(scan.start(layout.data[0]) - 2, 0))
    details = {
        "sep": sep,
        "encoding": encoding,
        "newline": header_end[0].decode() if header_end else "\n",
        "hint": bool(hint),
        "suffix": table_suffix(path),
        "layout": layout,
    }
    columns = _columns(scan, layout, encoding)
    return Source(
        "text", columns, scan.lines[layout.data], "line", guesses, layout.left_out, details
    )


def _find_separator(content: bytes, skip: int, usual: str) -> str:
    """The separator that cuts the most of the first rows into equally many cells."""
    text = content[:_SAMPLE].decode(errors="ignore")
    sample = "".join(islice(io.StringIO(text, newline=""), skip, None))
    # Quoted text is masked: separators and line breaks in it are no evidence.
    lines = list(islice(io.StringIO(_QUOTED.sub("x", sample), newline=""), 200))
    scores = {}
    for sep in _SEPARATORS:
        widths: Counter[int] = Counter()
        try:
            for row in csv.reader(lines, delimiter=sep):
                if len(row) > 1:
                    widths[len(row)] += 1
        except csv.Error:
            pass  # an overlong cell: the rows before it are evidence enough
        scores[sep] = max(widths.values(), default=0)
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else usual


def _check_widths(header: list[str], widths: np.ndarray, lines: np.ndarray, advice: str) -> int:
    """The number of cells in each row, which must be the same for all.

    The header, or else every row, may end in extra separators.
    """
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


def _columns(scan: Scan, layout: Layout, encoding: Encoding) -> list[Column]:
    header = scan.row(layout.header)
    rows = layout.data
    width = _check_widths(
        [text for text, _ in header], scan.widths[rows], scan.lines[rows], layout.advice
    )
    labels = [_label_row(scan.row(i), width, scan.lines[i]) for i in layout.labels]
    columns: list[Column] = []
    for index in range(width):
        heading, quoted = header[index] if index < len(header) else ("", False)
        above = [row[index] for row in labels]
        title = "".join([heading, *(text for text, _ in above)]).strip()
        if not title and among(trimmed(scan.cells(rows, index)[0]), [""]).all():
            continue
        if index >= len(header):
            raise InputError(
                f"The rows have {width} cells, but the header in line {scan.lines[layout.header]} "
                f"has {len(header)}. Name every column, or give --sep or --skip-rows."
            )
        name = column_name(heading, index)
        details = {"quoted": quoted, "label_cells": above}
        place = Place(scan, rows, index)
        columns.append(
            LazyColumn.at(place, encoding.doubt, name=name, header=heading, details=details)
        )
    return columns


def _label_row(cells: list[tuple[str, bool]], width: int, line: int) -> list[tuple[str, bool]]:
    """A label for each column, and whether it was quoted. The row may stop short."""
    if "".join(text for text, _ in cells[width:]).strip():
        raise InputError(
            f"Line {line} has {len(cells)} labels for {counted(width, 'column')}. Put quotation "
            "marks around each label that holds the separator."
        )
    return cells[:width] + [("", False)] * (width - len(cells))
