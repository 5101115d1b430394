"""Computed dates, spelled as the other cells of their column are."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from bknn_opt._files.cells.dates import MONTHS
from bknn_opt._files.cells.text import matches

# The parts of a cell that matches the reader's `DATE`.
_PARTS = re.compile(
    r"(?P<first>\d+)(?P<left>[-/. ]?)(?P<middle>\d+|[A-Za-z]+)(?P<right>[-/. ]?)\d+"
    r"(?:(?P<joint>[ T])\d+:\d\d(?P<seconds>:\d\d)?(?:\.(?P<fraction>\d+))?(?P<zone>.*))?"
)


@dataclass(frozen=True)
class DateStyle:
    """What one cell cannot show: 11/12/2020 has either order, and is padded or not."""

    day_first: bool
    date_width: int
    hour_width: int

    @classmethod
    def of(cls, text: pa.Array, *, day_first: bool) -> DateStyle:
        short_date = matches(text, r"^(?:\d[-/. A-Za-z]|\d+[-/.]\d[-/.]|\d{4}[-/.]\d\d[-/.]\d\b)")
        short_hour = matches(text, r"[ T]\d:")
        return cls(day_first, 1 if short_date.any() else 2, 1 if short_hour.any() else 2)

    def spelled(self, moments: Sequence[dt.datetime], examples: Sequence[str]) -> list[str]:
        """Each moment, which is in UTC, in the form and the time zone of its example."""
        texts = []
        for moment, example in zip(moments, examples, strict=True):
            parts = _PARTS.fullmatch(example)
            assert parts is not None
            local = moment + _offset(parts["zone"])
            texts.append(self._date(local, parts) + self._time(local, parts))
        return texts

    def _date(self, moment: dt.datetime, parts: re.Match[str]) -> str:
        year = f"{moment.year:04}"
        month = f"{moment.month:0{self.date_width}}"
        day = f"{moment.day:0{self.date_width}}"
        if parts["middle"].isalpha():
            fields = (day, _in_case_of(parts["middle"], MONTHS[moment.month - 1]), year)
        elif len(parts["first"]) == 4:
            fields = (year, month, day)
        else:
            fields = (day, month, year) if self.day_first else (month, day, year)
        return fields[0] + parts["left"] + fields[1] + parts["right"] + fields[2]

    def _time(self, moment: dt.datetime, parts: re.Match[str]) -> str:
        """As much of the time as the example shows, and more if the moment needs it."""
        if not parts["joint"] and moment.time() == dt.time():
            return ""
        text = f"{parts['joint'] or ' '}{moment.hour:0{self.hour_width}}:{moment.minute:02}"
        fraction = f"{moment.microsecond:06}".rstrip("0").ljust(len(parts["fraction"] or ""), "0")
        if parts["seconds"] or moment.second or fraction:
            text += f":{moment.second:02}"
        if fraction:
            text += f".{fraction}"
        return text + (parts["zone"] or "")


def _offset(zone: str | None) -> dt.timedelta:
    return dt.datetime.strptime(zone or "Z", "%z").utcoffset() or dt.timedelta()


def _in_case_of(example: str, month: str) -> str:
    if example.isupper():
        return month.upper()
    return month if example.islower() else month.title()
