"""The day or time that a stored number stands for under each display format."""

import datetime as dt

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from tiny_files import (
    IN_AN_EMPTY_FOLDER,
    as_list,
    convert,
    guesses,
    package_file,
    parquet_file,
    refusal,
    values,
    workbook,
)

import bknn_opt as bk

pytestmark = IN_AN_EMPTY_FOLDER

DAY = 86_400
STATA_ZERO, SPSS_ZERO = dt.datetime(1960, 1, 1), dt.datetime(1582, 10, 14)
MOMENT, MIDNIGHT = dt.datetime(2024, 3, 25, 12, 30, 15), dt.datetime(2024, 3, 25)

SAS_DAYS = """DATE9. date7. DDMMYY10. DDMMYYP10. MMDDYYS10. YYMMDDN8. YYMMDDD10. MMYYC7. YYMM7.
    DDMMYYB8. YYQ6. YYQR8. YYQZ4. WEEKDATE29. WORDDATX18. MONYY7. YYMON7. WEEKU5. YYWEEKV8. WEEKW5.
    DAY2. DOWNAME9. WEEKDAY1. MONNAME9. MONTH2. QTR1. QTRR3. YEAR4. JULDAY3. JULIAN7. PDJULG4.
    PDJULI4. NENGO10. MINGUO10. HDATE17. HEBDATE16. NLDATE20. NLDATEMN9. EURDFDD10. EURDFDE9.
    DEUDFDN1. FRADFDWN9. EURDFMN9. EURDFMY7. EURDFWDX20. EURDFWKX20. E8601DA10. B8601DA8.
    IS8601DA10."""
SAS_MOMENTS = """DATETIME20. datetime22.3 DATEAMPM22. DTDATE9. DTMONYY7. DTWKDATX29. DTYEAR4.
    DTYYQC6. DTWEEKV9. MDYAMPM19. NLDATM30. NLDATMAP32. EURDFDT20. E8601DT19. B8601DN8. E8601DX26.
    IS8601DZ25. E8601LX25."""
SAS_TIMES = """TIME8. time12.3 TIMEAMPM11. TOD8. HHMM5. HOUR2. MMSS5. NLTIME8. NLTIMAP10. E8601TM8.
    B8601TZ14. E8601TX14. IS8601LZ14."""
STATA_TIMES = r"""%tcHH:MM %-tcHH:MM:SS.sss %tchh:mm_am %tcHh.MM_A.M. %tcMM %tcmm %tcSS %tcss.s
    %tcHH!hMM %tCHH:MM %tcHH-MM/SS,+\pm"""


def saved_under(ending, displays, number):
    """One column for each format, each holding the number and a missing cell."""
    formats = {f"v{place}": display for place, display in enumerate(displays.split())}
    frame = pd.DataFrame({name: [None, float(number)] for name in formats})
    write = getattr(pyreadstat, "write_xport" if ending == "xpt" else f"write_{ending}")
    write(frame, f"in.{ending}", variable_format=formats)
    return f"in.{ending}", formats


@pytest.mark.parametrize(
    ("ending", "displays", "number", "meant"),
    [
        ("xpt", SAS_DAYS, (MIDNIGHT - STATA_ZERO).days, MIDNIGHT),
        ("xpt", SAS_MOMENTS, (MOMENT - STATA_ZERO).total_seconds(), MOMENT),
        ("xpt", "BEST12. COMMA8. DOLLAR8.2 DAYS8. YEARGRP4.", 23460, 23460),
        (
            "sav",
            "DATE11 ADATE10 EDATE10 JDATE7 SDATE10 MOYR8 QYR8 WKYR10",
            (MIDNIGHT - SPSS_ZERO).total_seconds(),
            MIDNIGHT,
        ),
        ("sav", "DATETIME23.2 YMDHMS19 DATE11", (MOMENT - SPSS_ZERO).total_seconds(), MOMENT),
        ("sav", "F8.2 WKDAY3 MONTH3", 3, 3),
        ("dta", "%td %-td %d %tdCCYY-NN-DD", (MIDNIGHT - STATA_ZERO).days, MIDNIGHT),
        ("dta", "%tc %-tc %tcHH:MM", (MOMENT - STATA_ZERO).total_seconds() * 1000, MOMENT),
        ("dta", "%tc %tcDDmonCCYY_HH:MM %tc_", 1500, STATA_ZERO + dt.timedelta(seconds=1.5)),
        ("dta", STATA_TIMES, 1500, 1.5),
        ("dta", "%9.0g %tg %ty %-tbcal", 2024, 2024),
    ],
    ids=lambda each: str(each)[:12],
)
def test_every_format_of_a_kind_gives_the_same_value(ending, displays, number, meant):
    path, formats = saved_under(ending, displays, number)
    frame = bk.read(path)
    found = {display: as_list(frame[name]) for name, display in formats.items()}
    assert found == {display: [None, meant] for display in formats.values()}


