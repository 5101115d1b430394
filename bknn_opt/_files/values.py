"""From stored cells to typed values.

Every format's cells pass through the same text and the same rules here. That is why one table
gives the same values, and so the same donors, in whichever form it was saved.
"""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass
from shlex import quote
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.column import EXACT_LIMIT, Column, among, as_text, distinct, matches, trimmed
from bknn_opt._files.dates import DATE, LOOSE_DATE, parse_dates
from bknn_opt._files.labels import category_names
from bknn_opt._files.missing import code_values, find_gaps, refuse_doubtful_level, suspect_codes
from bknn_opt._files.numerals import NumberStyle
from bknn_opt._files.remarks import Remarks
from bknn_opt._wording import counted, label_text
from bknn_opt.errors import InputError

TRUE, FALSE = ("TRUE", "True", "true"), ("FALSE", "False", "false")
_WHOLE_CODE = r"^-?(?:0|[1-9]\d{0,14})(?:[.,]00?)?$"
# Amounts that are not plain numbers: 12%, $1,200, (35), 35-, '12, EUR 5, or 1,5 among points.
_UNIT = r"""(?:[\p{Sc}%‰()"'=+−–\s\pZ-]|US\$|EUR|USD|GBP|CHF|kr\.?)*"""
_AMOUNT = rf"^{_UNIT}[.,]?\d[\d.,'’\pZ]*{_UNIT}$"


@dataclass(frozen=True)
class Wishes:
    """What the options say about one column."""

    na: set[str]
    na_anywhere: set[str]
    keep: set[str]
    categorical: bool
    numeric: bool


