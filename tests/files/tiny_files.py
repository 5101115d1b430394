"""Files of a few cells, saved in the current folder by other writers than the package's own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter

import bknn_opt as bk
from bknn_opt._files import ReadOptions, open_table, write_table

# The fixture `bknn` runs the command, but is used here only since it moves to an empty folder.
IN_AN_EMPTY_FOLDER = pytest.mark.usefixtures("bknn")


def raw_file(content, name="in.csv"):
    path = Path(name)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def text_file(cells, sep=";", **others):
    """The cells as the column x, after a column i that counts them. A string is split at blanks."""
    cells = cells.split() if isinstance(cells, str) else cells
    columns = {"i": range(len(cells)), "x": cells, **others}
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return raw_file("".join(sep.join(f'"{cell}"' for cell in row) + "\n" for row in rows))


def parquet_file(cells, kind=None):
    cells = cells if isinstance(cells, pa.Array) else pa.array(cells, kind)
    pq.write_table(pa.table({"x": cells}), "in.parquet")
    return Path("in.parquet")


def package_file(ending, cells, display=None, labels=None, **settings):
    """An SPSS, Stata or SAS file with the cells as the column x, and a column i."""
    frame = pd.DataFrame({"x": cells, "i": 1.0})
    if display:
        settings["variable_format"] = {"x": display}
    if labels:
        settings["variable_value_labels"] = {"x": labels}
    writers = {"sav": "write_sav", "dta": "write_dta", "xpt": "write_xport"}
    getattr(pyreadstat, writers[ending])(frame, f"in.{ending}", **settings)
    return Path(f"in.{ending}")


def workbook(cells, shape=None, **settings):
    """A sheet with the cells as the column x, under one number format, after a column i."""
    with xlsxwriter.Workbook("in.xlsx", settings | {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        style = book.add_format({"num_format": shape}) if shape else None
        sheet.write_row(0, 0, ["i", "x"])
        sheet.write_column(1, 0, range(len(cells)))
        sheet.write_column(1, 1, cells, style)
    return Path("in.xlsx")


def as_list(column):
    return [None if pd.isna(cell) else cell for cell in column.tolist()]


def values(path, **options):
    """The column x, with None in its missing cells."""
    return as_list(bk.read(path, columns=["x"], **options)["x"])


def guesses(path, **options):
    """What was guessed about the column x."""
    found = bk.read(path, columns=["x"], **options).attrs["guesses"]
    return [guess.removeprefix("x: ") for guess in found if guess.startswith("x: ")]


def refusal(path, **options):
    with pytest.raises(bk.InputError) as caught:
        bk.read(path, **options)
    return str(caught.value)


def convert(source, target, *, added=None, computed=None, escape=False, **options):
    """Write the file as the command would, and give the notes.

    `computed` maps rows of the column x to new numbers, for which its first row is the donor.
    """
    copies = {}
    numbers = []
    if computed:
        rows = np.array(list(computed))
        copies = {"x": (rows, np.zeros_like(rows))}
        numbers = [("x", rows, np.array(list(computed.values()), float))]
    table = open_table(source, ReadOptions(**options))
    added = None if added is None else pd.DataFrame(added)
    return write_table(table, target, copies, added, numbers, escape_formulas=escape)
