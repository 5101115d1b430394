"""Times of day and durations are seconds in every format, and go back as they came."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from test_codes import FORMATS, stored, text

from bknn_opt._files import ReadOptions, open_table, read, write_table
from bknn_opt.errors import InputError

# Each with the number that it stores for one second.
CLOCKS = [
    ("sav", "TIME8", 1),
    ("sav", "TIME11.2", 1),
    ("sav", "DTIME11", 1),
    ("xpt", "TIME8.", 1),
    ("xpt", "MMSS5.", 1),
    ("dta", "%tcHH:MM:SS", 1000),
    ("dta", "%-tcMM:SS.sss", 1000),
    ("dta", "%tchh:MM_am", 1000),
    ("dta", "%tCHH:MM", 1000),
    ("xlsx", "h:mm:ss", 1 / 86_400),
    ("xlsx", "[h]:mm:ss", 1 / 86_400),
]
ARROW_CLOCKS = [
    ("parquet", pa.time32("ms"), 1000),
    ("parquet", pa.time64("us"), 10**6),
    ("parquet", pa.duration("ms"), 1000),
]


def holding(folder, clock, seconds):
    suffix, display, unit = clock
    numbers = [each * unit for each in seconds]
    return stored(
        folder, suffix, list(map(int, numbers)) if suffix == "parquet" else numbers, display
    )


@pytest.mark.parametrize("clock", CLOCKS + ARROW_CLOCKS, ids=str)
def test_times_are_seconds(clock, tmp_path):
    frame = read(holding(tmp_path, clock, [0, 1786.5, 86_399]))
    assert frame["z"].tolist() == [0, 1786.5, 86_399]


@pytest.mark.parametrize("clock", CLOCKS, ids=str)
def test_a_duration_over_a_day_does_not_change_the_unit(clock, tmp_path):
    assert read(holding(tmp_path, clock, [60, 90_000, 5]))["z"].tolist() == [60, 90_000, 5]


@pytest.mark.parametrize("longest", [3600, 90_000])
@pytest.mark.parametrize("target", FORMATS)
def test_statas_times_are_the_same_seconds_in_every_output(target, longest, tmp_path):
    table = open_table(holding(tmp_path, ("dta", "%tcHH:MM:SS", 1000), [75, np.nan, longest]))
    write_table(table, tmp_path / f"out.{target}", {"z": ([1], [0])})
    assert read(tmp_path / f"out.{target}")["z"].tolist() == [75, 75, longest]


@pytest.mark.parametrize("clock", CLOCKS + ARROW_CLOCKS, ids=str)
def test_a_computed_time_is_stored_in_the_unit_of_its_column(clock, tmp_path):
    table = open_table(holding(tmp_path, clock, [75, 1, 3600]))
    for out in (tmp_path / f"out.{clock[0]}", tmp_path / "out.csv"):
        write_table(table, out, {"z": ([1], [0])}, None, [("z", np.array([1]), np.array([112.5]))])
        assert read(out)["z"].tolist() == [75, 112.5, 3600]


def test_a_computed_time_is_spelled_like_the_others(tmp_path):
    table = open_table(text(tmp_path, "0:01:15", ""))
    computed = [("z", np.array([1]), np.array([90_000.0]))]
    write_table(table, tmp_path / "out.csv", {"z": ([1], [0])}, None, computed)
    assert (tmp_path / "out.csv").read_text() == "i;z\n0;0:01:15\n1;25:00:00\n"


def test_the_command_fills_times_and_keeps_their_format(bknn):
    x = np.arange(60.0) % 17
    length = np.where(np.arange(60) % 6 == 3, np.nan, 900 + 60 * x + np.arange(60))
    frame = pd.DataFrame({"x": x, "length": length})
    pyreadstat.write_sav(frame, "in.sav", variable_format={"length": "TIME8"})
    # x is the length in whole minutes, so a guess would compute the times and copy none.
    bknn("complete", "in.sav", "-o", "out.sav", "--seed", 1, "--no-guess")
    found, meta = pyreadstat.read_sav("out.sav", disable_datetime_conversion=True)
    assert found["length"].isin(frame["length"].dropna()).all()
    assert meta.original_variable_types["length"] == "TIME8"


def test_a_stata_moment_whose_date_is_hidden_is_a_moment(tmp_path):
    path = stored(tmp_path, "dta", [23_376.5 * 86_400_000], "%tcHH:MM")
    assert read(path)["z"].tolist() == [pd.Timestamp("2024-01-01 12:00")]


def test_a_workbook_may_mix_times_and_durations(tmp_path):
    book = openpyxl.Workbook()
    for row in (["i", "z"], [1, dt.time(23)], [2, dt.timedelta(hours=25)]):
        book.active.append(row)
    book.save(tmp_path / "in.xlsx")
    assert read(tmp_path / "in.xlsx")["z"].tolist() == [23 * 3600, 25 * 3600]


def test_spelled_times(tmp_path):
    path = text(tmp_path, "0:01:39", "-00:00:30", "100:00:00,25", "99")
    assert read(path, na=99)["z"].tolist()[:3] == [99, -30, 360_000.25]
    with pytest.raises(InputError, match=r"seems to hold times.*'99' in line 5.*--na z=99"):
        read(path)


def test_times_without_seconds_are_numbers_only_on_request(tmp_path):
    path = text(tmp_path, "8:30", "12:05")
    frame = read(path)
    assert frame["z"].tolist() == ["8:30", "12:05"]
    assert "such as 8:30, are categories (--numeric)" in frame.attrs["guesses"][-1]
    assert read(path, numeric="z")["z"].tolist() == [30_600, 43_500]


def test_times_that_name_groups_keep_their_names(tmp_path):
    path = text(tmp_path, "08:00:00", "20:00:00")
    assert open_table(path).frame(["z"], groups=["z"])["z"].tolist() == ["08:00:00", "20:00:00"]
    table = open_table(path, ReadOptions(categorical="z"))
    assert table.frame(["z"])["z"].tolist() == ["08:00:00", "20:00:00"]


def test_a_few_times_that_recur_stay_categories(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("shift,n\n" + "08:00:00,1\n16:00:00,2\n" * 3)
    assert read(path)["shift"].tolist() == ["08:00:00", "16:00:00"] * 3
    assert read(path, numeric="shift")["shift"].tolist() == [28_800, 57_600] * 3


@pytest.mark.parametrize(
    ("seconds", "spelled"),
    [(-75.0, "-00:01:15"), (0.0, "00:00:00"), (-0.25, "-00:00:00.25"), (3610.0, "01:00:10")],
)
def test_a_computed_duration_keeps_its_sign_and_its_zeros(tmp_path, seconds, spelled):
    table = open_table(text(tmp_path, "-0:02:30", ""))
    computed = [("z", np.array([1]), np.array([seconds]))]
    write_table(table, tmp_path / "out.csv", {"z": ([1], [0])}, None, computed)
    assert (tmp_path / "out.csv").read_text() == f"i;z\n0;-0:02:30\n1;{spelled}\n"
    assert read(tmp_path / "out.csv")["z"].tolist() == [-150, seconds]