@pytest.mark.parametrize(
    ("ending", "displays", "written"),
    [
        ("xpt", SAS_TIMES, "01:01:01"),
        ("sav", "TIME8 TIME11.2", "01:01:01"),
        ("sav", "DTIME11 MTIME8", "3661"),
    ],
    ids=lambda each: each[:6],
)
def test_times_of_day_stay_times_and_durations_become_seconds(ending, displays, written):
    path, formats = saved_under(ending, displays, 3661)
    convert(path, "out.csv")
    assert pd.read_csv("out.csv", dtype=str).iloc[-1].tolist() == [written] * len(formats)


@pytest.mark.parametrize(
    ("display", "numbers", "starts", "name"),
    [
        ("%tw", [-1, 0, 53.5], ["1959-12-24", "1960-01-01", "1961-01-08"], "weeks"),
        ("%tm", [-1, 13, -23508, 96479], ["1959-12", "1961-02", "0001-01", "9999-12"], "months"),
        ("%-tq", [-1, 5], ["1959-10", "1961-04"], "quarters"),
        ("%th", [-1, 3], ["1959-07", "1961-07"], "half-years"),
    ],
)
def test_periods_of_stata_are_their_first_days(display, numbers, starts, name):
    path = package_file("dta", [None, *numbers], display)
    assert values(path) == [None, *map(pd.Timestamp, starts)]
    assert guesses(path)[0] == f"{name} are taken as their first days (--na or --numeric)"


FIRST, LAST = ((day - STATA_ZERO).days for day in (dt.datetime.min, dt.datetime.max))


def test_the_calendar_runs_from_year_1_to_9999():
    path = package_file("dta", [FIRST, LAST, 0.5], "%td")
    assert values(path) == [dt.datetime.min, dt.datetime(9999, 12, 31), dt.datetime(1960, 1, 1, 12)]


@pytest.mark.parametrize(
    ("ending", "display", "number", "remark"),
    [
        ("dta", "%td", FIRST - 1, "is no date, so the stored numbers are taken"),
        ("dta", "%td", LAST + 1, "is no date, so the stored numbers are taken"),
        ("dta", "%tm", -23509, "is no date, so the stored numbers are taken"),
        ("dta", "%tm", 96480, "is no date, so the stored numbers are taken"),
        ("dta", "%tcHH:MM", 2**53, "is no date, so the stored numbers are taken"),
        ("dta", "%tcHH:MM", -(2**53), "is no date, so the stored numbers are taken"),
        ("sav", "TIME8", DAY, "is no time of day, so the stored seconds are taken"),
        ("sav", "TIME8", -1, "is no time of day, so the stored seconds are taken"),
    ],
)
def test_one_number_outside_the_calendar_leaves_all_as_numbers(ending, display, number, remark):
    path = package_file(ending, [0.0, 1.0, float(number)], display)
    assert values(path) == [0, 1, number]
    assert guesses(path)[0] == f"{number} {remark} (--na or --numeric)"


@pytest.mark.parametrize(
    ("display", "remark"),
    [("%ty", "years are taken as numbers"), ("%tbcal", "dates of a business calendar")],
)
def test_years_and_business_dates_are_pointed_out(display, remark):
    assert guesses(package_file("dta", [2024], display))[0].startswith(remark)


