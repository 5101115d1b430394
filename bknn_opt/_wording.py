"""Phrases that messages share."""

from __future__ import annotations

import difflib
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any


def counted(n: int, noun: str, plural: str | None = None) -> str:
    """'1 row', '2,000 rows'."""
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def listed(items: Sequence[Any] | Any, most: int = 5) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(label_text(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def either(choices: Iterable[str]) -> str:
    """'a, b or c'."""
    *others, last = choices
    return f"{', '.join(others)} or {last}" if others else last


def label_text(label: Any) -> str:
    """A row, class or level as users type it: 3.0 is '3', and ('a', 1) is 'a/1'."""
    if isinstance(label, tuple):
        return "/".join(label_text(part) for part in label)
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label)


def printable(text: str) -> str:
    """On one line, with control characters written as Python escapes them."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def closest(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the known names nearest to a misspelt one."""
    names = [str(item) for item in known]
    folded = {item.strip().casefold(): item for item in names}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, n=3, cutoff=0.5)
    if near:
        return f"Did you mean {' or '.join(repr(folded[item]) for item in near)}?"
    return f"The choices are {listed(names, 12)}."


def number(value: float) -> str:
    """A total as people read it: '1,234,568', '12.346', '3.1e-07'."""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value + 0.0:,.5g}"


def rounded(value: float, digits: int = 3) -> str:
    """A figure for the eye: '1,230,000', '0.0123'. Only a most extreme one has an exponent."""
    if abs(value) < 1e-30:  # some formats store zero as 5e-79
        return "0"
    if not 1e-9 < abs(value) < 1e18:
        return f"{value:.{digits}g}"
    short = float(f"{value:.{digits}g}")
    decimals = max(digits - 1 - math.floor(math.log10(abs(short))), 0)
    text = f"{short:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def percent(share: float, sign: str = "") -> str:
    """'12%', '1.2%', '0.12%'. With `sign="+"`, a share above zero has a plus."""
    if abs(share) < 0.00005:
        return "under 0.01%" if share else "0%"
    decimals = 0 if abs(share) >= 0.0995 else 1 if abs(share) >= 0.00995 else 2
    return f"{share:{sign},.{decimals}%}"


def gap_size(gap: float, digits: int = 2) -> str:
    """A standardised gap. One within the solvers' precision is '0'."""
    return rounded(gap, digits) if gap > 1e-8 else "0"


def free_name(name: str, taken: Iterable[Any]) -> str:
    """`name`, numbered if a column already has it. Case is ignored, as SPSS and SAS ignore it."""
    used = {str(item).casefold() for item in taken}
    candidates = itertools.chain([name], (f"{name}_{n}" for n in itertools.count(2)))
    return next(each for each in candidates if each.casefold() not in used)


def flag_for(keyword: str) -> str:
    """The command's flag for one of the library's keywords."""
    renamed = {
        "auxiliaries": "aux",
        "n_jobs": "jobs",
        "rng": "seed",
        "rules": "rule",
        "statistic": "estimate",
    }
    return "--" + renamed.get(keyword, keyword).replace("_", "-")


def as_keywords(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())
