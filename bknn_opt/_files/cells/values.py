"""From stored cells to typed values.

Every format's cells pass through the same text and the same rules here. That is why one table
gives the same values, and so the same donors, in whichever form it was saved.
"""

from __future__ import annotations

import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.codes import (
    KEEP,
    NA,
    SKIP,
    Code,
    CodeMatches,
    refuse_unusable_codes,
    report_unused_codes,
)
from bknn_opt._files.cells.column import EXACT_LIMIT, Column, Source
from bknn_opt._files.cells.dates import (
    CLOCK,
    DATE,
    LOOSE_CLOCK,
    LOOSE_DATE,
    parse_dates,
    parse_seconds,
)
from bknn_opt._files.cells.doubts import Doubt, code_flag, column_flag
from bknn_opt._files.cells.missing import find_missing, suspect_codes, suspect_serials
from bknn_opt._files.cells.numerals import NumberStyle
from bknn_opt._files.cells.text import (
    all_match,
    among,
    as_text,
    distinct,
    is_number,
    matches,
    trimmed,
)
from bknn_opt._files.remarks import Guess, Remarks
from bknn_opt._wording import counted, label_text, listed
from bknn_opt.errors import InputError

TRUE = ("TRUE", "True", "true")
FALSE = ("FALSE", "False", "false")
_WHOLE_CODE = r"^-?(?:0|[1-9]\d{0,14})(?:[.,]00?)?$"
# Amounts that are not plain numbers: 12%, $1,200, (35), 35-, '12, EUR 5, or 1,5 among points.
_UNIT = r"""(?:[\p{Sc}%‰()"'=+−–\s\pZ-]|US\$|EUR|USD|GBP|CHF|kr\.?)*"""
_AMOUNT = rf"^{_UNIT}[.,]?\d[\d.,'’\pZ]*{_UNIT}$"
# A column with no more different times than this, all recurring, holds categories such as shifts.
_FEW_TIMES = 12
# 16**-65, which pandas makes of a zero in a SAS transport file. Many public extracts carry it.
_SAS_ZERO = r"^5[.,](?:39[78]\d*|40?)[eE]-0?79$"
# With more different values than this, a column with a stray word more likely holds amounts.
_FEW_LEVELS = 20


@dataclass(frozen=True)
class ColumnOptions:
    """What the options say about one column."""

    codes: tuple[Code, ...]
    categorical: bool
    numeric: bool