def test_a_clock_of_stata_shows_durations_up_to_a_year_and_then_moments():
    year = 366 * DAY * 1000
    path = package_file("dta", [year, None, -year, 1500], "%tcHH:MM")
    assert values(path) == [366 * DAY, None, -366 * DAY, 1.5]
    assert guesses(path)[0].startswith("durations are taken in seconds")
    assert values(package_file("dta", [year + 1000], "%tcHH:MM")) == [
        dt.datetime(1961, 1, 1, 0, 0, 1)
    ]
    early = values(package_file("dta", [-year - DAY * 1000], "%tcHH:MM"))
    assert early == [dt.datetime(1958, 12, 30)]
    assert values(package_file("dta", [0, 0, 9 * year], "%tcHH:MM")) == [0, 0, 9 * 366 * DAY]
    assert values(package_file("dta", [float("nan")], "%tcHH:MM")) == [None]


def test_the_last_instant_of_a_day_does_not_round_into_the_next():
    assert values(package_file("sav", [DAY - 1e-7], "TIME8")) == [86399.999999]


# The days before which the IERS inserted a second.
LEAPS = """1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07
    1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01
    2009-01 2012-07 2015-07 2017-01"""


@pytest.mark.parametrize("display", ["%tC", "%tCHH:MM"])
def test_leap_seconds_are_taken_off(display):
    stored, meant = [], []
    for earlier, month in enumerate(LEAPS.split()):
        midnight = pd.Timestamp(month)
        leap = (midnight - STATA_ZERO).total_seconds() + earlier
        stored += [1000 * (leap - 0.5), 1000 * leap, 1000 * (leap + 1)]
        meant += [midnight - pd.Timedelta(seconds=before) for before in (0.5, 1, 0)]
    assert values(package_file("dta", stored, display)) == meant


@pytest.mark.parametrize(
    ("ending", "numbers", "displays"),
    [
        ("sav", [137_775 * DAY, 137_775 * DAY + 1.5, 1.5], ["SDATE10", "DATETIME20", "TIME8"]),
        ("dta", [0, 1500, 1500], ["%td", "%tc", "%tcHH:MM:SS"]),
        ("xpt", [0, 1.5, 1.5], ["DATE9", "DATETIME20", "TIME8"]),
    ],
)
def test_dates_are_written_in_the_units_of_each_package(ending, numbers, displays):
    moment = STATA_ZERO + dt.timedelta(seconds=1.5)
    columns = {"day": moment.date(), "moment": moment, "time": moment.time()}
    added = {name: [None, cell] for name, cell in columns.items()}
    convert(parquet_file([1, 2]), f"out.{ending}", added=added)
    read = getattr(pyreadstat, "read_xport" if ending == "xpt" else f"read_{ending}")
    frame, meta = read(f"out.{ending}", disable_datetime_conversion=True)
    assert [as_list(frame[name]) for name in columns] == [[None, number] for number in numbers]
    assert [meta.original_variable_types[name].rstrip(".") for name in columns] == displays


@pytest.mark.parametrize(
    ("shape", "number", "meant"),
    [
        ("yyyy-mm-dd", 1, dt.datetime(1900, 1, 1)),
        ("yyyy-mm-dd", 59, dt.datetime(1900, 2, 28)),
        ("yyyy-mm-dd", 61, dt.datetime(1900, 3, 1)),
        ("yyyy-mm-dd", 60.5, 60.5),
        ("yyyy-mm-dd", -98, -98),
        ("yyyy-mm-dd", -123, dt.datetime(1899, 8, 29)),
        ("dd hh:mm", 1.5, dt.datetime(1900, 1, 1, 12)),
        ("YYYY hh:mm", 1.5, dt.datetime(1900, 1, 1, 12)),
        ("mmm", 1.5, dt.datetime(1900, 1, 1, 12)),
        ("hh:mm", 1, DAY),
        ("[Red]hh:mm", 365.5, 365.5 * DAY),
        ("hh:mm", 366, dt.datetime(1900, 12, 31)),
        ("[h]:mm", 400, 400 * DAY),
        ("[h]:mm", -9, -9 * DAY),
    ],
)
def test_a_number_in_a_workbook_is_what_its_format_shows(shape, number, meant):
    assert values(workbook([number], shape)) == [meant]


