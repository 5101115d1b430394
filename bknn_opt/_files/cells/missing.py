"""Which cells are missing."""

from __future__ import annotations

import re
from collections.abc import Callable
from string import ascii_letters

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.codes import KEEP, NA, SKIP, Claims
from bknn_opt._files.cells.doubts import Doubt, code_flag
from bknn_opt._files.cells.text import among, distinct, is_text, matches
from bknn_opt._files.remarks import Guess
from bknn_opt._wording import label_text
from bknn_opt.errors import InputError

# Spelled out case by case: 'Nan' is a province, and 'none' is an answer.
USUAL = frozenset(
    {"NA", "na", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "#N/A", "#NA", "#NULL!", "#NV", "\\N"}
    | {".", "NaN", "nan", "NaT", "NULL", "null", "None"}
    | {f".{tag}" for tag in ascii_letters + "_"}
)
# The digits of the codes that surveys use: 99 or 9998, and after a minus also 1 or 88.
_NINES = re.compile(r"9+[5-9]")
_NEGATIVE_CODE = re.compile(rf"[1-9]|10|{_NINES.pattern}|66+|77+|88+")


def find_gaps(claims: Claims, won: dict[str, np.ndarray], guess: Guess) -> np.ndarray:
    """Cells that are empty, declared missing, one of the user's codes or a usual spelling."""
    column, text = claims.column, claims.text
    gaps = among(text, [""]) | column.tagged
    if column.declared is not None:
        gaps = gaps | (column.declared & ~won[KEEP])
    if column.declared is not None or column.tags is not None:
        for code in sorted(set(distinct(text, gaps & ~won[SKIP])) - {""})[:6]:
            guess(f"{code} is missing, as the file declares", "")
    for code in distinct(text, won[NA] & ~gaps):
        guess(f"{code!r} is missing", NA)
    for code in distinct(text, won[SKIP]):
        guess(f"{code!r} does not apply, and stays", SKIP)
    gaps = gaps | won[NA] | won[SKIP]
    # The levels of a categorical or labelled column were all chosen on purpose.
    if is_text(column.cells.type):
        usual = among(text, USUAL - set(column.value_labels)) & ~gaps & ~won[KEEP]
        for word in distinct(text, usual):
            guess(f"{word!r} is missing", f"--keep {word}" if word.isalpha() else "--keep")
        gaps = gaps | usual
    return gaps


def refuse_powerless(claims: Claims, place: Callable[[np.ndarray], str]) -> None:
    """Stop at a code that names cells but cannot do to them what its flag says."""
    name, text = claims.column.name, claims.text
    for code, cells in claims.unsure.items():
        raise Doubt(
            f"In column {name!r}, {code.word} is also the number behind "
            f"{distinct(text, cells)[0]} ({place(cells)}), which lies amid the other values. Give "
            f"{code_flag(code.flag, name, code.word)} if it is a code here too, or "
            f"{code_flag(KEEP, name, code.word)} if it is a real value."
        )
    kept = [code for code in claims.cells if code.flag == KEEP]
    if not kept:
        return
    valueless = (among(text, [""]) | claims.column.tagged) & claims.decide()[KEEP]
    for code in kept:
        if (cells := claims.cells[code] & valueless).any():
            raise Doubt(
                f"{claims.spelled(code)} cannot act: these cells of column {name!r} "
                f"({place(cells)}) hold no value to keep. If the question did not apply, give "
                f"{code_flag(SKIP, name, code.word)} instead, and they stay as they are."
            )


def report_idle(claims: Claims, guess: Guess) -> None:
    """Point out the codes for this column that name none of its cells."""
    name = claims.column.name
    for code, cells in claims.cells.items():
        if not code.own or cells.any():
            continue
        if code.flag == SKIP:
            # A near miss would have the cells imputed, as they are often missing anyway.
            labels = [label.strip() for label in claims.column.value_labels.values()]
            known = [*labels, *pc.unique(claims.text).to_pylist()]
            near = [w for w in known if w.casefold().lstrip(".") == code.word.casefold()]
            if near and code.word not in known:
                raise InputError(
                    f"No cell of column {name!r} reads {code.word!r}. Did you mean "
                    f"{code_flag(SKIP, name, near[0])}?"
                )
        guess(f"no cell reads {code.word!r}", code.flag)


def refuse_doubtful_level(name: str, text: pa.Array, gaps: np.ndarray, named: np.ndarray) -> None:
    """Stop if a word taken as missing is as likely to be one of the column's categories."""
    spellings = set(distinct(text, gaps & ~named))
    if len(spellings) < 2:
        return
    for word in sorted(spellings & {"None", "NA"}):
        # NA is a likely category only among two-letter codes: Namibia, North America.
        if word == "None" or (not gaps.all() and matches(text.filter(~gaps), "^[A-Z]{2}$").all()):
            keep = code_flag(KEEP, name, word)
            raise Doubt(
                f"Column {name!r} has cells that read {word!r} as well as other missing cells, "
                f"so {word!r} may be a real answer. Give {keep} if it is, or "
                f"{code_flag(NA, name, word)} if it is missing.",
                keep,
            )


def suspect_codes(values: np.ndarray) -> list[float]:
    """Extremes such as -8 and -9, or 9998 and 9999, that stand apart from all the other values."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    high = np.zeros(len(levels), bool)
    if len(levels) > 2 and 90 < levels[-1] < 1e16:
        ceiling = 10 ** np.ceil(np.log10(levels[-1] + 1))
        high = (levels == np.floor(levels)) & (levels >= ceiling - 4)
        high &= not high.all() and levels[-1] / 3 > levels[~high][-1]
    return [*_negative_codes(levels, counts), *levels[high].tolist()]


def _negative_codes(levels: np.ndarray, counts: np.ndarray) -> list[float]:
    low, others = levels[levels < 0].tolist(), int((levels >= 0).sum())
    if not low or others < 2:
        return []
    # Real negative values come in many kinds, or run on into the positive ones.
    if len(low) <= 4 and (low[-1] < -1 or others > 20):
        # A code of unusual digits gives itself away by recurring.
        often = 3 * np.median(counts[len(low) :])
        if all(
            _NEGATIVE_CODE.fullmatch(label_text(-value)) or (value.is_integer() and count > often)
            for value, count in zip(low, counts, strict=False)
        ):
            return low
    # Among real losses, only such as -999 or -9998, far below the rest.
    nines = [value for value in low[:4] if _NINES.fullmatch(label_text(-value))]
    rest = low[len(nines) :]
    apart = nines and rest and nines == low[: len(nines)] and nines[-1] / 3 < rest[0]
    return nines if apart else []


def suspect_serials(serials: np.ndarray) -> list[float]:
    """The same among the numbers behind dates, where 99 is also far too early."""
    levels = np.unique(serials[~np.isnan(serials)]).tolist()
    early = [v for v in levels[:4] if _NINES.fullmatch(label_text(v))]
    real = [v for v in levels[:9] if v > 0 and v not in early]
    return [*suspect_codes(serials), *(v for v in early if real and 2 * v < real[0])]
