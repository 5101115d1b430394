"""Which cells are missing."""

from __future__ import annotations

import re
from string import ascii_letters

import numpy as np

from bknn_opt._files.cells.codes import KEEP, NA, SKIP, CodeMatches
from bknn_opt._files.cells.text import among, distinct, is_text
from bknn_opt._files.remarks import Guess
from bknn_opt._wording import label_text

# Common spellings of a missing value. Case matters: 'Nan' is a province, and 'none' is an answer.
MISSING_WORDS = frozenset(
    {"NA", "na", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "#N/A", "#NA", "#NULL!", "#NV", "\\N"}
    | {".", "NaN", "nan", "NaT", "NULL", "null", "None"}
    | {f".{tag}" for tag in ascii_letters + "_"}
)
# The digits of typical missing codes: 99 or 9998, and after a minus sign also 1 or 88.
_NINES = re.compile(r"9+[5-9]")
_NEGATIVE_CODE = re.compile(rf"[1-9]|10|{_NINES.pattern}|66+|77+|88+")


def find_missing(
    code_matches: CodeMatches, flagged: dict[str, np.ndarray], guess: Guess
) -> np.ndarray:
    """Cells that are empty, declared missing, one of the user's codes or a usual spelling."""
    column = code_matches.column
    text = code_matches.text
    missing = among(text, [""]) | column.tagged
    if column.declared is not None:
        missing = missing | (column.declared & ~flagged[KEEP])
    if column.declared is not None or column.tags is not None:
        for code in sorted(set(distinct(text, missing & ~flagged[SKIP])) - {""})[:6]:
            guess(f"{code} is missing, as the file declares", "")
    for code in distinct(text, flagged[NA] & ~missing):
        guess(f"{code!r} is missing", NA)
    for code in distinct(text, flagged[SKIP]):
        guess(f"{code!r} does not apply, and stays", SKIP)
    missing = missing | flagged[NA] | flagged[SKIP]
    # The levels of a categorical or labelled column were all chosen on purpose.
    if is_text(column.cells.type):
        usual = among(text, MISSING_WORDS - set(column.value_labels)) & ~missing & ~flagged[KEEP]
        for word in distinct(text, usual):
            guess(f"{word!r} is missing", f"--keep {word}" if word.isalpha() else "--keep")
        missing = missing | usual
    return missing


def suspect_codes(values: np.ndarray) -> list[float]:
    """Values that may be undeclared missing codes.

    These are extremes such as -8 and -9, or 9998 and 9999, that stand apart from all other values.
    """
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    high = np.zeros(len(levels), bool)
    if len(levels) > 2 and 90 < levels[-1] < 1e16:
        ceiling = 10 ** np.ceil(np.log10(levels[-1] + 1))
        high = (levels == np.floor(levels)) & (levels >= ceiling - 4)
        if high.all() or levels[-1] / 3 <= levels[~high][-1]:
            high[:] = False
    return [*_negative_codes(levels, counts), *levels[high].tolist()]


def _negative_codes(levels: np.ndarray, counts: np.ndarray) -> list[float]:
    low = levels[levels < 0].tolist()
    others = int((levels >= 0).sum())
    if not low or others < 2:
        return []
    # Real negative values would be many, or would run on through -1 into a short scale.
    if len(low) <= 4 and (low[-1] < -1 or others > 20):
        # A code with unusual digits is recognised by being frequent.
        often = 3 * np.median(counts[len(low) :])
        if all(
            _NEGATIVE_CODE.fullmatch(label_text(-value)) or (value.is_integer() and count > often)
            for value, count in zip(low, counts, strict=False)
        ):
            return low
    # Among real negative values, suspect only those such as -999 or -9998, far below the rest.
    nines = [value for value in low[:4] if _NINES.fullmatch(label_text(-value))]
    rest = low[len(nines) :]
    apart = nines and rest and nines == low[: len(nines)] and nines[-1] / 3 < rest[0]
    return nines if apart else []


def suspect_serials(serials: np.ndarray) -> list[float]:
    """`suspect_codes` for the numbers behind dates, where a 99 is suspect for being too early."""
    levels = np.unique(serials[~np.isnan(serials)]).tolist()
    early = [v for v in levels[:4] if _NINES.fullmatch(label_text(v))]
    real = [v for v in levels[:9] if v > 0 and v not in early]
    return [*suspect_codes(serials), *(v for v in early if real and 2 * v < real[0])]
