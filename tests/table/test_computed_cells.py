"""Computed values, which are floats, take the type of their column."""

import datetime as dt
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bknn_opt as bk
from bknn_opt._table.columns import Columns
from bknn_opt._table.ledger import Entry, filled
from bknn_opt._table.stacking import in_own_type, stacked
from bknn_opt.errors import InputError

ZURICH = ZoneInfo("Europe/Zurich")
WINTER = dt.datetime(2024, 1, 5, 8)
SUMMER = dt.datetime(2024, 7, 1, 10, 20, 30)
DAYS = (SUMMER - dt.datetime(1970, 1, 1)) / dt.timedelta(days=1)
ZONED = dt.datetime(2024, 7, 1, 12, 20, 30, tzinfo=ZURICH)
arrow = pd.ArrowDtype

# The value that the column has, its type, a computed number, and the cell that this becomes.
CASES = [
    (WINTER, "datetime64[s]", DAYS, pd.Timestamp(SUMMER)),
    (WINTER, "datetime64[ns]", DAYS + 2e-11, pd.Timestamp(SUMMER)),
    (WINTER, "datetime64[us]", -1.5, pd.Timestamp("1969-12-30 12:00")),
    (WINTER, "datetime64[us]", 2_932_896, pd.Timestamp("9999-12-31")),
    (WINTER, "datetime64[us, Europe/Zurich]", DAYS, pd.Timestamp(ZONED)),
    (WINTER, arrow(pa.timestamp("ms")), DAYS, pd.Timestamp(SUMMER)),
    (WINTER, arrow(pa.timestamp("s", "Europe/Zurich")), DAYS, pd.Timestamp(ZONED)),
    (WINTER.date(), arrow(pa.date32()), DAYS, SUMMER.date()),
    (WINTER.date(), arrow(pa.date64()), 1 - 1e-12, dt.date(1970, 1, 2)),
    (WINTER.date(), object, DAYS, SUMMER.date()),
    (WINTER, object, DAYS, SUMMER),
    (WINTER.replace(tzinfo=ZURICH), object, DAYS, ZONED),
    (pd.Timestamp(WINTER), object, DAYS, pd.Timestamp(SUMMER)),
    ("2024-01", "period[M]", DAYS, pd.Period("2024-07")),
    ("2024Q1", "period[Q-MAR]", DAYS, pd.Period("2025Q2", "Q-MAR")),
    (dt.timedelta(1), "timedelta64[ns]", -1 / 3, pd.Timedelta(hours=-8)),
    (dt.timedelta(1), "timedelta64[us]", 0.0005 / 86_400, pd.Timedelta(microseconds=500)),
    (dt.timedelta(1), arrow(pa.duration("s")), 1.25, pd.Timedelta(hours=30)),
    (True, "boolean", 0, False),
    (False, arrow(pa.bool_()), 1, True),
    (False, object, 1, True),
    (1, "Int8", -128, -128),
    (1, "UInt8", 255 - 1e-13, 255),
    (1, arrow(pa.int16()), 300, 300),
    (1, object, 3, 3),
    (1, object, 2.5, 2.5),
    (1, "float32", 0.1, float(np.float32(0.1))),
    (1, "Float32", 0.1, float(np.float32(0.1))),
    (1, arrow(pa.float32()), 0.1, float(np.float32(0.1))),
    (1, "Sparse[float]", 0.5, 0.5),
    (Decimal("1.50"), object, 0.1 + 0.2, Decimal("0.30")),
    (Decimal("1.50"), arrow(pa.decimal128(5, 2)), 2 / 3, Decimal("0.67")),
]


def deduced(value, rows=(1,), donors=(0,)):
    values = np.full(len(rows), value, float)
    return Entry("y", np.array(rows), np.array(donors), values, "deduced")


def table(cells, dtype):
    return pd.DataFrame({"y": pd.Series(cells, dtype=dtype)})


def assert_same(cell, expected):
    cell = cell.item() if isinstance(cell, np.generic) else cell
    assert (type(cell), str(cell)) == (type(expected), str(expected))


@pytest.mark.parametrize(("given", "dtype", "value", "expected"), CASES)
def test_a_computed_value_takes_the_type_of_its_column(given, dtype, value, expected):
    data = table([given, None, None, None], dtype)
    before = data.copy()
    copied = Entry("y", np.array([2]), np.array([1]))
    column = filled(data, [deduced(value), copied])["y"]
    assert column.dtype == data["y"].dtype
    assert column.isna().tolist() == [False, False, False, True]
    assert_same(column[1], expected)
    assert_same(column[2], expected)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(("given", "dtype", "value", "expected"), CASES)
def test_new_rows_keep_their_type_with_a_computed_value(given, dtype, value, expected):
    new = table([given, None], dtype)
    both = stacked(Columns(new, None), Columns(table([given], dtype), None), ["y"])
    completed = filled(both.data, [deduced(value, donors=[2])])["y"].iloc[:2]
    column = in_own_type(new["y"], completed)
    assert column.dtype == new["y"].dtype
    assert_same(column[1], expected)


@pytest.mark.parametrize(
    ("given", "dtype", "value"),
    [
        (1, "Int8", 128),
        (1, "UInt8", -1),
        (1, "Int64", 2.5),
        (1, arrow(pa.uint8()), 256),
        (True, "boolean", 2),
        (True, object, 0.5),
        (True, "category", -1),
        (Decimal("1.50"), arrow(pa.decimal128(3, 2)), 10),
        (WINTER, "datetime64[ns]", 200_000),
        (WINTER, "datetime64[us]", 10**12),
        (WINTER.date(), object, 3_000_000),
    ],
)
def test_a_value_that_the_type_cannot_hold_is_refused(given, dtype, value):
    with pytest.raises(InputError, match=f"cannot hold the computed value {value}. Convert"):
        filled(table([given, None], dtype), [deduced(value)])


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    ("levels", "value", "expected"),
    [
        ([1, 3], 3, [1, 3]),
        ([1, 3], 2, [1, 2, 3]),
        ([1, 3], 2.5, [1.0, 2.5, 3.0]),
        ([3, 1], 2, [3, 1, 2]),
        ([0.5], 0, [0.0, 0.5]),
        ([True], 0, [False, True]),
    ],
)
def test_a_category_gains_the_level_in_its_place(levels, value, expected, ordered):
    data = table([levels[0], None], pd.CategoricalDtype(levels, ordered))
    completed = filled(data, [deduced(value)])["y"]
    for column in (completed, in_own_type(data["y"], completed.astype(object))):
        assert column.tolist() == [levels[0], value]
        assert repr(column.cat.categories.tolist()) == repr(expected)
        assert column.cat.ordered == ordered


@pytest.mark.parametrize(
    "dtype",
    [
        *(float, object, "Int64", "str", "string", "category"),
        *map(arrow, (pa.null(), pa.string(), pa.decimal128(4, 1))),
    ],
)
def test_an_empty_column_is_its_own_donor(dtype):
    data = table([None] * 3, dtype)
    column = filled(data, [deduced(4, [0, 2], [0, 2])])["y"]
    assert column.isna().tolist() == [False, True, False]
    assert in_own_type(data["y"], column).dropna().tolist() == [4, 4]


@pytest.mark.parametrize("dtype", [float, object, "str"])
def test_a_rule_fills_an_empty_column_whatever_its_type(dtype):
    data = table([None] * 3, dtype).assign(a=[1, 2, 3], b=[0.5, 4, 1])
    done = bk.complete(data, rules=["y == a + b"], rng=1)
    assert done.data["y"].tolist() == [1.5, 6, 4]
    assert done.imputed["y"].all()
