"""Column names that SPSS, Stata and SAS accept."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence

_LEGAL = {
    "sav": re.compile(r"[^\W\d_][\w.@#$]*(?<!\.)"),
    "dta": re.compile(r"[^\W\d]\w*"),
    "sas": re.compile(r"[A-Za-z_]\w*", re.ASCII),
}
_RESERVED = {
    "sav": re.compile("ALL|AND|BY|EQ|GE|GT|LE|LT|NE|NOT|OR|TO|WITH", re.IGNORECASE),
    "dta": re.compile(
        r"_all|_b|_coef|_cons|_n|_N|_pi|_pred|_rc|_se|_skip|byte|double|float|if|in|int|long"
        r"|str\d+|strL|using|with"
    ),
    "sas": re.compile("_N_|_ERROR_|_NUMERIC_|_CHARACTER_|_ALL_", re.IGNORECASE),
}
_LONGEST = {"sav": 64, "dta": 32, "sas": 32}
# The column that marks another's imputed cells.
_FLAG = re.compile(r"(.+)(_imputed(?:_\d{1,4})?)", re.DOTALL)


def legal_names(names: Sequence[str], package: str) -> list[str]:
    """The names, each changed only if the package would refuse it or it would mislead."""
    # Only Stata tells Income from income.
    key = str if package == "dta" else str.casefold
    known = set(names)
    flags = {}  # each flag column's name, split into its variable's name and the suffix
    for name in names:
        match = _FLAG.fullmatch(name)
        if match and match[1] in known:
            flags[name] = match.groups()
    taken: set[str] = set()
    renamed: dict[str, str] = {}
    for name in names:
        if _is_legal(name, package) and key(name) not in taken:
            renamed[name] = name
            taken.add(key(name))
    # Flags come last, because each is named after the new name of its column.
    for name in [n for n in names if n not in flags] + sorted(flags, key=len):
        column, suffix = flags.get(name, (name, ""))
        # If income was renamed because Income exists, income_imputed would seem to flag Income.
        displaced = name in flags and renamed[column] != column and key(column) in taken
        if name in renamed and not displaced:
            continue
        stem = renamed[column] if name in flags else _simplified(name, package)
        for short in _shortenings(stem, _LONGEST[package] - len(suffix), package):
            names_another = short != stem and key(short) in taken
            if key(short + suffix) not in taken and not names_another:
                renamed[name] = short + suffix
                taken.add(key(short + suffix))
                break
    return [renamed[name] for name in names]


def _length(name: str, package: str) -> int:
    return len(name) if package == "dta" else len(name.encode())


def _is_legal(name: str, package: str) -> bool:
    return bool(
        _LEGAL[package].fullmatch(name)
        and not _RESERVED[package].fullmatch(name)
        and _length(name, package) <= _LONGEST[package]
    )


def _simplified(name: str, package: str) -> str:
    """The name in characters that every package allows, at any length."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    stem = re.sub(r"\W+", "_", letters).strip("_")
    return stem if _is_legal(stem[: _LONGEST[package]], package) else f"v_{stem}".rstrip("_")


def _shortenings(stem: str, room: int, package: str) -> Iterator[str]:
    """The stem within `room`, and then numbered variants of it, without end."""
    yield _shortened(stem, room, package)
    for number in itertools.count(2):
        yield f"{_shortened(stem, room - len(str(number)) - 1, package)}_{number}"


def _shortened(stem: str, room: int, package: str) -> str:
    """Cut from the middle: related variables differ at the end, as in _w1 and _w2."""
    if _length(stem, package) <= room:
        return stem
    endings = (stem[word.start() :] for word in re.finditer(r"_|(?<![\d_])\d", stem))
    ending = next((each for each in endings if _length(each, package) <= room // 3), "")
    start = stem[:room]
    while _length(start + ending, package) > room:
        start = start[:-1]
    return (start.rstrip("_.") or start) + ending
