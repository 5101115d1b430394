"""How SPSS, Stata and SAS store dates: as plain numbers that a display format explains."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_SECOND = 1_000_000
_DAY = 86_400 * _SECOND


class Scale(NamedTuple):
    """The formats that mean one kind of value, the microseconds in a unit, a format to write."""

    formats: str
    unit: int
    default: str


_SAS = {
    "time": Scale(r"(TIME|TIMEAMPM|TOD|HHMM|(E|B|IS)8601TM)[\d.]*", _SECOND, "TIME8."),
    "datetime": Scale(
        r"(DATETIME|DATEAMPM|DTDATE|MDYAMPM|NLDATM|(E|B|IS)8601D[TN])[\d.]*", _SECOND, "DATETIME20."
    ),
    "date": Scale(
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|NLDATE|EURDF(DD|DE)"
        r"|(E|B|IS)8601DA)[\d.]*",
        _DAY,
        "DATE9.",
    ),
}
_SCALES = {
    "sav": {
        "time": Scale(r"TIME[\d.]*", _SECOND, "TIME8"),
        "datetime": Scale(r"(DATETIME|YMDHMS)[\d.]*", _SECOND, "DATETIME20"),
        "date": Scale(r"([AEJS]?DATE|MOYR|QYR|WKYR)[\d.]*", _SECOND, "SDATE10"),
    },
    "dta": {
        "time": Scale(r"%-?tcHH:MM(:SS)?", 1000, "%tcHH:MM:SS"),
        "datetime": Scale(r"%-?tc.*", 1000, "%tc"),
        "date": Scale(r"%-?t?d.*", _DAY, "%td"),
    },
    "sas": _SAS,
}
# Each package's day zero, in days from 1970-01-01: 1582-10-14 and 1960-01-01.
_ORIGINS = {"sav": -141_428, "dta": -3_653, "sas": -3_653}


def to_dates(values: np.ndarray, display: str, package: str) -> pa.Array | None:
    """The dates or times that the numbers stand for, or None if they are just numbers."""
    scales = _SCALES[package]
    kind = next((k for k, scale in scales.items() if re.fullmatch(scale.formats, display)), None)
    if kind is None:
        return None
    empty = np.isnan(values)
    values = np.where(empty, 0, values)
    unit = scales[kind].unit
    if np.abs(values).max(initial=0) > 3_100_000 * _DAY / unit:
        return None
    # Whole units apart from their fraction, since the product would not fit a double.
    whole = np.floor(values)
    micro = whole.astype(np.int64) * unit + np.round((values - whole) * unit).astype(np.int64)
    if kind == "time":
        in_a_day = ((micro >= 0) & (micro < _DAY)).all()
        return pa.array(micro, pa.time64("us"), mask=empty) if in_a_day else None
    stamps = pa.array(micro + _ORIGINS[package] * _DAY, pa.timestamp("us"), mask=empty)
    return stamps.cast(pa.date32()) if kind == "date" and not (micro % _DAY).any() else stamps


def from_dates(cells: pa.Array, package: str) -> tuple[np.ndarray, str]:
    """Dates or times as the package's numbers, with their display format."""
    if pa.types.is_time(cells.type):
        kind, micro = "time", cells.cast(pa.time64("us"), safe=False).cast(pa.int64())
    else:
        kind = "date" if pa.types.is_date(cells.type) else "datetime"
        micro = cells.cast(pa.timestamp("us"), safe=False).cast(pa.int64())
        micro = pc.subtract(micro, _ORIGINS[package] * _DAY)
    scale = _SCALES[package][kind]
    whole, rest = np.divmod(micro.fill_null(0).to_numpy(), scale.unit)
    empty = cells.is_null().to_numpy(zero_copy_only=False)
    return np.where(empty, np.nan, whole + rest / scale.unit), scale.default
