"""The compiled scanner against Python's csv module."""

import csv
import io
import random

import numpy as np
import pytest

import bknn_opt as bk
from bknn_opt._files.formats.scanning import Scan

PIECES = [
    "a",
    "1",
    ",",
    ",",
    '"',
    '""',
    "\n",
    "\r\n",
    "\r",
    " ",
    "é",
    "\u00a0",
    "\u3000",
    "あ",
    "😀",
]


@pytest.mark.parametrize("seed", range(5))
def test_any_text_is_cut_as_the_csv_module_cuts_it(seed):
    rng, read = random.Random(seed), 0
    for _ in range(600):
        text = "".join(rng.choices(PIECES, k=rng.randint(1, 20)))
        reader, rows, lines = csv.reader(io.StringIO(text, newline=""), strict=True), [], [1]
        try:
            for row in reader:
                rows.append(row or [""])
                lines.append(reader.line_num + 1)
        except csv.Error:
            with pytest.raises(bk.InputError, match=f"Line {lines[-1]} has a quotation mark"):
                Scan(text.encode(), ",", 0)
            continue
        scan, read = Scan(text.encode(), ",", 0), read + 1
        assert [[cell for cell, _ in scan.row(i)] for i in range(len(scan.lines))] == rows
        assert scan.lines.tolist() == lines[:-1]
        assert scan.filled.tolist() == [sum(bool(cell.strip()) for cell in row) for row in rows]
        assert scan.cells(np.arange(len(rows)), 0)[0].to_pylist() == [row[0] for row in rows]
    assert read > 200