class ColumnReader:
    """Gives one column its type and values.

    `all_text` has a text for every row. After `observe`, `observed` marks the rows that are not
    missing, and `text` and `stored` (whether a cell is stored as a number) cover only those.
    """

    def __init__(
        self,
        column: Column,
        options: ColumnOptions,
        style: NumberStyle,
        guesses: Remarks,
        source: Source,
    ) -> None:
        self.name = column.name
        self.options = options
        self.style = style
        self._guesses = guesses
        self._source = source
        if options.numeric and column.calendar:
            column = column.undated()
        self.code_matches = CodeMatches(column, options.codes, verbatim=options.categorical)
        self.column = self.code_matches.column
        self.all_text = self.code_matches.text
        self._flagged = self.code_matches.decide()

    @property
    def skipped(self) -> np.ndarray:
        """The cells whose question did not apply."""
        return self._flagged[SKIP]

    def guess(self, what: str, flag: str) -> None:
        self._guesses.add(what, flag, self.name)

    def observe(self) -> None:
        """Set aside the missing cells."""
        self.narrow(~find_missing(self.code_matches, self._flagged, self.guess))

    def narrow(self, observed: np.ndarray) -> None:
        """Treat exactly these cells as observed."""
        self.observed = observed
        self.text = self.all_text.filter(observed)
        self.stored = self.column.stored_numbers()[observed]

    def identifiers(self) -> Any:
        """The cells as text."""
        self._begin()
        text = self.text
        if pa.types.is_decimal(self.column.cells.type):
            text = pc.replace_substring_regex(text, r"\.0+$", "")
        return pd.array(self.spread(text).to_numpy(zero_copy_only=False), dtype="string")

    def values(self, *, names: bool = False) -> Any:
        """The cells as numbers, categories, dates or booleans; `names` if they only name groups."""
        self._begin()
        self._restore_zeros()
        values = self._names() if names and not self.options.numeric else self._typed()
        self._point_out_serials()
        report_unused_codes(self.code_matches, self.guess)
        return values

    def _begin(self) -> None:
        if self.column.fault:
            raise InputError(self.column.fault)
        refuse_unusable_codes(self.code_matches, self._place)
        if self.column.caveat:
            self.guess(self.column.caveat, "--na or --numeric" if self.column.calendar else "")
        self.observe()

    def _typed(self) -> Any:
        options = self.options
        if options.numeric:
            return self._numbers()
        if options.categorical or self.column.categorical:
            return self._codes_as_categories()
        if not len(self.text):
            return np.full(len(self.observed), np.nan)
        if (names := _category_names(self.column, self.text, self.guess)) is not None:
            return self._categories(names)
        if among(self.text, TRUE + FALSE).all():
            return pd.array(self.spread(pa.array(among(self.text, TRUE))).to_pandas(), "boolean")
        return self._numbers()

    def _names(self) -> Any:
        """The values of a column that only names groups, where 12 beside 12A is no error."""
        if len(self.text) and all_match(self.text, LOOSE_CLOCK):
            return self._codes_as_categories()
        try:
            values = self._typed()
            if not isinstance(values, np.ndarray) or self.stored.all():
                return values
            # As numbers, the clusters 1.1 and 1.10 would be one, and so would 12E1 and 120.
            spellings = pc.replace_substring_regex(pc.unique(self.text), r"[.,]00?$", "")
            if len(pc.unique(spellings)) <= len(np.unique(values[self.observed])):
                return values
        except Doubt:
            self._refuse_doubtful_level()
        words = distinct(self.text, ~matches(self.text, _WHOLE_CODE)) or [self.text[0].as_py()]
        self.guess(f"cells such as {words[0]!r} are names of groups", "--na or --numeric")
        return self._codes_as_categories()

    def _restore_zeros(self) -> None:
        """Read the tiny number that stands for a SAS zero as 0."""
        if not pc.any(pc.ends_with(self.text, "79")).as_py():
            return
        zeros = matches(self.all_text, _SAS_ZERO) & self.observed & ~self._flagged[KEEP]
        if zeros.any():
            self.guess(f"{distinct(self.all_text, zeros)[0]} is SAS's zero, so read as 0", KEEP)
            self.all_text = pc.if_else(zeros, pa.scalar("0", self.all_text.type), self.all_text)
            self.narrow(self.observed)

    def _point_out_serials(self) -> None:
        """Report stored dates that may be missing codes, as they would otherwise go unnoticed."""
        if (serials := self.code_matches.serials) is None:
            return
        serials = np.where(self.observed & ~self._flagged[KEEP], serials, np.nan)
        labelled = [code for code in self.column.value_labels if not isinstance(code, str)]
        for value in dict.fromkeys([*suspect_serials(serials), *labelled]):
            code = label_text(value)
            shown = distinct(self.all_text, serials == value)
            if shown and shown[0] != code:
                self.guess(f"{code} counts as {shown[0]}", code_flag(NA, self.name, code))

    def _place(self, cells: np.ndarray) -> str:
        """Such as 'line 3 and 12 more'."""
        unit = self._source.unit
        rows = self._source.row_numbers[cells]
        more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        return f"{unit} {rows[0]}{more}"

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

    def convert(self, marks: list[str], guess: Guess) -> np.ndarray:
        """The observed cells as numbers, given the decimal marks under which they all are."""
        amounts = self.options.numeric
        return self.style.convert(self.name, self.text, self.stored, marks, guess, amounts=amounts)

    def _numbers(self) -> Any:
        """Numbers if every cell is one; otherwise times, dates or categories."""
        numbers, marks = self.style.recognise(self.text, self.stored)
        if not numbers.all():
            return self._words(numbers)
        if not self.options.numeric and (reason := self.looks_like_code()):
            self.guess(f"{reason}, so read as categories", "--numeric")
            return self._categories(self.text)
        values = self.convert(marks, self.guess)
        values = values[self._drop_codes(values)]
        kept = {code.number for code in self.options.codes if code.flag == KEEP}
        for value in suspect_codes(values):
            if value not in kept:
                code = label_text(value)
                self.guess(f"{code} counts as a real value", code_flag(NA, self.name, code))
        return self._amounts(values)

    def _amounts(self, values: np.ndarray) -> np.ndarray:
        """The observed values in their rows, as integers if all are whole and none is missing."""
        whole = (values == np.floor(values)) & (np.abs(values) <= EXACT_LIMIT)
        if self.observed.all() and whole.all():
            return values.astype(np.int64)
        full = np.full(len(self.observed), np.nan)
        full[self.observed] = values
        return full

    def _drop_codes(self, values: np.ndarray) -> np.ndarray:
        """Set aside the cells whose value is a missing or skip code. Returns which values stay."""
        self.code_matches.add_values(values, self.observed)
        self._flagged = self.code_matches.decide()
        coded = self._flagged[NA] | self.skipped
        stay = ~coded[self.observed]
        if not stay.all():
            for flag, meaning in ((NA, "is missing"), (SKIP, "does not apply, and stays")):
                for code in np.unique(values[self._flagged[flag][self.observed]]):
                    self.guess(f"{label_text(float(code))!r} {meaning}", flag)
            self.narrow(self.observed & ~coded)
        return stay

    def _words(self, numbers: np.ndarray) -> Any:
        """Times, dates or categories. Raises if a few stray words spoil numbers or dates."""
        if (seconds := self._seconds()) is not None:
            return self._amounts(seconds)
        if self.options.numeric:
            self._refuse_strays(~numbers, "numbers")
        dates = matches(self.text, DATE)
        if dates.all():
            return self.spread(parse_dates(self.name, self.text, self.guess)).to_pandas().array
        if self._is_most(dates):
            self._refuse_strays(~dates, "dates")
        if matches(self.text, LOOSE_DATE).all():
            flag = column_flag("--categorical", self.name)
            raise Doubt(
                f"Column {self.name!r} holds dates such as {self.text[0].as_py()!r}, which could "
                f"be misread. Save them as YYYY-MM-DD, or give {flag}.",
                flag,
            )
        if self._is_most(numbers | matches(self.text, _AMOUNT)):
            self._refuse_strays(~numbers, "numbers")
        if numbers.any():
            self.guess("mostly words with some numbers, so read as categories", "--numeric")
        self._refuse_doubtful_level()
        return self._categories(self.text)

    def _seconds(self) -> np.ndarray | None:
        """The observed cells in seconds, if they are times of day or durations."""
        loose = matches(self.text, LOOSE_CLOCK)
        if not loose.any():
            return None
        clocks = matches(self.text, CLOCK)
        kinds = len(distinct(self.text, loose))
        if clocks.all() and not self.options.numeric and kinds <= min(_FEW_TIMES, len(loose) / 3):
            self.guess("a few times that recur, such as shifts, are categories", "--numeric")
            return None
        if loose.all() and (clocks.all() or self.options.numeric):
            self.guess("times are taken in seconds", "--categorical")
            if not clocks.all():
                self.guess(f"{distinct(self.text, ~clocks)[0]} is hours and minutes", "")
            return parse_seconds(self.text)
        if loose.all():
            example = distinct(self.text, ~clocks)[0]
            self.guess(f"times without seconds, such as {example}, are categories", "--numeric")
        elif self.options.numeric or self._is_most(clocks):
            self._refuse_strays(~loose, "times")
        return None

    def _refuse_doubtful_level(self) -> None:
        """Stop if a word taken as missing is as likely to be one of the column's categories."""
        undeclared = ~(self.observed | self._flagged[NA] | self.skipped)
        spellings = set(distinct(self.all_text, undeclared))
        if len(spellings) < 2:
            return
        for word in sorted(spellings & {"None", "NA"}):
            # NA is a likely category only among two-letter codes: Namibia, North America.
            if word == "None" or (len(self.text) and matches(self.text, "^[A-Z]{2}$").all()):
                keep = code_flag(KEEP, self.name, word)
                raise Doubt(
                    f"Column {self.name!r} has cells that read {word!r} as well as other missing "
                    f"cells, so {word!r} may be a real answer. Give {keep} if it is, or "
                    f"{code_flag(NA, self.name, word)} if it is missing.",
                    keep,
                )

    def _is_most(self, chosen: np.ndarray) -> bool:
        """Whether the chosen cells are half of the column, or most of its different values."""
        if not chosen.any():
            return False
        n_chosen = len(pc.unique(self.text.filter(chosen)))
        n_others = len(pc.unique(self.text.filter(~chosen)))
        return bool(chosen.mean() >= 0.5 or n_chosen > n_others)

    def _refuse_strays(self, stray: np.ndarray, kind: str) -> NoReturn:
        """Raise for the `stray` cells, which do not fit a column of this `kind`."""
        words = distinct(self.text, stray)
        shown = words[:5]
        cells = ", ".join(f"{w!r} in {self._place(among(self.all_text, [w]))}" for w in shown)
        more = f", and {counted(len(words) - 5, 'other spelling')}" if len(words) > 5 else ""
        missing = " ".join(code_flag(NA, self.name, word) for word in shown)
        categorical = column_flag("--categorical", self.name)
        remedies = [f"{missing} if that means missing ({SKIP} if the question did not apply)"]
        digits = kind == "numbers" and any(char.isdigit() for char in "".join(shown))
        if digits and not matches(self.text.filter(stray), r"\pL{4}").all():
            remedies.append("--decimal and --thousands if these are numbers")
        # A word with digits, such as '90 or more', is hardly a missing value.
        likeliest = "" if more or digits else missing
        if not self.options.numeric:
            remedies.append(f"{categorical} if the column holds categories")
            if len(pc.unique(self.text)) <= _FEW_LEVELS and kind == "numbers":
                likeliest = categorical
        raise Doubt(
            f"Column {self.name!r} seems to hold {kind}, but {counted(int(stray.sum()), 'cell')} "
            f"cannot be read so: {cells}{more}. Correct the file, or give "
            f"{', or '.join(remedies)}.",
            likeliest,
        )

    def _codes_as_categories(self) -> pd.Categorical:
        """The cells as categories.

        Whole codes stay numbers, for conditions such as region == 3. Others stay text, so that
        1.10 and 1.1 differ.
        """
        cells = self.column.cells
        order = None
        if pa.types.is_dictionary(cells.type) and cells.type.ordered:
            order = trimmed(as_text(cells.dictionary))
            # A level that is a code for missing has no place in the order.
            order = order.filter(~among(order, distinct(self.all_text, ~self.observed)))
        if not matches(self.text if order is None else order, _WHOLE_CODE).all():
            return self._categories(self.text, order)
        codes = _whole_codes(self.text)
        codes = codes.filter(self._drop_codes(codes.to_numpy()))
        return self._categories(codes, None if order is None else _whole_codes(order))

    def _categories(self, values: pa.Array, order: pa.Array | None = None) -> pd.Categorical:
        uniques = pc.unique(values if order is None else order)
        names = [_normalised(level) for level in uniques.to_pylist()]
        # Sorted levels do not depend on the format, or on which row comes first.
        levels = pd.Index(sorted(set(names)) if order is None else list(dict.fromkeys(names)))
        spellings: dict[str, Any] = {}
        for level in levels:
            twin = spellings.setdefault(str(level).casefold(), level)
            if twin != level:
                self.guess(f"{twin!r} and {level!r} count as different categories", "")
                break
        codes = pa.array(levels.get_indexer(names)).take(pc.index_in(values, uniques))
        codes = self.spread(codes).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, levels, ordered=order is not None)


