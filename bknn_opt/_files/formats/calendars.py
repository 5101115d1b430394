"""How SPSS, Stata and SAS store dates: as plain numbers that a display format explains."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.column import Dated
from bknn_opt._wording import label_text

_SECOND = 1_000_000
_DAY = 86_400 * _SECOND


class Scale(NamedTuple):
    """How a package stores one kind of value: dates, datetimes or times."""

    formats: str  # a pattern for the display formats that mean this kind
    unit: int  # microseconds in one stored unit
    default: str  # the display format to write


_SAS = {
    "time": Scale(
        r"(?i)(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(E|B|IS)8601(T[MXZ]|LZ))[\d.]*",
        _SECOND,
        "TIME8.",
    ),
    "datetime": Scale(
        r"(?i)(DATETIME|DATEAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|MDYAMPM|NLDATM[A-Z]*"
        r"|[A-Z]{3}DFDT|(E|B|IS)8601(D[NTXZ]|LX))[\d.]*",
        _SECOND,
        "DATETIME20.",
    ),
    # Formats that show only a month or a quarter still stand for a count of days.
    "date": Scale(
        r"(?i)(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|(WEEK|WORD)DAT[EX]"
        r"|MONYY|YYMON|(YY)?WEEK[UVW]|DAY|DOWNAME|WEEKDAY|MONNAME|MONTH|QTRR?|YEAR|JULDAY|JULIAN"
        r"|PDJUL[GI]|NENGO|MINGUO|HDATE|HEBDATE|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
        r"|(E|B|IS)8601DA)[\d.]*",
        _DAY,
        "DATE9.",
    ),
}
_SCALES = {
    "sav": {
        "time": Scale(r"[DM]?TIME[\d.]*", _SECOND, "TIME8"),
        "datetime": Scale(r"(DATETIME|YMDHMS)[\d.]*", _SECOND, "DATETIME20"),
        "date": Scale(r"([AEJS]?DATE|MOYR|QYR|WKYR)[\d.]*", _SECOND, "SDATE10"),
    },
    "dta": {
        # Any format that shows a part of the clock and none of the date.
        "time": Scale(
            r"%-?tc(?=.*([Hh]{2}|MM|mm|SS|ss))"
            r"([Hh]{2}|MM|mm|SS|ss|\.s{1,3}|[aApP]\.?[mM]\.?|!.|[-.,:_/\\+ ])+",
            1000,
            "%tcHH:MM:SS",
        ),
        "datetime": Scale(r"%-?tc.*", 1000, "%tc"),
        "date": Scale(r"%-?t?d.*", _DAY, "%td"),
    },
    "sas": _SAS,
}
# Each package's day zero, in days from 1970-01-01: 1582-10-14 and 1960-01-01.
_ORIGINS = {"sav": -141_428, "dta": -3_653, "sas": -3_653}
# Stata's periods, counted from 1960, and how many of each make a year.
_PERIODS = {"w": ("weeks", 52), "m": ("months", 12), "q": ("quarters", 4), "h": ("half-years", 2)}
# The months that began after a leap second, which Stata's %tC counts.
_LEAPS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "datetime64[ms]",
)
_FIRST_DAY, _LAST_DAY = np.array(["0001-01-01", "9999-12-31"], "datetime64[D]").astype(int)


def calendar_for(display: str, package: str) -> Callable[[np.ndarray], Dated] | None:
    """The function that converts numbers in this display format to dates or times, if any does."""
    stata_clock = _SCALES["dta"]["time"].formats
    if package == "dta" and re.fullmatch(stata_clock, display.replace("tC", "tc")):
        return partial(_stata_times, "tC" in display)
    if package == "dta" and (found := re.match(r"%-?t([wmqhybC])", display)):
        return partial(_stata_dates, found[1])
    for kind, scale in _SCALES[package].items():
        if re.fullmatch(scale.formats, display):
            # DTIME and MTIME are lengths of time, not times of day.
            span = package == "sav" and display.startswith(("DTIME", "MTIME"))
            return _seconds if span else partial(_to_dates, kind, package)
    return None


def serials_for(display: str, package: str, moments: pd.DatetimeIndex) -> np.ndarray:
    """The numbers that stand for these dates under a display format of dates."""
    if package == "dta" and (found := re.match(r"%-?t([wmqh])", display)):
        in_a_year = _PERIODS[found[1]][1]
        if found[1] == "w":  # the last week of a year has eight or nine days
            part = np.minimum((moments.day_of_year - 1) // 7, in_a_year - 1)
        else:
            part = (moments.month - 1) * in_a_year // 12
        return np.array((moments.year - 1960) * in_a_year + part, float)
    scales = _SCALES[package]
    in_days = re.fullmatch(scales["date"].formats, display)
    unit = scales["date" if in_days else "datetime"].unit
    whole, rest = np.divmod(moments.as_unit("us").asi8 - _ORIGINS[package] * _DAY, unit)
    if package == "dta" and "tC" in display:
        whole += 1000 * np.searchsorted(np.sort(_LEAPS), moments.to_numpy(), side="right")
    return whole + rest / unit


def _seconds(_: np.ndarray) -> Dated:
    return Dated(None, "durations are taken in seconds")


def _no_dates(stray: float, what: str = "date") -> Dated:
    taken = "numbers" if what == "date" else "seconds"
    return Dated(None, f"{label_text(float(stray))} is no {what}, so the stored {taken} are taken")


def _stata_times(leap_seconds: bool, values: np.ndarray) -> Dated:
    """Milliseconds under a format that shows only the clock."""
    observed = values[~np.isnan(values)]
    # Values over a year from Stata's day zero are datetimes whose date the format hides.
    if len(observed) and np.median(np.abs(observed)) > 366 * _DAY / 1000:
        return _stata_dates("C", values) if leap_seconds else _to_dates("datetime", "dta", values)
    times = _to_dates("time", "dta", values)
    if times.cells is not None:
        return times
    if (beyond := np.abs(observed) >= 2**53).any():
        return _no_dates(observed[beyond][0])
    micro = np.round(np.nan_to_num(values) * 1000).astype(np.int64)
    durations = pa.array(micro, pa.duration("us"), mask=np.isnan(values))
    return Dated(durations, "durations are taken in seconds")


def _stata_dates(letter: str, values: np.ndarray) -> Dated:
    if letter == "y":
        return Dated(None, "years are taken as numbers")
    if letter == "b":
        return Dated(None, "dates of a business calendar are taken as their count of days")
    if letter == "C":
        leaps = np.sort(_LEAPS - np.datetime64("1960")).astype(float)
        passed = np.searchsorted(leaps + 1000 * np.arange(len(leaps)), values, side="right")
        return _to_dates("datetime", "dta", values - 1000 * passed)
    name, in_a_year = _PERIODS[letter]
    empty = np.isnan(values)
    values = np.where(empty, 0, values)
    stray = (values < -1959 * in_a_year) | (values >= 8040 * in_a_year)
    if stray.any():
        return _no_dates(values[stray][0])
    years, part = np.divmod(np.floor(values).astype(np.int64), in_a_year)
    if letter == "w":
        months = 0
        days = 7 * part
    else:
        months = part * (12 // in_a_year)
        days = 0
    starts = (np.datetime64("1960-01") + (12 * years + months)).astype("datetime64[D]") + days
    return Dated(pa.array(starts, mask=empty), f"{name} are taken as their first days")


def _to_dates(kind: str, package: str, values: np.ndarray) -> Dated:
    empty = np.isnan(values)
    values = np.where(empty, 0, values)
    unit = _SCALES[package][kind].unit
    origin = _ORIGINS[package]
    days = values / (_DAY / unit)
    if kind == "time":
        stray = (days < 0) | (days >= 1)
    else:
        stray = (days + origin < _FIRST_DAY) | (days + origin >= _LAST_DAY + 1)
    if stray.any():
        return _no_dates(values[stray][0], "time of day" if kind == "time" else "date")
    # Whole units and their fraction are scaled apart, since a double cannot hold the product.
    whole = np.floor(values)
    micro = whole.astype(np.int64) * unit + np.round((values - whole) * unit).astype(np.int64)
    if kind == "time":
        return Dated(pa.array(np.minimum(micro, _DAY - 1), pa.time64("us"), mask=empty))
    stamps = pa.array(micro + origin * _DAY, pa.timestamp("us"), mask=empty)
    whole_days = kind == "date" and not (micro % _DAY).any()
    return Dated(stamps.cast(pa.date32()) if whole_days else stamps)


def from_dates(cells: pa.Array, package: str) -> tuple[np.ndarray, str]:
    """Dates or times as the package's numbers, with their display format."""
    if pa.types.is_time(cells.type):
        kind = "time"
        micro = cells.cast(pa.time64("us"), safe=False).cast(pa.int64())
    else:
        kind = "date" if pa.types.is_date(cells.type) else "datetime"
        micro = cells.cast(pa.timestamp("us"), safe=False).cast(pa.int64())
        micro = pc.subtract(micro, _ORIGINS[package] * _DAY)
    scale = _SCALES[package][kind]
    whole, rest = np.divmod(micro.fill_null(0).to_numpy(), scale.unit)
    empty = cells.is_null().to_numpy(zero_copy_only=False)
    return np.where(empty, np.nan, whole + rest / scale.unit), scale.default
