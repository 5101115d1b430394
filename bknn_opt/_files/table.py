"""A file's table: stored cells, typed only when they are asked for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pandas as pd

from bknn_opt._files.cells.codes import KEEP, NA, SKIP, Code
from bknn_opt._files.cells.column import Column, Source
from bknn_opt._files.cells.doubts import together
from bknn_opt._files.cells.numerals import NumberStyle
from bknn_opt._files.cells.text import among, trimmed
from bknn_opt._files.cells.values import ColumnOptions, ColumnReader
from bknn_opt._files.options import ReadOptions, as_words
from bknn_opt._files.remarks import Remarks
from bknn_opt._wording import closest, free_name, listed
from bknn_opt.errors import InputError


class Table:
    """The table in a file. `open_table` makes one."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source = source
        self.row_numbers = source.row_numbers
        self._by_name = {column.name: column for column in source.columns}
        counts = Counter(column.name for column in source.columns)
        if repeated := [repr(name) for name, count in counts.items() if count > 1]:
            raise InputError(
                f"Column names must differ, but the header repeats {listed(repeated)}. Rename "
                "them, or give --skip-rows if that row is not the header."
            )
        # For each column with a skip code, `frame` can add a marker: a boolean column that shows
        # the skipped cells. This maps the marker's name to the column's.
        self.markers: dict[str, str] = {}
        by_flag = {NA: options.na, KEEP: options.keep, SKIP: options.skip_code}
        self._codes = {flag: self._by_column(items, flag) for flag, items in by_flag.items()}
        self._categorical = {self.resolve(name) for name in options.categorical}
        self._numeric = {self.resolve(name) for name in options.numeric}
        amounts = [column for column in source.columns if column.name not in self._categorical]
        self.style = NumberStyle(amounts, options, source.details.get("sep"))
        if both := sorted(self._categorical & self._numeric):
            raise InputError(f"{listed(both)} cannot be both --categorical and --numeric.")
        for name in self._by_name:
            if self._codes[SKIP].keys() & {name, None}:
                self.markers[free_name(f"{name}_skipped", [*counts, *self.markers])] = name

    def __len__(self) -> int:
        return len(self.source.row_numbers)

    @property
    def columns(self) -> list[str]:
        """The column names, without surrounding spaces."""
        return list(self._by_name)

    @property
    def guesses(self) -> list[str]:
        """What was guessed about the file and the columns typed so far, with the flags."""
        return self.source.guesses.phrases()

    def resolve(self, name: str) -> str:
        """The column or marker that `name` means, ignoring case and extra spaces."""
        if name in self._by_name or name in self.markers:
            return name
        similar = [k for k in (*self._by_name, *self.markers) if _folded(k) == _folded(name)]
        if len(similar) == 1:
            return similar[0]
        if similar:
            choices = " or ".join(map(repr, similar))
            raise InputError(f"Column {name!r} could be {choices}. Spell it exactly.")
        raise InputError(f"There is no column {name!r}. {closest(name, self._by_name)}")

    def frame(
        self,
        columns: Iterable[str],
        *,
        labels: Iterable[str] = (),
        groups: Iterable[str] = (),
        doubts: dict[str, InputError] | None = None,
    ) -> pd.DataFrame:
        """The columns as typed values, under their resolved names, and then their markers.

        Columns in `labels` are identifiers and come as text. Each is included even if `columns`
        leaves it out. Those in `groups` only name groups, such as strata, so ambiguous cells in
        them are read as names. `attrs["skipped"]` gives the marker of each column that has a skip
        code. If `doubts` is given, a column that cannot be typed is left out, and its error is
        stored there instead of being raised.
        """
        identifiers = [self.resolve(name) for name in as_words(labels)]
        grouping = {self.resolve(name) for name in as_words(groups)}
        wanted = [*(self.resolve(name) for name in as_words(columns)), *identifiers]
        marker_of = {name: marker for marker, name in self.markers.items()}
        typed = {}
        marks = {}
        skipped = {}
        errors = {}
        for name in dict.fromkeys(self.markers.get(name, name) for name in wanted):
            try:
                if name in identifiers:
                    typed[name] = self._identifiers(name)
                    continue
                reader = self.reader(self._by_name[name], self.source.guesses)
                typed[name] = reader.values(names=name in grouping)
            except InputError as error:
                errors[name] = error
                continue
            if reader.skipped.any() or name in self._codes[SKIP] or marker_of.get(name) in wanted:
                skipped[name] = marker_of[name]
                marks[marker_of[name]] = reader.skipped
        layout = self.source.details.get("layout")
        advice = layout.advice if layout else ""
        if errors and (doubts is None or advice):
            raise together(errors, advice)
        if doubts is not None:
            doubts |= errors
        frame = pd.DataFrame(typed | marks, index=pd.RangeIndex(len(self)))
        if skipped:
            frame.attrs["skipped"] = skipped
        return frame

    def _identifiers(self, name: str) -> Any:
        if name in self._codes[SKIP]:
            raise InputError(
                f"{SKIP} cannot act on {name!r}, which names the rows. To leave rows out, give "
                "--exclude."
            )
        # A code for every column, such as --na 99, must not erase the identifier 99.
        codes = tuple(code for code in self._codes_for(name) if code.specific or code.flag == KEEP)
        options = ColumnOptions(codes, categorical=True, numeric=name in self._numeric)
        column = self._by_name[name]
        source = self.source
        return ColumnReader(column, options, self.style, source.guesses, source).identifiers()

    def reader(self, column: Column, guesses: Remarks) -> ColumnReader:
        """The object that types a column as the user's options ask."""
        name = column.name
        codes = self._codes_for(name)
        options = ColumnOptions(codes, name in self._categorical, name in self._numeric)
        return ColumnReader(column, options, self.style, guesses, self.source)

    def _codes_for(self, name: str) -> tuple[Code, ...]:
        return tuple(
            Code(flag, word, scope is not None)
            for flag, words in self._codes.items()
            for scope in (None, name)
            for word in sorted(words.get(scope, ()))
        )

    def refuse_replacement(self) -> None:
        """Stop if writing the table over its own file would destroy something."""
        if lost := [part for part in self.source.left_out if " blank " not in part]:
            raise InputError(
                f"Replacing the input would lose {'; '.join(lost)}. Write to another file instead."
            )

    def _by_column(self, items: Iterable[str], flag: str) -> dict[str | None, set[str]]:
        """`WORD` and `COLUMN=WORD` items by column; None stands for every column."""
        words: dict[str | None, set[str]] = {}
        for item in items:
            name, _, word = item.partition("=") if "=" in item else ("", "", item)
            try:
                column = self.resolve(name) if name else None
            except InputError as error:
                raise InputError(f"{flag} {item}: {error}") from None
            if "," in word and not self._occurs(word.strip()):
                raise InputError(f"No cell reads {word!r}. Repeat {flag} for each code.")
            words.setdefault(column, set()).add(word.strip())
        return words

    def _occurs(self, word: str) -> bool:
        """Whether some cell or value label reads exactly `word`."""
        for column in self.source.columns:
            if any(label.strip() == word for label in column.value_labels.values()):
                return True
            with suppress(InputError):  # lists and the like have no text
                if among(trimmed(column.text()), [word]).any():
                    return True
        return False


def _folded(name: object) -> str:
    return " ".join(str(name).split()).casefold()
