"""Computed dates, booleans and codes in each format, as the command saves a ledger."""

import datetime as dt
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from tiny_files import (
    IN_AN_EMPTY_FOLDER,
    convert,
    package_file,
    parquet_file,
    raw_file,
    values,
    workbook,
)

import bknn_opt as bk
from bknn_opt._cli.saving import Saver
from bknn_opt._files import ReadOptions, open_table
from bknn_opt._table.ledger import Entry

pytestmark = IN_AN_EMPTY_FOLDER

DAY = dt.datetime(2024, 3, 7)
MOMENT = dt.datetime(2024, 3, 7, 9, 5, 30)
EARLIER = dt.datetime(2020, 12, 25)
STATA_ZERO = dt.datetime(1960, 1, 1)


def days(moment):
    return (moment - dt.datetime(1970, 1, 1)) / dt.timedelta(days=1)


def saved(source, target, ledger, **options):
    table = open_table(source, ReadOptions(**options))
    Saver(table, {"--output": Path(target)}, escape_formulas=False).completed(ledger, {})
    return bk.read(target, **options)


def entry(rows, donors, numbers=None):
    if numbers is None:
        return Entry("x", np.array(rows), np.array(donors))
    return Entry("x", np.array(rows), np.array(donors), np.array(numbers, float), "deduced")


@pytest.mark.parametrize(
    ("cells", "value", "spelled"),
    [
        (["2020-12-25"], days(DAY), "2024-03-07"),
        (["2020-12-25"], days(MOMENT), "2024-03-07 09:05:30"),
        (["2020/12/25", "2020/12/1"], days(DAY), "2024/3/7"),
        (["25/12/2020"], days(DAY), "07/03/2024"),
        (["11/12/2020", "12/25/2020"], days(DAY), "03/07/2024"),
        (["12/25/2020 10:00", "1/2/2020 8:00"], days(DAY), "3/7/2024 0:00"),
        (["01.02.2020"], days(DAY), "07.03.2024"),
        (["25dec2020"], days(DAY), "07mar2024"),
        (["25-Dec-2020"], days(DAY), "07-Mar-2024"),
        (["25 DEC 2020"], days(DAY), "07 MAR 2024"),
        (["2020-12-25T10:00:00.000Z"], days(MOMENT), "2024-03-07T09:05:30.000Z"),
        (["2020-12-25 10:00-03:30"], days(DAY), "2024-03-06 20:30-03:30"),
        (["TRUE"], 0, "FALSE"),
        (["False"], 1, "True"),
        (["true"], 0, "false"),
    ],
)
def test_a_computed_date_or_boolean_is_spelled_like_its_column(cells, value, spelled):
    source = raw_file("i,x\n" + "".join(f"1,{cell}\n" for cell in [*cells, ""]))
    convert(source, "out.csv", computed={len(cells): value})
    assert Path("out.csv").read_text().splitlines()[-1] == f"1,{spelled}"


@pytest.mark.parametrize(
    ("ending", "display", "value", "stored"),
    [
        ("sav", "SDATE10", DAY, (DAY - dt.datetime(1582, 10, 14)).total_seconds()),
        ("sav", "DATETIME20", MOMENT, (MOMENT - dt.datetime(1582, 10, 14)).total_seconds()),
        ("xpt", "DATE9.", DAY, (DAY - STATA_ZERO).days),
        ("dta", "%td", DAY, (DAY - STATA_ZERO).days),
        ("dta", "%tc", MOMENT, (MOMENT - STATA_ZERO).total_seconds() * 1000),
        ("dta", "%tC", MOMENT, ((MOMENT - STATA_ZERO).total_seconds() + 27) * 1000),
        ("dta", "%tw", dt.datetime(2024, 12, 31), 64 * 52 + 51),
        ("dta", "%tm", DAY, 64 * 12 + 2),
        ("dta", "%tq", dt.datetime(2024, 4, 1), 64 * 4 + 1),
        ("dta", "%th", dt.datetime(1959, 7, 1), -1),
    ],
)
def test_a_computed_date_is_stored_in_the_calendar_of_its_package(ending, display, value, stored):
    source = package_file(ending, [700.0, None], display)
    convert(source, f"out.{ending}", computed={1: days(value)})
    read = getattr(pyreadstat, f"read_{ending.replace('xpt', 'xport')}")
    frame, _ = read(f"out.{ending}", disable_datetime_conversion=True)
    assert frame["x"].tolist() == [700, stored]


@pytest.mark.parametrize(
    ("column", "value", "expected"),
    [
        (pd.array([EARLIER, None], "datetime64[ns]"), days(MOMENT), MOMENT),
        (
            pd.array([EARLIER, None], "datetime64[ms, Asia/Tokyo]"),
            days(MOMENT),
            MOMENT.replace(tzinfo=dt.UTC),
        ),
        ([EARLIER.date(), None], days(DAY), DAY.date()),
        (pd.array(["2020-12", None], "period[M]"), days(DAY), pd.Period("2024-03")),
        (pd.array([True, None], "boolean"), 0, False),
        (pd.Categorical(["1", None], ["1", "3"], ordered=True), 3, "3"),
    ],
)
def test_a_parquet_column_keeps_its_type(column, value, expected):
    pd.DataFrame({"x": column}).to_parquet("in.parquet")
    convert(Path("in.parquet"), "out.parquet", computed={1: value})
    assert pq.read_schema("out.parquet").types == pq.read_schema("in.parquet").types
    assert pd.read_parquet("out.parquet")["x"].tolist() == [column[0], expected]


