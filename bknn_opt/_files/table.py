"""A file's table: stored cells, typed only when they are asked for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._files.column import Column, among, trimmed
from bknn_opt._files.numerals import NumberStyle
from bknn_opt._files.options import ReadOptions, as_words
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.values import ColumnReader, Wishes
from bknn_opt._wording import closest, listed
from bknn_opt.errors import InputError


@dataclass
class Source:
    """What a reader found in a file."""

    format: str
    columns: list[Column]
    row_numbers: np.ndarray
    # What messages call a row: "line", "row" or "case".
    unit: str = "row"
    guesses: Remarks = field(default_factory=Remarks)
    # Parts of the file that no output will hold.
    left_out: list[str] = field(default_factory=list)
    # What only a writer of the same format needs.
    details: dict[str, Any] = field(default_factory=dict)


class Table:
    """The table in a file. `open_table` makes one."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source = source
        self._by_name = {column.name: column for column in source.columns}
        counts = Counter(column.name for column in source.columns)
        if repeated := [repr(name) for name, count in counts.items() if count > 1]:
            raise InputError(
                f"Column names must differ, but the header repeats {listed(repeated)}. Rename "
                "them, or give --skip-rows if that row is not the header."
            )
        self._na = self._by_column(options.na, "--na")
        self._keep = self._by_column(options.keep, "--keep")
        self._categorical = {self.resolve(name) for name in options.categorical}
        self._numeric = {self.resolve(name) for name in options.numeric}
        amounts = [column for column in source.columns if column.name not in self._categorical]
        self.style = NumberStyle(amounts, options, source.details.get("sep"))
        if both := sorted(self._categorical & self._numeric):
            raise InputError(f"{listed(both)} cannot be both --categorical and --numeric.")

    def __len__(self) -> int:
        return len(self.source.row_numbers)

    @property
    def columns(self) -> list[str]:
        """The names, without padding."""
        return list(self._by_name)

    @property
    def row_numbers(self) -> np.ndarray:
        """The line, sheet row or case number of each data row, counted from 1."""
        return self.source.row_numbers

    @property
    def guesses(self) -> list[str]:
        """What was guessed about the file and the columns typed so far, with the flags."""
        return self.source.guesses.phrases()

    def resolve(self, name: str) -> str:
        """The column that `name` means, forgiving case and padding."""
        if name in self._by_name:
            return name
        found = [known for known in self._by_name if _folded(known) == _folded(name)]
        if len(found) == 1:
            return found[0]
        if found:
            choices = " or ".join(map(repr, found))
            raise InputError(f"Column {name!r} could be {choices}. Spell it exactly.")
        raise InputError(f"There is no column {name!r}. {closest(name, self._by_name)}")

    def frame(self, columns: Iterable[str], *, labels: Iterable[str] = ()) -> pd.DataFrame:
        """The columns as typed values, under their resolved names.

        Columns in `labels` are identifiers and come as text. Each is included even if `columns`
        leaves it out.
        """
        identifiers = [self.resolve(name) for name in as_words(labels)]
        names = dict.fromkeys([*(self.resolve(name) for name in as_words(columns)), *identifiers])
        typed = {}
        for name in names:
            reader = self.reader(self._by_name[name], self.source.guesses)
            typed[name] = reader.identifiers() if name in identifiers else reader.values()
        return pd.DataFrame(typed, index=pd.RangeIndex(len(self)))

    def reader(self, column: Column, guesses: Remarks) -> ColumnReader:
        """The object that types a column as the user's options ask."""
        name = column.name
        wishes = Wishes(
            na=self._na.get(name, set()),
            na_anywhere=self._na.get(None, set()),
            keep=self._keep.get(name, set()) | self._keep.get(None, set()),
            categorical=name in self._categorical,
            numeric=name in self._numeric,
        )
        return ColumnReader(column, wishes, self.style, guesses, self.row_numbers, self.source.unit)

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
            cells = (trimmed(each.text()) for each in self.source.columns)
            if "," in word and not any(among(text, [word.strip()]).any() for text in cells):
                labels = (each.value_labels.values() for each in self.source.columns)
                if not any(word.strip() in each for each in labels):
                    raise InputError(f"No cell reads {word!r}. Repeat {flag} for each code.")
            words.setdefault(column, set()).add(word.strip())
        return words


def _folded(name: object) -> str:
    return " ".join(str(name).split()).casefold()
