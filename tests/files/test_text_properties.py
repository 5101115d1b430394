"""Any text gives a table or an InputError, and a written table reads back the same."""

import csv
import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bknn_opt._files import ReadOptions, open_table, write_table
from bknn_opt._files.formats.layout import Grid, find_layout
from bknn_opt._files.remarks import Remarks
from bknn_opt.errors import InputError

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)

WORDS = ["", "", " ", "a", "b", "1", "2.5", "NA", "Total", "Source: us", "# x", "é", "\x1c", "\xa0"]
MARKS = [*',,,;\t|"\r\n\n\n', "\r\n", '""', "sep=;\n", "\ufeff", "\x1a", "\x85"]
counts = st.none() | st.integers(0, 3)
options = st.builds(ReadOptions, skip_rows=counts, label_rows=counts) | st.just(ReadOptions())
texts = st.lists(st.sampled_from(WORDS + MARKS), max_size=40).map("".join)
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])


def grids(cells):
    return st.integers(1, 4).flatmap(
        lambda width: st.lists(st.lists(cells, min_size=width, max_size=width), max_size=9)
    )


def spelled(rows, sep=",", newline="\r\n"):
    stream = io.StringIO()
    csv.writer(stream, delimiter=sep, lineterminator=newline).writerows(rows)
    return stream.getvalue()


def content(table):
    return {column.name: column.text().to_pylist() for column in table.source.columns}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@seeded
@given(grids(st.sampled_from(WORDS)), options)
def test_every_filled_row_is_data_or_is_accounted_for(rows, options):
    filled = np.array([sum(bool(cell.strip()) for cell in row) for row in rows], int)
    grid = Grid(rows.__getitem__, filled, np.arange(1, len(rows) + 1), "row")
    with suppress(InputError):
        layout = find_layout(grid, options, Remarks())
        placed = [layout.header, *layout.labels, *layout.data]
        assert len(layout.data) and placed == sorted(set(placed))
        told = sum(int(part.split()[0]) for part in layout.left_out if "blank" not in part)
        assert told == len(set(np.flatnonzero(filled)) - set(placed))


@seeded
@given(
    st.binary(max_size=60)
    | st.builds(
        str.encode,
        texts | grids(st.sampled_from(WORDS + MARKS)).map(spelled),
        encodings,
        st.just("replace"),
    ),
    options,
)
def test_any_bytes_are_refused_or_survive_writing(folder, raw, options):
    (folder / "in.csv").write_bytes(raw)
    try:
        table = open_table(folder / "in.csv", options)
    except InputError:
        return
    with suppress(InputError):
        table.frame(table.columns)
    write_table(table, folder / "out.csv", {})
    dialect = table.source.details
    text = (folder / "out.csv").read_bytes()[len(dialect["encoding"].mark) :]
    stream = io.StringIO(text.decode(dialect["encoding"].name), newline="")
    header, *rows = list(csv.reader(stream, delimiter=dialect["sep"]))[dialect["hint"] :]
    assert header == [column.heading for column in table.source.columns]
    rows = [row or [""] for row in rows[options.label_rows :]]
    assert list(map(list, zip(*rows, strict=True))) == list(content(table).values())


@seeded
@example([["a;b\nc;d\ne;f\ng;h"]], ",", "utf-8")
@given(grids(texts).filter(len), st.sampled_from(",;\t|"), encodings.filter("cp1252".__ne__))
def test_a_table_reads_back_the_same(folder, cells, sep, encoding):
    rows = [[str(number), *row] for number, row in enumerate(cells)]
    names = [f"c{index}" for index in range(len(rows[0]))]
    (folder / "in.csv").write_bytes(spelled([names, *rows], sep).encode(encoding))
    expected = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
    table = open_table(folder / "in.csv")
    assert content(table) == expected
    for name in ("out.csv", "out.tsv.gz"):
        write_table(table, folder / name, {})
        assert content(open_table(folder / name)) == expected
