"""Which cells are missing."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from string import ascii_letters

import numpy as np
import pyarrow as pa

from .._wording import label_text
from ..errors import InputError
from .column import Column, among, distinct, is_text, matches

# Spelled out case by case: 'Nan' is a province, and 'none' is an answer.
USUAL = frozenset(
    {"NA", "na", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "#N/A", "#NA", "#NULL!", "#NV", "\\N"}
    | {".", "NaN", "nan", "NaT", "NULL", "null", "None"}
    | {f".{tag}" for tag in ascii_letters + "_"}
)


def find_gaps(
    column: Column,
    text: pa.Array,
    codes: set[str],
    keep: set[str],
    guess: Callable[[str, str], None],
) -> np.ndarray:
    """Cells that are empty, declared missing, one of the user's codes or a usual spelling."""
    gaps = among(text, [""])
    if column.tags is not None:
        gaps = gaps | (column.tags != "")
    if column.declared is not None:
        gaps = gaps | (column.declared & ~among(text, keep))
    if column.declared is not None or column.tags is not None:
        for code in sorted(set(distinct(text, gaps)) - {""})[:6]:
            guess(f"{code} is missing, as the file declares", "")
    if codes:
        spellings = codes | {label_text(value) for value in code_values(codes)}
        spellings |= {label_text(c) for c, label in column.value_labels.items() if label in codes}
        coded = among(text, spellings - keep) & ~gaps
        for code in distinct(text, coded):
            guess(f"{code!r} is missing", "--na")
        gaps = gaps | coded
    # The levels of a categorical or labelled column were all chosen on purpose.
    if is_text(column.cells.type):
        usual = among(text, USUAL - keep - set(column.value_labels)) & ~gaps
        for word in distinct(text, usual):
            guess(f"{word!r} is missing", f"--keep {word}" if word.isalpha() else "--keep")
        gaps = gaps | usual
    return gaps


def code_values(codes: Iterable[str]) -> list[float]:
    """The codes that are numbers, so that -99 also finds -99.00."""
    values = []
    for code in codes:
        try:
            values.append(float(code))
        except ValueError:
            continue
    return [value for value in values if not math.isnan(value)]


def refuse_doubtful_level(name: str, text: pa.Array, gaps: np.ndarray, codes: set[str]) -> None:
    """Stop if a word taken as missing is as likely to be one of the column's categories."""
    spellings = set(distinct(text, gaps)) - codes
    if len(spellings) < 2:
        return
    for word in sorted(spellings & {"None", "NA"}):
        # NA is a likely category only among two-letter codes: Namibia, North America.
        if word == "None" or (not gaps.all() and matches(text.filter(~gaps), "^[A-Z]{2}$").all()):
            raise InputError(
                f"Column {name!r} has cells that read {word!r} as well as other missing cells, "
                f"so {word!r} may be a real answer. Give --keep {name}={word} if it is, or "
                f"--na {name}={word} if it is missing."
            )


def suspect_codes(values: np.ndarray) -> list[float]:
    """Extremes such as -99 or 9999 that stand apart from all the other values."""
    levels = np.unique(values)
    if len(levels) < 3:
        return []
    suspects = []
    if levels[0] in (-9, -99, -999, -9999, -99999) and (levels < 0).sum() <= 3:
        suspects.append(float(levels[0]))
    if levels[-1] in [10**digits - 1 for digits in range(2, 10)] and levels[-1] > 3 * levels[-2]:
        suspects.append(float(levels[-1]))
    return suspects
