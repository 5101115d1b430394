"""Column names that SPSS, Stata and SAS accept."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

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


def legal_names(names: Sequence[str], package: str) -> list[str]:
    """The names, each changed only if the package would refuse it."""
    # Only Stata tells Income from income.
    key = str if package == "dta" else str.casefold
    taken: set[str] = set()
    result: list[str] = []
    for name in names:
        stays = _is_legal(name, package) and key(name) not in taken
        result.append(name if stays else "")
        taken.add(key(result[-1]))
    for index, name in enumerate(names):
        if result[index]:
            continue
        stem = candidate = _simplified(name, package)
        number = 1
        while key(candidate) in taken:
            number += 1
            candidate = f"{stem[: _LONGEST[package] - len(str(number)) - 1]}_{number}"
        result[index] = candidate
        taken.add(key(candidate))
    return result


def _is_legal(name: str, package: str) -> bool:
    length = len(name) if package == "dta" else len(name.encode())
    return bool(
        _LEGAL[package].fullmatch(name)
        and not _RESERVED[package].fullmatch(name)
        and length <= _LONGEST[package]
    )


def _simplified(name: str, package: str) -> str:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    stem = re.sub(r"\W+", "_", letters).strip("_")[: _LONGEST[package]]
    return stem if _is_legal(stem, package) else f"v_{stem}"[: _LONGEST[package]].rstrip("_")
