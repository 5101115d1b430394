"""Periods, Arrow's rarer types, encodings, and what SPSS, Stata and SAS files cannot hold."""

import datetime as dt
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from bknn_opt._files import open_table, read, write_frame, write_table
from bknn_opt.errors import InputError

FORMATS = ["csv", "xlsx", "parquet", "sav", "dta", "xpt"]
WRITERS = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}


def formatted(folder, suffix, number, display):
    path = folder / f"in.{suffix}"
    frame = pd.DataFrame({"i": [1.0, 2], "z": [number, np.nan]})
    WRITERS[suffix](frame, path, variable_format={"z": display})
    return path


def milliseconds(*moment):
    return (dt.datetime(*moment) - dt.datetime(1960, 1, 1)).total_seconds() * 1000


@pytest.mark.parametrize(
    ("suffix", "display", "number", "moment"),
    [
        ("dta", "%tw", 64 * 52 + 51, "2024-12-23"),
        ("dta", "%tm", 769, "2024-02-01"),
        ("dta", "%-tmCCYY-NN", -1, "1959-12-01"),
        ("dta", "%tq", 257, "2024-04-01"),
        ("dta", "%th", 129, "2024-07-01"),
        ("dta", "%tC", milliseconds(1972, 6, 30, 23, 59, 59), "1972-06-30 23:59:59"),
        ("dta", "%tC", milliseconds(1972, 7, 1) + 1000, "1972-07-01"),
        ("dta", "%tC", milliseconds(2024, 1, 1) + 27_000, "2024-01-01"),
        *(
            ("xpt", display, 23_376, "2024-01-01")
            for display in ("YYMMN6.", "YYQ6.", "YYQRC8.", "MMYYS7.", "YYMON7.", "JULIAN7.")
        ),
        ("xpt", "DTMONYY7.", 23_376 * 86_400, "2024-01-01"),
    ],
)
def test_periods_are_dates_in_reading_and_in_writing(suffix, display, number, moment, tmp_path):
    path = formatted(tmp_path, suffix, number, display)
    assert read(path)["z"].tolist() == [pd.Timestamp(moment), pd.NaT]
    write_table(open_table(path), tmp_path / "out.csv", {})
    assert (tmp_path / "out.csv").read_text() == f"i,z\n1,{moment}\n2,\n"
    assert read(path, numeric="z")["z"][0] == number


@pytest.mark.parametrize(
    ("suffix", "display", "number", "words"),
    [
        ("dta", "%tbsimple", 648, "business calendar"),
        ("dta", "%ty", 2024, "years"),
        ("dta", "%td", 99_999_999, "99999999 is no date"),
        ("sav", "DTIME11", 648, "in seconds"),
        ("xpt", "TIME8.", 90_000, "no time of day"),
    ],
)
def test_numbers_that_stay_numbers_are_listed(suffix, display, number, words, tmp_path):
    path = formatted(tmp_path, suffix, number, display)
    frame = read(path)
    assert frame["z"][0] == number
    for phrases in (frame.attrs["guesses"], write_table(open_table(path), tmp_path / "o.csv", {})):
        assert any(phrase.startswith("z: ") and words in phrase for phrase in phrases)


def column(values, dtype=None):
    return pa.Table.from_pandas(pd.DataFrame({"i": [1, 2, 3], "z": pd.Series(values, dtype=dtype)}))


def arrow(cells):
    return pa.table({"i": [1, 2, 3], "z": cells})


KEY = uuid.UUID(int=2**127)
TYPES = {
    "month": (column(["2024-01", None, "2024-02"], "period[M]"), pd.Timestamp(2024, 1, 1)),
    "fiscal": (column(["2024Q1", None, "2024Q2"], "period[Q-MAR]"), pd.Timestamp(2023, 4, 1)),
    "interval": (
        column(pd.arrays.IntervalArray.from_tuples([(0, 9), None, (9, 20)])),
        "(0.0, 9.0]",
    ),
    "string_view": (arrow(pa.array(["a", None, "b"], pa.string_view())), "a"),
    "binary_view": (arrow(pa.array([b"a", None, b"b"], pa.binary_view())), "a"),
    "large_binary": (arrow(pa.array([b"a", None, b"b"], pa.large_binary())), "a"),
    "dictionary": (arrow(pa.array([b"a", None, b"b"], pa.large_binary()).dictionary_encode()), "a"),
    "half": (arrow(pa.array(np.array([1.1, np.nan, 2], "f2"), from_pandas=True)), 1.1),
    "uuid": (arrow(pa.array([KEY.bytes, None, bytes(16)], pa.uuid())), str(KEY)),
    "bool8": (arrow(pa.array([1, None, 0], pa.int8()).cast(pa.bool8())), True),
}


