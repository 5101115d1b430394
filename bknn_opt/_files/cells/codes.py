"""Which cells match the codes given to --na, --skip-code and --keep.

A code matches a cell by its text, its value label, or the number that is stored behind it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.doubts import Doubt, code_flag
from bknn_opt._files.cells.text import among, distinct, is_text, plain, trimmed
from bknn_opt._files.remarks import Guess
from bknn_opt._wording import label_text
from bknn_opt.errors import InputError

NA = "--na"
SKIP = "--skip-code"
KEEP = "--keep"
# SPSS counts seconds from 1582, so a declared value this large is meant as a date.
_REAL_SPSS_DATE = 1e9


class Code(NamedTuple):
    """A word given to a flag. It is `specific` to one column (income=-9), or for all (-9)."""

    flag: str
    word: str
    specific: bool

    @property
    def number(self) -> float | None:
        """Its numeric value, so that -99 also matches -99.00; None if it is not a number."""
        try:
            value = float(self.word.replace("−", "-"))
        except ValueError:
            return None
        return None if math.isnan(value) or "_" in self.word else value


class CodeMatches:
    """The cells of one column that each code matches.

    In `column` and `text`, a code that was stored among dates shows as its number, such as -9.
    With `verbatim`, the text 9.0 does not match the code 9, as suits a column of names.
    """

    def __init__(self, column: Column, codes: Sequence[Code], *, verbatim: bool) -> None:
        self.column = column
        self._stored = column
        self._verbatim = verbatim
        self.cells = {code: self._by_number(code) for code in codes}
        # The cells that may be either a code or a real date: see `_set_aside_likely_dates`.
        self.unsure: dict[Code, np.ndarray] = {}
        if (codes or column.declared is not None) and self.serials is not None:
            self._set_aside_likely_dates(self.serials)
            self._show_codes(self.serials)
        self.text = trimmed(self.column.text())
        for code in codes:
            self.cells[code] = self.cells[code] | among(self.text, self._spellings(code))

    def add_values(self, values: np.ndarray, rows: np.ndarray) -> None:
        """Match the codes against `values`, the numbers parsed from the cells in `rows`."""
        for code, cells in self.cells.items():
            if code.number is not None:
                cells[rows] |= values == code.number

    def decide(self) -> dict[str, np.ndarray]:
        """Each flag's cells. A code for this column takes precedence over one for every column."""
        flagged = {flag: np.zeros(len(self.column.cells), bool) for flag in (NA, SKIP, KEEP)}
        for code in sorted(self.cells, key=lambda code: code.specific):
            cells = self.cells[code]
            for other, other_cells in self.cells.items():
                contradicts = other.specific == code.specific and other.flag != code.flag
                if contradicts and (cells & other_cells).any():
                    raise InputError(
                        f"{self.spelled(code)} and {self.spelled(other)} name the same cells of "
                        f"column {self.column.name!r}. Give only one of them."
                    )
            for flag in flagged:
                if flag == code.flag:
                    flagged[flag] |= cells
                else:
                    flagged[flag] &= ~cells
        return flagged

    def spelled(self, code: Code) -> str:
        """The code as the user gave it, such as `--na income=-9`."""
        if code.specific:
            return code_flag(code.flag, self.column.name, code.word)
        return f"{code.flag} {code.word}"

    @cached_property
    def serials(self) -> np.ndarray | None:
        """The numbers behind the cells that show as dates or times, and NaN elsewhere."""
        column = self._stored
        if column.serials is not None:
            return column.serials
        if column.numbers is not None and column.native is not None:
            serials = np.array([cell.serial for cell in column.native], float)
            serials[column.numbers] = np.nan  # formatted as dates, but in no calendar
            return None if np.isnan(serials).all() else serials
        cells = column.cells
        if not pa.types.is_temporal(cells.type) or cells.type.bit_width > 64:
            return None
        whole = cells.view(pa.int32() if cells.type.bit_width == 32 else pa.int64())
        return whole.to_numpy(zero_copy_only=False).astype(float)

    @cached_property
    def _numbers(self) -> np.ndarray | None:
        """The stored numbers, for types whose text may spell a number differently from a code."""
        column = self._stored
        if column.numbers is not None and column.native is not None:
            values = np.full(len(column.numbers), np.nan)
            values[column.numbers] = [cell.value for cell in column.native[column.numbers]]
            return values if self.serials is None else np.fmax(values, self.serials)
        if self.serials is not None:
            return self.serials
        cells = plain(column.cells)
        if pa.types.is_decimal(cells.type) and cells.type.precision - cells.type.scale <= 15:
            cells = cells.cast(pa.string()).cast(pa.float64())
        return cells.to_numpy(zero_copy_only=False) if pa.types.is_floating(cells.type) else None

    def _labelled(self, code: Code) -> list[object]:
        """The stored values whose value label is the code's word."""
        return [c for c, label in self._stored.value_labels.items() if label.strip() == code.word]

    def _by_number(self, code: Code) -> np.ndarray:
        matched = np.zeros(len(self._stored.cells), bool)
        for value in (code.number, *self._labelled(code)):
            if not isinstance(value, (int, float)) or (numbers := self._numbers) is None:
                continue
            with np.errstate(over="ignore"):
                rounded = numbers.dtype.type(value)
                single = np.float32(value)
            if np.isfinite(rounded):
                matched |= numbers == rounded
            # A double that was once a single holds 99.9 as 99.90000153.
            if numbers.dtype == float and not float(single).is_integer():
                matched |= numbers == single
        return matched

    def _spellings(self, code: Code) -> set[str]:
        """The texts that a cell holding this code may have."""
        kind = plain(self.column.cells[:0]).type
        words = {code.word}
        for stored in self._labelled(code):
            is_tag = isinstance(stored, str) and not is_text(kind)
            words.add(f".{stored}" if is_tag else label_text(stored))
        if code.number is not None:
            short = label_text(code.number)
            words.add(short)
            if code.number.is_integer() and not self._verbatim:
                words |= {short + zeros for zeros in (".0", ".00", ",0", ",00")}
        # Stata writes .a where SAS writes .A.
        for tag in [word for word in words if re.fullmatch(r"\.[A-Za-z]", word)]:
            words |= {tag.lower(), tag.upper()}
        if code.specific and code.word == "." and not is_text(kind):
            words.add("")
        if pa.types.is_boolean(kind):
            words.add(code.word.upper())
            if code.specific and code.number in (0, 1):
                words.add("TRUE" if code.number else "FALSE")
        return words

    def _set_aside_likely_dates(self, serials: np.ndarray) -> None:
        """Move matches that may be real dates from `cells` to `unsure`.

        A code for every column, such as 9999, is also the number behind some day. If that day lies
        within the range of the column's other dates, only the user can say which is meant.
        """
        unmatched = ~np.isnan(serials)
        settled = np.zeros(len(serials), bool)
        if self._stored.declared is not None:
            settled |= self._stored.declared
        for code, cells in self.cells.items():
            unmatched &= ~cells
            settled |= cells & code.specific
        dates = serials[unmatched & ~settled]
        for code, cells in self.cells.items():
            value = code.number
            if code.flag == KEEP or value is None or value in self._stored.value_labels:
                continue
            in_range = dates.min(initial=np.inf) < value < dates.max(initial=-np.inf)
            unsure = cells & ~settled & ~np.isnan(serials)
            if in_range and unsure.any():
                self.unsure[code] = unsure
                cells &= ~unsure

    def _show_codes(self, serials: np.ndarray) -> None:
        """Make the cells that hold a code show as its number, and not as a date."""
        flagged = self.decide()
        column = self._stored
        coded = flagged[NA] | flagged[SKIP]
        if column.declared is not None:
            coded |= column.declared & ~flagged[KEEP] & (np.abs(serials) < _REAL_SPSS_DATE)
        coded &= ~np.isnan(serials)
        if not coded.any():
            return
        codes = np.where(coded, serials, np.nan)
        if column.calendar is not None:
            self.column = replace(column, codes=codes).dated()
        else:
            others = column.cells.take(pa.array(np.arange(len(coded)), mask=coded))
            self.column = replace(column, cells=others, codes=codes)