@pytest.mark.parametrize("levels", [[1, 3], ["1", "3"]])
def test_ordered_codes_in_parquet_gain_a_level_in_its_place(levels):
    column = pd.Categorical([levels[0], None, levels[1]], levels, ordered=True)
    pd.DataFrame({"x": column}).to_parquet("in.parquet")
    read = saved("in.parquet", "out.parquet", [entry([1], [0], [2])])["x"]
    assert read.tolist() == read.cat.categories.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("donor", "shape", "settings", "value", "expected"),
    [
        (EARLIER, "dd.mm.yyyy", {}, days(DAY), DAY),
        (EARLIER, "d/m/yy h:mm", {"date_1904": True}, days(MOMENT), MOMENT),
        ("25.12.2020", "@", {}, days(DAY), "07.03.2024"),
        (True, "General", {}, 0, False),
        ("true", "General", {}, 0, "false"),
    ],
)
def test_a_workbook_cell_is_of_its_donors_kind(donor, shape, settings, value, expected):
    convert(workbook([donor, None], shape, **settings), "out.xlsx", computed={1: value})
    cell = openpyxl.load_workbook("out.xlsx").active["B3"]
    assert (repr(cell.value), cell.number_format) == (repr(expected), shape)


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", "sav", "dta"])
@pytest.mark.parametrize(
    "save",
    [
        lambda: raw_file("i,x\n1,25/12/2020\n2,\n"),
        lambda: workbook([EARLIER, None], "dd.mm.yyyy"),
        lambda: package_file("dta", [EARLIER.date(), None]),
    ],
)
def test_a_computed_date_reaches_another_format(save, ending):
    convert(save(), f"out.{ending}", computed={1: days(DAY)})
    assert values(f"out.{ending}") == [EARLIER, DAY]


def test_a_boolean_column_refuses_other_numbers():
    with pytest.raises(bk.InputError, match="such as 2, as it is stored"):
        convert(raw_file("i,x\n1,TRUE\n2,\n"), "out.csv", computed={1: 2})


@pytest.mark.parametrize("ending", ["sav", "dta"])
@pytest.mark.parametrize("options", [{"numeric": "x"}, {"categorical": "x"}, {}])
def test_computed_codes_keep_their_labels(ending, options):
    labels = {1: "low", 2: "high"}
    source = package_file(ending, [1.0, None, None], labels=labels)
    convert(source, f"out.{ending}", computed={1: 2, 2: 3}, **options)
    frame, meta = getattr(pyreadstat, f"read_{ending}")(f"out.{ending}")
    assert frame["x"].tolist() == [1, 2, 3]
    assert meta.variable_value_labels["x"] == labels


@pytest.mark.parametrize("value", [2.5, 3e9])
def test_stata_integers_become_doubles_if_they_must(value):
    pd.DataFrame({"x": pd.array([1, None], "Int8")}).to_stata("in.dta")
    convert(Path("in.dta"), "out.dta", computed={1: value})
    assert values("out.dta") == [1, value]


def test_a_copy_of_a_computed_cell_is_the_computed_value():
    source = raw_file("i,x\n0,1.50\n1,\n2,\n3,\n4,\n5,\n6,7.00\n")
    ledger = [entry([1], [0], [4]), entry([2, 3], [1, 6]), entry([4], [2])]
    saved(source, "out.csv", ledger)
    lines = ["0,1.50,0", "1,4.00,1", "2,4.00,1", "3,7.00,1", "4,4.00,1", "5,,0", "6,7.00,0"]
    assert Path("out.csv").read_text().splitlines() == ["i,x,x_imputed", *lines]


@pytest.mark.parametrize("ending", [None, "csv", "parquet"])
@pytest.mark.parametrize(
    "save",
    [
        lambda: raw_file("i,x\n1,\n2,\n3,NA\n"),
        lambda: raw_file("i;x\n0,25;\n2;\n3;\n"),
        lambda: workbook([None, None, "NA"]),
        lambda: parquet_file(pa.nulls(3)),
        lambda: parquet_file([None] * 3, pa.float32()),
        lambda: package_file("sav", [-9, np.nan, -9], missing_ranges={"x": [-9]}),
        lambda: package_file("dta", [np.nan, np.nan, "a"], missing_user_values={"x": ["a"]}),
    ],
)
def test_an_empty_column_is_filled_and_flagged(save, ending):
    source = save()
    target = f"out.{ending or source.suffix[1:]}"
    read = saved(source, target, [entry([0, 2], [0, 2], [1.5, -20])])
    assert read["x"].fillna(0).tolist() == [1.5, 0, -20]
    assert read["x_imputed"].tolist() == [1, 0, 1]
