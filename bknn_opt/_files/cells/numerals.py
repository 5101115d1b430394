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
from bknn_opt._files.cells.tick_lists import could_be_tick_lists
from bknn_opt._files.options import ReadOptions
from bknn_opt._files.remarks import Guess

_OTHER = {".": ",", ",": "."}
_GROUPERS = {".": r"\.", ",": ",", " ": "[ \u00a0\u202f\u2009]", "'": "['’]"}
_NAMES = {".": "point", ",": "comma", " ": "space", "'": "apostrophe"}
# How many rows of the other columns are searched for evidence of the decimal mark.
_EVIDENCE_ROWS = 20_000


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
        """Stop if cells such as 1,3 may as well list the boxes that were ticked."""
        categorical = column_flag("--categorical", name)
        lists = could_be_tick_lists(text)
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
        if usual and {mark for mark, _ in self._witnesses} != {","}:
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
        """The decimal marks that the file shows. Commas that may be those of lists show nothing."""
        return {mark for mark, text in self._witnesses if not could_be_tick_lists(text)}

    @property
    def decimal(self) -> str:
        """The mark with which to write new numbers into the same file."""
        if self._decimal:
            return self._decimal
        # Commas that may be those of lists are more likely decimal among semicolons, or as halves.
        likely = {
            mark
            for mark, text in self._witnesses
            if self._sep == ";" or all_match(text, r"^[^,]*(?:,5)?$")
        }
        return "," if self._evidence | likely == {","} else "."
