"""What a column in memory must hold for each role, and the type in which it comes back."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")

QUICK = {"k": 1, "on_infeasible": "knn", "selection": "independent", "rng": 0}


def imputed(cells, **options):
    """The last row takes its y, which is the donor's position, from its nearest neighbour."""
    data = pd.DataFrame({"c": cells, "y": [*range(len(cells) - 1), None], "x": 0})
    return bk.impute(data, "y", **{"auxiliaries": "c"} | QUICK | options)


def words(count):
    return [f"w{number}" for number in range(count)]


def digits(count):
    return [str(number) for number in range(count)]


@pytest.mark.parametrize(
    ("accepted", "refused", "message"),
    [
        (words(50), words(51), "'c' has 51 different values in 51 rows"),
        (words(500) * 2, words(501) * 2, "'c' has 501 different values in 1,002 rows"),
        (digits(20), digits(21), "'c' holds numbers as text or as categories."),
        ([*"1122", "dk"], [*"1123", "dk"], r"text that is no number \('dk'\) in 1 row \(4\)"),
        ([*"123", "dk"], [*"123" * 6, *"abcd"], r"\('a', 'b', 'c' and 1 more\) in 4 rows"),
        (pd.Categorical(digits(21)), [None, None], "'c' is missing everywhere"),
        ([1e100, 1], [-1.1e100, 1], r"^'c' is too large to square in 1 row \(0\)"),
        ([0, 1], [-np.inf, 1], r"^'c' is infinite in 1 row \(0\)"),
    ],
)
def test_an_auxiliary_is_refused_only_beyond_its_limit(accepted, refused, message):
    assert imputed(accepted).data["y"].notna().all()
    with pytest.raises(bk.InputError, match=message):
        imputed(refused)


@pytest.mark.parametrize(
    ("role", "cells", "message"),
    [
        ("weights", [0, 1], r"'c' is negative or zero in 1 row \(0\). As weights"),
        ("weights", [1, None], r"'c' is missing in 1 row \(1\). As weights"),
        ("weights", [1j, 1], "As weights it must hold numbers"),
        ("weights", pd.Categorical([1, 2]), "holds numbers as text or as categories"),
        ("id", [None, None, 1], r"^'c' is missing in 2 rows \(0, 1\)"),
        ("id", [1, 2, 1], r"'c' is repeated in 2 rows \(0, 2\)"),
    ],
)
def test_rows_that_do_not_suit_a_role_are_named(role, cells, message):
    with pytest.raises(bk.InputError, match=message):
        imputed(cells, auxiliaries="x", **{role: "c"})


@pytest.mark.parametrize(
    ("cells", "total"),
    [
        ([dt.date(1970, 1, 3)] * 2, 2),
        ([pd.Timestamp("1970-01-03T18:00+06:00")] * 2, 2.5),
        ([pd.Period("1970-02", "M")] * 2, 31),
        ([pd.Timedelta(hours=36)] * 2, 1.5),
        ([Decimal("1.5")] * 2, 1.5),
        (pd.Series([1, 2.5], dtype=object), 2.5),
        (pd.Series([False, True], dtype=object), 1),
    ],
)
def test_an_auxiliary_is_balanced_as_numbers_or_days(cells, total):
    assert imputed(cells).balance["wanted"].tolist() == [total]


def test_classes_are_in_the_order_of_their_numbers_and_then_of_their_text():
    result = imputed(["b", "nan", "10", "a", "9", "-1", "b"], auxiliaries="x", classes="c")
    assert result.plan.classes["class"].tolist() == ["-1", "9", "10", "a", "b", "nan"]


def test_only_missing_cells_can_be_marked_as_skipped():
    data = pd.DataFrame({"y": [5, None, None, None], "x": 0})
    data["mark"] = pd.array([True, True, False, None])
    data.attrs["skipped"] = {"other": "mark"}
    assert bk.impute(data, "y", "x", **QUICK).data["y"].tolist() == [5] * 4
    data.attrs["skipped"] = {"y": "mark"}
    assert bk.impute(data, "y", "x", **QUICK).data["y"].fillna(0).tolist() == [5, 0, 5, 5]
    with pytest.raises(bk.InputError, match="'mark', which marks where 'y' was skipped, is no"):
        bk.impute(data.drop(columns="mark"), "y", "x")


def scaled(donor, dtype, size):
    cells = pd.array([donor, None, None], dtype)
    data = pd.DataFrame({"y": cells, "x": 0, "size": [1, size, 1]})
    return bk.impute(data, "y", "x", scale_by="size", **QUICK).data["y"]


@pytest.mark.parametrize(
    ("donor", "dtype", "size", "expected"),
    [
        (1, "Int8", 127, "127"),
        (-1, "Int8", 128, "-128"),
        (1, "object", 3, "3"),
        (1.5, "object", 2, "3.0"),
        (Decimal("1.50"), "object", 2, "3.00"),
    ],
)
def test_a_computed_value_has_the_type_of_its_donor(donor, dtype, size, expected):
    column = scaled(donor, dtype, size)
    assert (column.dtype, str(column[1])) == (dtype, expected)


@pytest.mark.parametrize(("donor", "size"), [(1, 128), (-1, 129)])
def test_a_computed_value_that_its_type_cannot_hold_is_refused(donor, size):
    with pytest.raises(bk.InputError, match=f"cannot hold the computed value {donor * size}\\."):
        scaled(donor, "Int8", size)


def test_arrow_columns_with_missing_cells_come_back_exactly():
    columns = {
        "y": pa.array([2**53 + 1, None]),
        "x": pa.array([0, 0], pa.uint8()),
        "truth": pa.array([True, None]),
        "half": pa.array(np.float16([1.5, 2])),
        "level": pa.DictionaryArray.from_arrays([0, 1], [np.nan, 2.0], ordered=True),
    }
    data = bk.impute(pa.table(columns), "y", "x", **QUICK).data
    assert data["y"].tolist() == [2**53 + 1] * 2
    assert data.dtypes.astype(str).tolist() == ["Int64", "UInt8", "boolean", "float32", "category"]
    assert data["level"].dtype == pd.CategoricalDtype([2.0], ordered=True)


def test_big_endian_columns_and_index_are_read():
    data = pd.DataFrame({"y": np.array([7, np.nan], ">f8"), "x": 0}, np.array([3, 4], ">i8"))
    assert bk.impute(data, "y", "x", **QUICK).data["y"].to_dict() == {3: 7, 4: 7}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"y": [1]}, "not dict."),
        (pa.chunked_array([[1]]), "not pyarrow.ChunkedArray."),
        (pd.DataFrame({"y": []}), "The table has no rows."),
    ],
)
def test_what_is_no_table_is_named(data, message):
    with pytest.raises(bk.InputError, match=message):
        bk.impute(data, "y", "x")


def test_times_keep_their_nanoseconds():
    table = pa.table({"y": [1, None], "x": [0, 0], "t": pa.array([1, 2], pa.time64("ns"))})
    assert pa.array(bk.impute(table, "y", "x", **QUICK).data["t"]) == table["t"].combine_chunks()
