"""Dates, times of day and durations spelled as text."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.doubts import Doubt, column_flag
from bknn_opt._files.cells.text import matches
from bknn_opt._files.remarks import Guess

_TIME_AFTER_DATE = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:?\d\d)?)?"
_YEAR_FIRST = r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)"
_YEAR_LAST = r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})"
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# As Stata and SAS export them: 25mar1980.
_NAMED_MONTH = r"(\d\d?)[- ]?(?i:{})[- ]?(\d{{4}})"
_ANY_MONTH = _NAMED_MONTH.format("|".join(MONTHS))
ISO_DATE = rf"^\d{{4}}-\d\d-\d\d{_TIME_AFTER_DATE}$"
DATE = rf"^(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_ANY_MONTH}){_TIME_AFTER_DATE}$"
# Dates that are not read, because the century or the language is unknown.
LOOSE_DATE = r"^(?:\d\d?/\d\d?/\d\d|\d\d\.\d\d\.\d\d|\d\d?[- ]?\pL{3,9}[- ]?\d\d(?:\d\d)?)$"

_HOURS_MINUTES = r"(?P<sign>-?)(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)"
_SECONDS = r":(?P<seconds>[0-5]\d(?:[.,]\d+)?)"
CLOCK = rf"^{_HOURS_MINUTES}{_SECONDS}$"
# Also 12:30, which may be hours and minutes, minutes and seconds, or a ratio.
LOOSE_CLOCK = rf"^{_HOURS_MINUTES}(?:{_SECONDS})?$"


def parse_dates(name: str, text: pa.Array, guess: Guess) -> pa.Array:
    """Timestamps for cells that match `DATE`. Those with a time zone come in UTC."""
    if matches(text, f"^{_ANY_MONTH}").any():
        for number, month in enumerate(MONTHS, 1):
            spelled = "^" + _NAMED_MONTH.format(month)
            text = pc.replace_substring_regex(text, spelled, rf"\2-{number}-\1")
    year_last = matches(text, f"^{_YEAR_LAST}")
    text = pc.replace_substring_regex(text, f"^{_YEAR_FIRST}", r"\1-\2-\3")
    orders = {"day first": r"\3-\2-\1", "month first": r"\3-\1-\2"}
    if not year_last.any() or matches(text.filter(year_last), r"^\d+\.").all():
        del orders["month first"]  # no country writes that order with points
    readings = {}
    for order, iso in orders.items():
        stamps = _timestamps(pc.replace_substring_regex(text, f"^{_YEAR_LAST}", iso))
        if stamps is not None:
            readings[order] = stamps
    flag = column_flag("--categorical", name)
    remedy = f"Save them as YYYY-MM-DD, or give {flag} to use them as text."
    if not readings:
        raise Doubt(
            f"Column {name!r} holds dates, but some are not in the calendar or are spelled "
            f"unlike the others. {remedy}",
            flag,
        )
    order, stamps = readings.popitem()
    if any(not stamps.equals(other) for other in readings.values()):
        example = text[int(np.argmax(year_last))].as_py()
        raise Doubt(
            f"Column {name!r} is ambiguous: in dates such as {example!r} the day or the month "
            f"could come first. {remedy}",
            flag,
        )
    if year_last.any():
        guess(f"dates with the {order}", "--categorical")
    return stamps


def _timestamps(text: pa.Array) -> pa.Array | None:
    if not matches(text, r"^\d{4}-\d\d-\d\d(?:$|[ T]\d\d)").all():
        # Pad single digits with a zero. It takes two passes, since in 2020-1-2 the matches overlap.
        for _ in range(2):
            text = pc.replace_substring_regex(text, r"([- T])(\d)($|[- T:])", r"\10\2\3")
    text = pc.replace_substring_regex(text, r"(\.\d{6})\d+", r"\1")
    zoned = matches(text, r":\d\d.*[Z+-]").any()
    try:
        return text.cast(pa.timestamp("us", "UTC" if zoned else None))
    except pa.ArrowInvalid:
        return None


def parse_seconds(text: pa.Array) -> np.ndarray:
    """The seconds in cells that match `LOOSE_CLOCK`, where 12:30 is hours and minutes."""
    sign, *parts = pc.extract_regex(pc.replace_substring(text, ",", "."), LOOSE_CLOCK).flatten()
    hours, minutes, seconds = (
        pc.utf8_lpad(part, 1, "0").cast(pa.float64()).to_numpy() for part in parts
    )
    # Rounded, so that the sum equals the number that a file of seconds would hold.
    total = np.round(3600 * hours + 60 * minutes + seconds, 9)
    return np.where(pc.equal(sign, "-").to_numpy(zero_copy_only=False), -total, total)


def as_clock(seconds: float) -> str:
    """Such as 00:29:46.5. The hours go on past 24."""
    minutes, micro = divmod(round(abs(seconds) * 10**6), 60 * 10**6)
    hours, minutes = divmod(minutes, 60)
    spelled = f"{hours:02}:{minutes:02}:{micro / 10**6:09.6f}".rstrip("0").rstrip(".")
    return "-" + spelled if seconds < 0 else spelled
