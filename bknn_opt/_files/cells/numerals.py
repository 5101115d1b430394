"""Numbers spelled as text: decimal marks, thousands separators, and commas that are neither."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.doubts import Doubt, column_flag
from bknn_opt._files.cells.text import all_match, distinct, matches, spelled_with, trimmed
from bknn_opt._files.options import ReadOptions
from bknn_opt._files.remarks import Guess

_OTHER = {".": ",", ",": "."}
_GROUPERS = {".": r"\.", ",": ",", " ": "[ \u00a0\u202f\u2009]", "'": "['’]"}
_NAMES = {".": "point", ",": "comma", " ": "space", "'": "apostrophe"}
# How many rows of the other columns are searched for evidence of the decimal mark.
_EVIDENCE_ROWS = 20_000

# Answers to "tick all that apply", such as 1,3, could pass for decimal numbers.
_CODE = r"[1-9]\d?"
# A lone answer may also be negative, for refused. A last 0 is that of a decimal, as in 2,0.
_ANSWER = rf"^(?:-?\d\d?|(?:0|{_CODE})(?:,{_CODE})+)$"
_USUAL_BOXES = range(1, 21)
# So many real numbers would hardly all have larger decimals than units.
_TELLING = 10


class NumberStyle:
    """Decides how a file spells its numbers: from the options, the column, then the file."""

    def __init__(self, columns: Sequence[Column], options: ReadOptions, sep: str | None) -> None:
        self._columns = columns
        self._sep = sep
        self._thousands = options.thousands
        self._decimal = options.decimal or _OTHER.get(options.thousands or "")
        marks = [self._decimal] if self._decimal else [".", ","]
        self._patterns = {mark: self._pattern(mark) for mark in marks}

    def _groupers(self, mark: str) -> list[str]:
        return [_OTHER[mark], " ", "'"] if self._thousands is None else list(self._thousands)

    def _pattern(self, mark: str) -> str:
        whole = [r"\d+"]
        for grouper in self._groupers(mark):
            whole.append(rf"[1-9]\d{{0,2}}(?:{_GROUPERS[grouper]}\d{{3}})+")
            if grouper == ",":
                whole.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")  # lakhs and crores
        digits = rf"(?:(?:{'|'.join(whole)})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
        return rf"^[-+−]?(?:{digits}|[Ii]nf|Infinity)$"

    def recognise(self, text: pa.Array, stored: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Which cells are numbers, and the decimal marks under which that many are."""
        if stored.all():
            return stored, ["."]
        if all_match(text, r"^-?\d+$"):
            return np.ones(len(text), bool), list(self._patterns)
        hopeful = [
            mark for mark, form in self._patterns.items() if matches(text[:1000], form).all()
        ]
        if len(hopeful) == 1 and not stored.any() and all_match(text, self._patterns[hopeful[0]]):
            return np.ones(len(text), bool), hopeful
        fits = {mark: stored | matches(text, form) for mark, form in self._patterns.items()}
        most = max(fit.sum() for fit in fits.values())
        marks = [mark for mark, fit in fits.items() if fit.sum() == most]
        return fits[marks[0]], marks

    def convert(
        self,
        name: str,
        text: pa.Array,
        stored: np.ndarray,
        marks: list[str],
        guess: Guess,
        *,
        amounts: bool = False,
    ) -> np.ndarray:
        """The values of cells that `recognise` accepted; `amounts` if the user says they are."""
        if marks == ["."] and len(text) and spelled_with(text, b"0123456789.eE-"):
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        unusual = ~stored & matches(text, r"[^0-9-]") if not stored.all() else ~stored
        if not unusual.any():
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        spelled = text.filter(unusual)
        mark = marks[0] if len(marks) == 1 else self._settle(name, text.filter(~stored), guess)
        if mark == "." and not matches(spelled, r"[^0-9.eE-]").any():
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if mark == "," and self._decimal is None and (commas := matches(spelled, ",")).any():
            if not amounts:
                self._refuse_lists(name, text, distinct(spelled, commas)[0])
            guess("decimal comma", "--decimal")
        for grouper in self._groupers(mark):
            if matches(spelled, _GROUPERS[grouper]).any():
                spelled = pc.replace_substring_regex(spelled, _GROUPERS[grouper], "")
                if self._thousands is None:
                    guess(f"a {_NAMES[grouper]} separates thousands", "--thousands")
        spelled = pc.replace_substring(pc.replace_substring(spelled, ",", "."), "−", "-")
        text = pc.replace_with_mask(text, pa.array(unusual), pc.utf8_ltrim(spelled, "+"))
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)

    def _refuse_lists(self, name: str, text: pa.Array, example: str) -> None:
        """Stop if cells such as 1,3 may as well list the boxes that were ticked."""
        if self._sep == "," and "." in self._evidence:
            reason = "but other columns have decimal points"
        elif _look_like_lists(text, commas_expected=False) and _look_like_lists(
            text, commas_expected=self._sep == ";" or self._has_decimal_commas
        ):
            reason = "which could be lists of ticked answers"
        else:
            return
        categorical = column_flag("--categorical", name)
        raise Doubt(
            f"Column {name!r} has cells such as {example!r}, {reason}. Give {categorical} if "
            "these are lists of codes, or --decimal comma if they are numbers "
            f"({column_flag('--numeric', name)} for this column alone).",
            categorical,
        )

    def _settle(self, name: str, text: pa.Array, guess: Guess) -> str:
        """The decimal mark of a column whose own cells, such as 1.234, allow both."""
        doubtful = matches(text, "[.,]")
        if not doubtful.any():
            return "."
        # Points in a comma-separated file are decimal, unless the file hints otherwise.
        usual = self._sep == "," and not matches(text, ",").any()
        if usual and self._evidence != {","}:
            return "."
        example = distinct(text, doubtful)[0]
        # 695 beside 1.440 points to thousands, whatever a column of codes such as 47.11 suggests.
        contrary = (
            any(mark in example for mark in self._evidence)
            and matches(text, r"^-?[1-9]\d\d$").any()
        )
        if len(self._evidence) == 1 and not usual and not contrary:
            (mark,) = self._evidence
            guess(f"decimal {_NAMES[mark]}, as in other columns", "--decimal")
            return mark
        raise Doubt(
            f"Column {name!r} is ambiguous: in {example!r} the mark could start the decimals or "
            "separate thousands, and the rest of the file does not settle it. Give the file's "
            "decimal mark with --decimal point or --decimal comma."
        )

    @cached_property
    def _witnesses(self) -> list[tuple[str, pa.Array]]:
        """The numeric columns that can be read with only one decimal mark, and that mark."""
        found = []
        for column in self._columns:
            text = trimmed(column.spelled(_EVIDENCE_ROWS))
            text = text.filter(matches(text, r"\d"))
            numbers, marks = self.recognise(text, np.zeros(len(text), bool))
            if len(text) and numbers.all() and len(marks) == 1:
                found.append((marks[0], text))
        return found

    @cached_property
    def _evidence(self) -> set[str]:
        return {mark for mark, _ in self._witnesses}

    @cached_property
    def _has_decimal_commas(self) -> bool:
        """Whether some column has commas that cannot be those of lists."""
        return any(
            mark == "," and not _look_like_lists(text, commas_expected=self._sep == ";")
            for mark, text in self._witnesses
        )

    @property
    def decimal(self) -> str:
        """The mark with which to write new numbers into the same file."""
        if self._decimal:
            return self._decimal
        return "," if self._evidence == {","} and self._has_decimal_commas else "."


def _look_like_lists(text: pa.Array, *, commas_expected: bool) -> bool:
    """Whether the cells could well be lists. It takes more where decimal commas are expected."""
    if not matches(text[:100], _ANSWER).all():
        return False
    kinds = pc.unique(text)
    if not matches(kinds, _ANSWER).all():
        return False
    answers = [[int(code) for code in cell.split(",")] for cell in kinds.to_pylist()]
    lists = [codes for codes in answers if len(codes) > 1]
    later = {code for codes in lists for code in codes[1:]}
    # Nobody ticks a box twice, and 1,5 beside 2,5 are halves.
    if not lists or later == {5} or any(len(set(codes)) < len(codes) for codes in lists):
        return False
    ascending = all(codes == sorted(codes) for codes in lists)
    # Boxes such as 0 for none or 99 for other need more: each later code also comes first.
    recurring = later <= {codes[0] for codes in answers}
    if not recurring and any(code not in _USUAL_BOXES for codes in lists for code in codes):
        return False
    if commas_expected:
        return ascending and len(lists) > 1 and len(text) >= _TELLING
    # Lists in the order of ticking draw on the same codes in each place.
    return ascending or recurring