@pytest.mark.parametrize("target", FORMATS)
@pytest.mark.parametrize("kind", TYPES)
def test_rare_types_are_read_imputed_and_written(kind, target, tmp_path):
    table, first = TYPES[kind]
    path, out = tmp_path / "in.parquet", tmp_path / f"out.{target}"
    pq.write_table(table, path)
    values = read(path)["z"]
    assert values[0] == first and values.isna().tolist() == [False, True, False]
    write_table(open_table(path), out, {"z": ([1], [0])})
    assert read(out)["z"].tolist() == [first, first, values[2]]
    if target == "parquet":
        assert pq.read_schema(out).equals(pq.read_schema(path))


@pytest.mark.parametrize("target", FORMATS)
def test_a_column_of_nulls_crosses_every_format(target, tmp_path):
    pq.write_table(arrow(pa.nulls(3)), tmp_path / "in.parquet")
    write_table(open_table(tmp_path / "in.parquet"), tmp_path / f"out.{target}", {"z": ([1], [0])})
    assert read(tmp_path / f"out.{target}")["z"].isna().tolist() == [True] * 3


def test_nested_views_pass_unused_and_are_refused_by_name(tmp_path):
    table = arrow(pa.array([["a"], [], None], pa.list_(pa.string_view())))
    pq.write_table(table, tmp_path / "in.parquet")
    write_table(open_table(tmp_path / "in.parquet"), tmp_path / "out.parquet", {"i": ([1], [0])})
    assert pq.read_table(tmp_path / "out.parquet")["z"].to_pylist() == [["a"], [], None]
    with pytest.raises(InputError, match="'z' holds list"):
        read(tmp_path / "in.parquet")


def test_a_frame_of_periods_is_written_as_dates(tmp_path):
    write_frame(
        pd.DataFrame({"z": pd.period_range("2024-01", periods=1, freq="M")}), tmp_path / "o.csv"
    )
    assert (tmp_path / "o.csv").read_text() == "z\n2024-01-01\n"


@pytest.mark.parametrize("by_pandas", [True, False])
def test_ordered_codes_stay_ordered(by_pandas, tmp_path):
    table = column(pd.Categorical([10, -9, 2], [-9, 2, 10], ordered=True))
    path, out = tmp_path / "in.parquet", tmp_path / "out.parquet"
    pq.write_table(table if by_pandas else table.replace_schema_metadata(), path)
    write_table(open_table(path), out, {})
    for each in (path, out):
        frame = read(each, na=-9)
        assert frame["z"].dtype == pd.CategoricalDtype([2, 10], ordered=True)
        assert frame["z"].tolist() == [10, np.nan, 2]
        assert "ascending" in frame.attrs["guesses"][0]


@pytest.mark.parametrize(
    "encoding", ["latin-1", "L1", "iso_8859_15", "mac_roman", "euc_kr", "1252"]
)
@pytest.mark.parametrize("suffix", WRITERS)
def test_any_spelling_of_an_encoding_is_understood(suffix, encoding, tmp_path):
    path, word = tmp_path / f"in.{suffix}", "서울" if encoding == "euc_kr" else "Köln"
    WRITERS[suffix](pd.DataFrame({"town": ["QQQQ"]}), path)
    path.write_bytes(path.read_bytes().replace(b"QQQQ", word.encode(encoding)))
    assert read(path, encoding=encoding)["town"][0] == word
    with pytest.raises(InputError, match="not valid ascii"):
        read(path, encoding="ascii")


def test_an_infinity_in_a_stata_file_is_refused_by_name(tmp_path):
    path = formatted(tmp_path, "dta", 1234.5, "%10.0g")
    content = path.read_bytes()
    path.write_bytes(content.replace(np.float64(1234.5).tobytes(), np.float64(-np.inf).tobytes()))
    with pytest.raises(InputError, match=r"'z' has infinite values \(row 1\)"):
        write_table(open_table(path), tmp_path / "out.dta", {})


def test_a_failure_of_the_writer_is_traced_to_its_column(tmp_path):
    table = open_table(formatted(tmp_path, "sav", 1.0, "F8.2"))
    table.source.columns[1].details["display"] = "NOSUCH8"
    with pytest.raises(InputError, match="Column 'z' cannot be written as SPSS"):
        write_table(table, tmp_path / "out.sav", {})


def test_a_missing_cell_does_not_rename_intervals(tmp_path):
    bands = pa.array(pd.interval_range(0, 2).array).take(pa.array([1, None, 0]))
    pq.write_table(pa.table({"band": bands}), tmp_path / "in.parquet")
    found = read(tmp_path / "in.parquet")["band"]
    assert found.cat.categories.tolist() == ["(0, 1]", "(1, 2]"]
    assert found.cat.codes.tolist() == [1, -1, 0]


def test_integers_of_128_bits_are_not_taken_for_damage(tmp_path):
    pl.DataFrame({"z": pl.Series([2**100], dtype=pl.Int128)}).write_parquet(tmp_path / "in.parquet")
    with pytest.raises(InputError, match=r"Int128.*Cast such columns"):
        read(tmp_path / "in.parquet")