def test_the_calendar_of_1904_has_a_day_60():
    assert values(workbook([60], "yyyy-mm-dd", date_1904=True)) == [dt.datetime(1904, 3, 1)]


def test_times_beyond_a_day_are_spelled_like_the_others():
    convert(workbook([0.5, 1.5 + 61.5 / DAY], "hh:mm"), "out.csv")
    assert pd.read_csv("out.csv")["x"].tolist() == ["12:00:00", "36:01:01.5"]


@pytest.mark.parametrize(
    ("frequency", "counts", "meant"),
    [
        ("M", [1], [dt.datetime(1970, 2, 1)]),
        ("h", [1], [dt.datetime(1970, 1, 1, 1)]),
        ("Y", [-1969, 8029], [dt.datetime(1, 1, 1), dt.datetime(9999, 1, 1)]),
        ("Y", [-1970], [-1970]),
        ("Y", [1, 8030], [1, 8030]),
    ],
)
def test_periods_of_pandas_are_their_start_or_else_their_count(frequency, counts, meant):
    periods = pd.PeriodIndex.from_ordinals(counts, freq=frequency).insert(0, pd.NaT)
    pd.DataFrame({"x": periods}).to_parquet("in.parquet")
    assert values("in.parquet") == [None, *meant]
    assert ("count from 1970" in guesses("in.parquet")[0]) == (meant == counts)


def test_a_code_for_every_column_amid_the_dates_is_questioned():
    path = parquet_file([9000, 9999, 11000], pa.date32())
    assert refusal(path, na=9999) == (
        "In column 'x', 9999 is also the number behind 1997-05-18 (row 2), which lies amid the "
        "other values. Give --na x=9999 if it is a code here too, or --keep x=9999 if it is a "
        "real value."
    )
    assert values(path, na=[9999, "x=9999"])[1] is None
    assert values(path, na=9999, keep="x=9999")[1] == dt.datetime(1997, 5, 18)
    assert values(path, keep=9999)[1] == dt.datetime(1997, 5, 18)
    assert values(path, na=[9999, 9000])[:2] == [None, None]
    assert values(path, na=[9999, "x=11000"])[1:] == [None, None]
    assert convert(path, "out.csv", na=9999) == [
        "x: 9999 is written as 1997-05-18, since it lies amid the other values (--na)"
    ]


def test_a_labelled_or_declared_code_amid_the_dates_is_not_questioned():
    path = package_file("dta", [9000, 9999, 11000], "%td", labels={9999: "unknown"})
    assert values(path, na=9999)[1] is None
    declared = {"x": [9999]}
    path = package_file("sav", [9000, 9999, 11000], "TIME8", missing_ranges=declared)
    assert values(path, na=9999) == [9000, None, 11000]
    path = package_file("sav", [9999, 10000, 11000], "TIME8", missing_ranges=declared)
    assert values(path, na=10000) == [None, None, 11000]


def test_a_small_declared_number_among_dates_of_spss_is_a_code_and_a_large_one_a_date():
    real = (MIDNIGHT - SPSS_ZERO).total_seconds()
    path = package_file("sav", [real + DAY, real, 0], "SDATE10", missing_ranges={"x": [0, real]})
    assert guesses(path) == [
        "0 is missing, as the file declares",
        "2024-03-25 is missing, as the file declares",
    ]
    assert values(path, keep=0)[2] == SPSS_ZERO


@pytest.mark.parametrize(
    ("display", "number", "kind"),
    [("%td", 1, pa.date32()), ("%td", 1.5, pa.timestamp("us")), ("%tc", 0, pa.timestamp("us"))],
)
def test_only_whole_days_under_a_date_format_are_written_as_days(display, number, kind):
    convert(package_file("dta", [number], display), "out.parquet")
    assert pq.read_schema("out.parquet").field("x").type == kind
