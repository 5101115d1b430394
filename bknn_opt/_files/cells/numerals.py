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

# Answers to "tick all that apply", such as 1,3, could pass for numbers with a decimal comma.
# The code of a box does not start with 0, which rules out 2,0 and 2,05, unless all codes are padded
# to two digits. A single answer may also be negative, as a code for a refusal.
_BOX = r"[1-9]\d{0,2}"
_TICK_LIST = rf"^(?:-\d+|9+[5-9]|0|(?:0,)?{_BOX}(?:,{_BOX})*)$"
_PADDED_TICK_LIST = r"^(?:-\d+|\d\d(?:,\d\d)*)$"
_USUAL_BOXES = frozenset(range(21))
# Such as "other" and "don't know", which are numbered apart from the rest.
_SPECIAL_BOXES = frozenset({66, 77, 88, *range(95, 100), *range(995, 1000)})
_MOST_BOXES = 100


class NumberStyle:
    """Decides how a file spells its numbers: from the options, the column, then the file."""

    def __init__(self, columns: Sequence[Column], options: ReadOptions, sep: str | None) -> None:
        self._columns = columns
        self._sep = sep
        self._thousands = options.thousands
        # With either of these, the user has said what a comma among digits is.
        self._comma_explained = options.decimal is not None or options.thousands == ","
        self._decimal = options.decimal or _OTHER.get(options.thousands or "")
        marks = [self._decimal] if self._decimal else [".", ","]
        self._patterns = {mark: self._pattern(mark) for mark in marks}

    def _groupers(self, mark: str) -> list[str]:
        """The thousands separators that may go with this decimal mark."""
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
        """Which cells are numbers, and the decimal marks that make the most cells so.

        `stored` marks the cells that the file stores as numbers.
        """
        if stored.all():
            return stored, ["."]
        if all_match(text, r"^-?\d+$"):
            return np.ones(len(text), bool), list(self._patterns)
        likely = [mark for mark, form in self._patterns.items() if matches(text[:1000], form).all()]
        if len(likely) == 1 and not stored.any() and all_match(text, self._patterns[likely[0]]):
            return np.ones(len(text), bool), likely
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
        """The values of cells that `recognise` accepted.

        `amounts` says that the user declared the column numeric, so its commas are not questioned.
        """
        if marks == ["."] and len(text) and spelled_with(text, b"0123456789.eE-"):
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        unusual = ~stored  # the cells that are spelled with more than digits and a minus sign
        if unusual.any():
            unusual &= matches(text, r"[^0-9-]")
        if not unusual.any():
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        spelled = text.filter(unusual)
        if not amounts and (commas := matches(spelled, ",")).any():
            self._question_commas(name, text, spelled.filter(commas)[0].as_py(), marks, guess)
        mark = marks[0] if len(marks) == 1 else self._settle(name, text.filter(~stored), guess)
        if mark == "." and not matches(spelled, r"[^0-9.eE-]").any():
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if mark == "," and self._decimal is None and matches(spelled, ",").any():
            guess("decimal comma", "--decimal")
        for grouper in self._groupers(mark):
            if matches(spelled, _GROUPERS[grouper]).any():
                spelled = pc.replace_substring_regex(spelled, _GROUPERS[grouper], "")
                if self._thousands is None:
                    guess(f"a {_NAMES[grouper]} separates thousands", "--thousands")
        spelled = pc.replace_substring(pc.replace_substring(spelled, ",", "."), "−", "-")
        text = pc.replace_with_mask(text, pa.array(unusual), pc.utf8_ltrim(spelled, "+"))
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)

    def _question_commas(
        self, name: str, text: pa.Array, example: str, marks: list[str], guess: Guess
    ) -> None:
        """Raise if cells such as 1,3 could just as well be lists of ticked answers."""
        categorical = column_flag("--categorical", name)
        lists = _could_be_tick_lists(text)
        if self._comma_explained:
            if lists:
                guess("read as numbers, but could be lists of ticked answers", "--categorical")
            return
        if marks == [","] and self._decimal is None and self._sep == "," and "." in self._evidence:
            reason = "but other columns have decimal points"
        elif lists:
            reason = "which could be lists of ticked answers"
        else:
            return
        flags = {",": "--decimal comma", ".": "--thousands comma"}
        as_numbers = " or ".join(flags[mark] for mark in marks)
        raise Doubt(
            f"Column {name!r} has cells such as {example!r}, {reason}. Give {categorical} if "
            f"these are lists of codes, or {as_numbers} if they are numbers "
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
        if usual and {mark for mark, _ in self._unambiguous_columns} != {","}:
            return "."
        example = distinct(text, doubtful)[0]
        # 695 beside 1.440 suggests a thousands separator, even if another column has codes such as
        # 47.11 that look like decimals.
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
    def _unambiguous_columns(self) -> list[tuple[str, pa.Array]]:
        """The decimal mark and the text of each numeric column that allows only one mark."""
        columns = []
        for column in self._columns:
            text = trimmed(column.spelled(_EVIDENCE_ROWS))
            text = text.filter(matches(text, r"\d"))
            numbers, marks = self.recognise(text, np.zeros(len(text), bool))
            if len(text) and numbers.all() and len(marks) == 1:
                columns.append((marks[0], text))
        return columns

    @cached_property
    def _evidence(self) -> set[str]:
        """The decimal marks that the file's columns show, leaving out possible tick lists."""
        return {mark for mark, text in self._unambiguous_columns if not _could_be_tick_lists(text)}

    @property
    def decimal(self) -> str:
        """The mark with which to write new numbers into the same file."""
        if self._decimal:
            return self._decimal
        # Commas that could be those of tick lists are more likely decimal if the file is separated
        # by semicolons, or if they only ever come before a 5.
        likely = {
            mark
            for mark, text in self._unambiguous_columns
            if self._sep == ";" or all_match(text, r"^[^,]*(?:,5)?$")
        }
        return "," if self._evidence | likely == {","} else "."


def _could_be_tick_lists(text: pa.Array) -> bool:
    """Whether the cells of a column can all be read as the boxes that each person ticked."""
    padded = all_match(text, _PADDED_TICK_LIST) and matches(text, r"^0[1-9]").any()
    if not (padded or all_match(text, _TICK_LIST)):
        return False
    answers = [[int(code) for code in cell.split(",")] for cell in pc.unique(text).to_pylist()]
    lists = [codes for codes in answers if len(codes) > 1]
    # Nobody ticks a box twice.
    if not lists or any(len(set(codes)) < len(codes) for codes in lists):
        return False
    if padded:
        return True
    first = {codes[0] for codes in answers}
    later = {code for codes in lists for code in codes[1:]}
    ascending = all(codes == sorted(codes) for codes in lists)
    if later == {5}:
        # These may be halves. A 0,5 or 7,5 shows that, as does a number too large for a box.
        plausible = _USUAL_BOXES | _SPECIAL_BOXES
        return ascending and [0, 5] not in lists and all(c < 0 or c in plausible for c in first)
    # In lists, the codes that come later also occur first, even if they are not sorted.
    if later <= first:
        return max(later) < _MOST_BOXES or len(lists) < len(answers)
    boxes = {code for code in first | later if code >= 0} - _SPECIAL_BOXES
    below_one = any(codes[0] == 0 for codes in lists)
    usual = boxes <= _USUAL_BOXES and bool(later & boxes) and not below_one
    # Measurements would seldom all ascend, or come out whole in half of the rows.
    if usual and (ascending or matches(text, ",").mean() <= 0.5):
        return True
    # A rare box may never come first. It is still a list if the codes are fairly consecutive, and
    # the later ones also occur as single answers.
    alone = {codes[0] for codes in answers if len(codes) == 1}
    few_unused = 2 * len(boxes) > max(boxes, default=0)
    if ascending:
        return few_unused and bool(alone & later)
    return few_unused and 4 * len(later & alone) >= 3 * len(later)
