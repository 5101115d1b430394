"""Which cells are missing."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from shlex import quote
from string import ascii_letters

import numpy as np
import pyarrow as pa

from bknn_opt._files.column import Column, among, distinct, is_text, matches
from bknn_opt._wording import label_text
from bknn_opt.errors import InputError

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
                f"so {word!r} may be a real answer. Give --keep {quote(name)}={word} if it is, or "
                f"--na {quote(name)}={word} if it is missing."
            )


def suspect_codes(values: np.ndarray) -> list[float]:
    """Extremes such as -8 and -9, or 9998 and 9999, that stand apart from all the other values."""
    levels = np.unique(values)
    whole = levels == np.floor(levels)
    low, high = levels < 0, np.zeros(len(levels), bool)
    if len(levels) > 2 and levels[-1] > 90:
        ceiling = 10 ** np.ceil(np.log10(levels[-1] + 1))
        high = whole & (levels >= ceiling - 4)
        high &= not high.all() and levels[-1] > 3 * levels[~high][-1]
    # Real negative values come in many kinds, or run on into the positive ones.
    few = low.sum() <= 4 and (~low).sum() >= 2 and whole[low].all()
    low &= few and (levels[low].max(initial=-np.inf) < -1 or (~low).sum() > 20)
    return levels[low | high].tolist()