def refuse_unusable_codes(code_matches: CodeMatches, place: Callable[[np.ndarray], str]) -> None:
    """Raise if a code may be a real date, or if --keep matches cells that hold no value."""
    name = code_matches.column.name
    text = code_matches.text
    for code, cells in code_matches.unsure.items():
        raise Doubt(
            f"In column {name!r}, {code.word} is also the number behind "
            f"{distinct(text, cells)[0]} ({place(cells)}), which lies amid the other values. Give "
            f"{code_flag(code.flag, name, code.word)} if it is a code here too, or "
            f"{code_flag(KEEP, name, code.word)} if it is a real value."
        )
    kept = [code for code in code_matches.cells if code.flag == KEEP]
    if not kept:
        return
    valueless = (among(text, [""]) | code_matches.column.tagged) & code_matches.decide()[KEEP]
    for code in kept:
        if (cells := code_matches.cells[code] & valueless).any():
            raise Doubt(
                f"{code_matches.spelled(code)} cannot act: these cells of column {name!r} "
                f"({place(cells)}) hold no value to keep. If the question did not apply, give "
                f"{code_flag(SKIP, name, code.word)} instead, and they stay as they are."
            )


def report_unused_codes(code_matches: CodeMatches, guess: Guess) -> None:
    """Report the codes for this column that match none of its cells."""
    name = code_matches.column.name
    for code, cells in code_matches.cells.items():
        if not code.specific or cells.any():
            continue
        if code.flag == SKIP:
            # A misspelt skip code is an error: the cells that it was meant for are often missing,
            # and would be imputed.
            labels = [label.strip() for label in code_matches.column.value_labels.values()]
            known = [*labels, *pc.unique(code_matches.text).to_pylist()]
            near = [w for w in known if w.casefold().lstrip(".") == code.word.casefold()]
            if near and code.word not in known:
                raise InputError(
                    f"No cell of column {name!r} reads {code.word!r}. Did you mean "
                    f"{code_flag(SKIP, name, near[0])}?"
                )
        guess(f"no cell reads {code.word!r}", code.flag)