def _category_names(column: Column, observed: pa.Array, guess: Guess) -> pa.Array | None:
    """Each observed cell's category, or None if the labels do not make the column categorical."""
    labels = {label_text(code): text.strip() for code, text in column.value_labels.items()}
    codes = pc.unique(observed).to_pylist() if labels else []
    labelled_codes = [code for code in codes if labels.get(code)]
    if not labelled_codes:
        return None
    if len(labelled_codes) == len(codes):
        guess("categories named by the value labels", "--numeric or --categorical")
        # Two codes that share a label are still two categories.
        uses = Counter(labels[code] for code in codes)
        names = [labels[c] if uses[labels[c]] == 1 else f"{labels[c]} ({c})" for c in codes]
        return pa.array(names).take(pc.index_in(observed, pa.array(codes, observed.type)))
    if 2 * len(labelled_codes) > len(codes):
        if not is_number(column.cells.type):
            guess("not all codes are labelled, so the codes name the categories", "--numeric")
            return observed
        unlabelled = [code for code in codes if not labels.get(code)]
        categorical = column_flag("--categorical", column.name)
        raise Doubt(
            f"Column {column.name!r} has value labels for most of its codes, but not for "
            f"{listed(unlabelled)}. Give {categorical} if it holds categories, or "
            f"{column_flag('--numeric', column.name)} if it holds amounts.",
            categorical,
        )
    shown = listed([f"{code} {labels[code]!r}" for code in labelled_codes], 3)
    guess(f"the labelled {shown} counts like any other value", "--na or --categorical")
    return None


def _normalised(level: Any) -> Any:
    """One spelling for texts that differ only in no-break spaces or in how accents are encoded."""
    if not isinstance(level, str) or level.isascii():
        return level
    return unicodedata.normalize("NFC", level).replace("\u00a0", " ")


def _whole_codes(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, "[.,]0+$", "").cast(pa.int64())