class ColumnReader:
    """Types one column. `text` and `stored` cover only the cells that are `observed`."""

    def __init__(
        self,
        column: Column,
        wishes: Wishes,
        style: NumberStyle,
        guesses: Remarks,
        row_numbers: np.ndarray,
        unit: str,
    ) -> None:
        self.column, self.name, self.wishes, self.style = column, column.name, wishes, style
        self._guesses, self._row_numbers, self._unit = guesses, row_numbers, unit
        self._codes = (wishes.na | wishes.na_anywhere) - wishes.keep
        self.all_text = trimmed(column.text())

    def guess(self, what: str, flag: str) -> None:
        self._guesses.add(what, flag, self.name)

    def observe(self, codes: set[str]) -> None:
        """Set aside the missing cells, with `codes` as further spellings of missing."""
        gaps = find_gaps(self.column, self.all_text, codes, self.wishes.keep, self.guess)
        self._narrow(~gaps)

    def _narrow(self, observed: np.ndarray) -> None:
        self.observed = observed
        self.text = self.all_text.filter(observed)
        self.stored = self.column.stored_numbers()[observed]

    def identifiers(self) -> Any:
        """The cells as text. A code such as --na 99 must not erase the row named 99."""
        self._refuse_fault()
        self.observe(self.wishes.na)
        text = self.text
        if pa.types.is_decimal(self.column.cells.type):
            text = pc.replace_substring_regex(text, r"\.0+$", "")
        return pd.array(self.spread(text).to_numpy(zero_copy_only=False), dtype="string")

    def values(self) -> Any:
        """The cells as numbers, categories, dates or booleans."""
        self._refuse_fault()
        self.observe(self._codes)
        wishes = self.wishes
        if wishes.numeric:
            return self._numbers()
        if wishes.categorical or self.column.categorical:
            return self._codes_as_categories()
        if not len(self.text):
            return np.full(len(self.observed), np.nan)
        if (names := category_names(self.column, self.text, self.guess)) is not None:
            return self._categories(names)
        if among(self.text, TRUE + FALSE).all():
            return pd.array(self.spread(pa.array(among(self.text, TRUE))).to_pandas(), "boolean")
        return self._numbers()

    def spread(self, values: pa.Array) -> pa.Array:
        """Values of the observed cells in their rows, with nulls between them."""
        return values.take(pa.array(np.cumsum(self.observed) - 1, mask=~self.observed))

    def looks_like_code(self) -> str | None:
        """Why a column of whole numbers is better kept as text, if it is."""
        if not matches(self.text, r"^(?:0\d+|\+\d{7,}|-?\d{16,})$").any():
            return None
        if matches(self.text, r"^\+\d{7,}$").all():
            return "like telephone numbers"
        if matches(self.text, r"^0\d+$").any() and matches(self.text, r"^-?\d+$").all():
            return "leading zeros"
        long = distinct(self.text, matches(self.text, r"^-?\d{16,}$"))
        exact = pa.types.is_floating(self.column.cells.type)
        if not exact and any(len(t) > 20 or abs(int(t)) > EXACT_LIMIT for t in long):
            return "too many digits for a number"
        return None

    def _numbers(self) -> Any:
        """Numbers if every cell is one; otherwise whatever the words turn out to be."""
        numbers, marks = self.style.recognise(self.text, self.stored)
        if not numbers.all():
            return self._words(numbers)
        if not self.wishes.numeric and (reason := self.looks_like_code()):
            self.guess(f"{reason}, so read as categories", "--numeric")
            return self._categories(self.text)
        values = self.style.convert(self.name, self.text, self.stored, marks, self.guess)
        values = values[self._drop_codes(values)]
        for code in map(label_text, suspect_codes(values)):
            if code not in self.wishes.keep:
                self.guess(f"{code} counts as a real value", f"--na {quote(f'{self.name}={code}')}")
        whole = (values == np.floor(values)) & (np.abs(values) <= EXACT_LIMIT)
        if self.observed.all() and whole.all():
            return values.astype(np.int64)
        full = np.full(len(self.observed), np.nan)
        full[self.observed] = values
        return full

    def _drop_codes(self, values: np.ndarray) -> np.ndarray:
        """Set aside cells that equal a missing code, however spelled; says which cells stay."""
        stay = ~np.isin(values, code_values(self._codes))
        if not stay.all():
            for code in np.unique(values[~stay]):
                self.guess(f"{label_text(float(code))!r} is missing", "--na")
            observed = self.observed.copy()
            observed[observed] = stay
            self._narrow(observed)
        return stay

    def _words(self, numbers: np.ndarray) -> Any:
        """Dates or categories, unless the column is really numbers with some cells amiss."""
        if self.wishes.numeric:
            self._refuse_strays(~numbers, "numbers")
        dates = matches(self.text, DATE)
        if dates.all():
            return self.spread(parse_dates(self.name, self.text, self.guess)).to_pandas().array
        if self._prevail(dates):
            self._refuse_strays(~dates, "dates")
        if matches(self.text, LOOSE_DATE).all():
            raise InputError(
                f"Column {self.name!r} holds dates such as {self.text[0].as_py()!r}, which could "
                f"be misread. Save them as YYYY-MM-DD, or give --categorical {quote(self.name)}."
            )
        if self._prevail(numbers | matches(self.text, _AMOUNT)):
            self._refuse_strays(~numbers, "numbers")
        if numbers.any():
            self.guess("mostly words with some numbers, so read as categories", "--numeric")
        refuse_doubtful_level(self.name, self.all_text, ~self.observed, self._codes)
        return self._categories(self.text)

    def _prevail(self, chosen: np.ndarray) -> bool:
        """Whether the chosen cells are half of the column, or most of its different values."""
        if not chosen.any():
            return False
        kinds, others = (len(pc.unique(self.text.filter(part))) for part in (chosen, ~chosen))
        return bool(chosen.mean() >= 0.5 or kinds > others)

    def _refuse_strays(self, stray: np.ndarray, kind: str) -> NoReturn:
        rows = self._row_numbers[self.observed][stray]
        words = self.text.filter(stray)[:5].to_pylist()
        cells = ", ".join(f"{w!r} in {self._unit} {r}" for w, r in zip(words, rows, strict=False))
        more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        codes = (quote(f"{self.name}={word}") for word in distinct(self.text, stray)[:5])
        remedies = [f"--na {' --na '.join(codes)} if that means missing"]
        if kind == "numbers" and any(char.isdigit() for char in "".join(words)):
            remedies.append("--decimal and --thousands if these are numbers")
        if not self.wishes.numeric:
            remedies.append(f"--categorical {quote(self.name)} if the column holds categories")
        raise InputError(
            f"Column {self.name!r} seems to hold {kind}, but {counted(len(rows), 'cell')} cannot "
            f"be read so: {cells}{more}. Correct the file, or give {', or '.join(remedies)}."
        )

    def _refuse_fault(self) -> None:
        if self.column.fault:
            raise InputError(self.column.fault)

    def _codes_as_categories(self) -> pd.Categorical:
        """Whole codes stay numbers, for conditions such as region == 3; 1.10 is not 1.1."""
        cells = self.column.cells
        order = None
        if pa.types.is_dictionary(cells.type) and cells.type.ordered:
            order = trimmed(as_text(cells.dictionary))
        if not matches(self.text if order is None else order, _WHOLE_CODE).all():
            return self._categories(self.text, order)
        codes = _whole_codes(self.text)
        codes = codes.filter(self._drop_codes(codes.to_numpy()))
        return self._categories(codes, None if order is None else _whole_codes(order))

    def _categories(self, values: pa.Array, order: pa.Array | None = None) -> pd.Categorical:
        found = pc.unique(values if order is None else order)
        names = [_as_it_looks(level) for level in found.to_pylist()]
        # Sorted levels do not depend on the format, or on which row comes first.
        levels = pd.Index(sorted(set(names)) if order is None else list(dict.fromkeys(names)))
        spellings: dict[str, Any] = {}
        for level in levels:
            if (twin := spellings.setdefault(str(level).casefold(), level)) != level:
                self.guess(f"{twin!r} and {level!r} count as different categories", "")
                break
        codes = pa.array(levels.get_indexer(names)).take(pc.index_in(values, found))
        codes = self.spread(codes).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, levels, ordered=order is not None)


def _as_it_looks(level: Any) -> Any:
    """One spelling for text that looks alike: no-break spaces, accents stored apart."""
    if not isinstance(level, str) or level.isascii():
        return level
    return unicodedata.normalize("NFC", level).replace("\u00a0", " ")


def _whole_codes(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, "[.,]0+$", "").cast(pa.int64())
