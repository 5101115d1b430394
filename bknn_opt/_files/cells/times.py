"""Times of day and durations, spelled as a clock shows them."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_HOURS_MINUTES = r"(?P<sign>-?)(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)"
_SECONDS = r":(?P<seconds>[0-5]\d(?:[.,]\d+)?)"
CLOCK = rf"^{_HOURS_MINUTES}{_SECONDS}$"
# Also 12:30, which may be hours and minutes, minutes and seconds, or a ratio.
LOOSE_CLOCK = rf"^{_HOURS_MINUTES}(?:{_SECONDS})?$"


def parse_seconds(text: pa.Array) -> np.ndarray:
    """The seconds in cells that match `LOOSE_CLOCK`, where 12:30 is hours and minutes."""
    sign, *parts = pc.extract_regex(pc.replace_substring(text, ",", "."), LOOSE_CLOCK).flatten()
    hours, minutes, seconds = (
        pc.utf8_lpad(part, 1, "0").cast(pa.float64()).to_numpy() for part in parts
    )
    # Rounded, so that the sum is the very number that a file of seconds would hold.
    total = np.round(3600 * hours + 60 * minutes + seconds, 9)
    return np.where(pc.equal(sign, "-").to_numpy(zero_copy_only=False), -total, total)


def as_clock(seconds: float) -> str:
    """Such as 00:29:46.5. The hours go on past 24."""
    minutes, micro = divmod(round(abs(seconds) * 10**6), 60 * 10**6)
    hours, minutes = divmod(minutes, 60)
    spelled = f"{hours:02}:{minutes:02}:{micro / 10**6:09.6f}".rstrip("0").rstrip(".")
    return "-" + spelled if seconds < 0 else spelled
