"""Any cells give values or an InputError, and values that are spelled out read back the same."""

import datetime as dt
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from bknn_opt._files import ReadOptions, Table
from bknn_opt._files.cells.column import Column, Source
from bknn_opt._files.cells.text import TEXT
from bknn_opt._files.output.converting import convert_table
from bknn_opt._files.remarks import Remarks
from bknn_opt.errors import InputError

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def table(cells, sep=";", **options):
    rows = np.arange(len(cells)) + 2
    source = Source("text", [Column("x", pa.array(cells, TEXT))], rows, details={"sep": sep})
    return Table(source, ReadOptions(**options))


def typed(cells, **options):
    return table(cells, **options).frame(["x"])["x"].tolist()


def digits(least, most):
    return st.text("0123456789", min_size=least, max_size=most)


def joined(*parts):
    choices = (st.sampled_from(part) if isinstance(part, list) else part for part in parts)
    return st.tuples(*choices).map("".join)


PIECES = [*"0123456789.,-+−'’ \u00a0eE%٣", "000", "999", "inf", "Infinity", "e400", "9" * 19, "NA"]
NUMERALS = st.lists(st.sampled_from(PIECES), max_size=6).map("".join) | joined(
    ["", "-", "+", "−"],
    digits(0, 20),
    ["", ".", ",", " "],
    digits(0, 3),
    ["", "e5", "E-400", "e999"],
)
MARK, YEAR = ["-", "/", "."], st.sampled_from(["0000", "0001", "1600", "2024", "9999"])
PART = st.integers(0, 32).map(str) | st.integers(0, 13).map("{:02}".format)
CLOCK = st.just("") | joined(
    [" ", "T"], PART, [":00", ":59:60", ":30:15.1234567891"], ["", "Z", "+01:00", "-2359", "+99:99"]
)
DATES = (
    joined(YEAR, MARK, PART, MARK, PART, CLOCK)
    | joined(PART, MARK, PART, MARK, YEAR, CLOCK)
    | joined(PART, ["", "-", " "], [*MONTHS, "MAR", "ſep", "Mai"], ["", "-", " "], YEAR, CLOCK)
)
OPTIONS = st.sampled_from(
    [
        *({}, {"sep": ","}, {"decimal": ","}, {"thousands": "none"}, {"thousands": " "}),
        *({"numeric": "x"}, {"categorical": "x"}, {"na": "9"}, {"skip_code": "x=0"}),
    ]
)


def survives(cells, options):
    with suppress(InputError):
        assert len(typed(cells, **options)) == len(cells)
    with suppress(InputError):
        assert len(table(cells, **options).frame(["x"], groups=["x"])) == len(cells)
    source = table(cells, **options)
    (column,) = convert_table(source, source.source.columns, "parquet", Remarks())
    assert len(column.cells) == len(cells)


@seeded
@given(st.lists(NUMERALS | st.text(max_size=4), min_size=1, max_size=3), OPTIONS)
def test_any_numerals_give_values_or_an_input_error(cells, options):
    survives(cells, options)


@seeded
@given(st.lists(DATES, min_size=1, max_size=2), OPTIONS)
def test_any_dates_give_values_or_an_input_error(cells, options):
    survives(cells, options)


@seeded
@given(
    st.lists(st.integers(-(10**13), 10**13), min_size=1, max_size=5),
    st.integers(0, 4),
    st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\u00a0")]),
)
def test_spelled_numbers_read_back_or_are_asked_about(wholes, places, marks):
    numbers = [whole / 10**places for whole in wholes]
    swap = {ord("."): marks[0], ord(","): marks[1]}
    cells = [f"{number:,.{places}f}".translate(swap) for number in numbers]
    assert typed(cells, decimal=marks[0]) == numbers
    with suppress(InputError):
        assert typed(cells) == numbers


@seeded
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5))
def test_doubles_read_back_exactly(numbers):
    assert typed([repr(number) for number in numbers], sep=",") == numbers


@seeded
@given(
    st.lists(st.datetimes(dt.datetime(1000, 1, 1)), min_size=1, max_size=4),
    st.sampled_from(["{y}-{m:02}-{d:02}", "{y}/{m}/{d}", "{d}.{m}.{y}", "{d:02}{name}{y}"]),
    st.sampled_from([" {0.hour}:{0:%M:%S.%f}", "T{0:%H:%M:%S.%f}"]),
)
def test_spelled_moments_read_back(moments, day, clock):
    cells = [
        day.format(y=m.year, m=m.month, d=m.day, name=MONTHS[m.month - 1]) + clock.format(m)
        for m in moments
    ]
    assert typed(cells) == moments


@seeded
@given(st.lists(st.dates(dt.date(1000, 1, 1)), min_size=1, max_size=3), st.booleans())
def test_days_with_slashes_read_back_unless_they_are_ambiguous(days, day_first):
    cells = [day.strftime("%d/%m/%Y" if day_first else "%m/%d/%Y") for day in days]
    try:
        assert typed(cells) == [pd.Timestamp(day) for day in days]
    except InputError:
        assert all(day.day <= 12 for day in days)
