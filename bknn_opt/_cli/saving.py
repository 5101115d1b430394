"""Write the completed file and the tables that go with it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._files import Table, write_frame, write_table
from bknn_opt._table.ledger import Entry
from bknn_opt._wording import free_name


class _Filling:
    """What a column's entries come to, when a donor's own cell may have been filled earlier."""

    def __init__(self, n: int) -> None:
        self.imputed = np.zeros(n, np.bool_)
        self.source = np.arange(n)  # the row of the input whose stored cell each row takes
        self._values = np.full(n, np.nan)  # the number that then replaces it, if any

    def add(self, entry: Entry) -> None:
        self.imputed[entry.rows] = True
        self.source[entry.rows] = self.source[entry.donors]
        copied = self._values[entry.donors]
        self._values[entry.rows] = copied if entry.values is None else entry.values

    def computed(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose values no stored cell holds, and those values."""
        rows = np.flatnonzero(~np.isnan(self._values))
        return rows, self._values[rows]


class Saver:
    """Writes to the temporary file of each flag, and gathers the writers' notes."""

    def __init__(self, table: Table, paths: dict[str, Path], escape_formulas: bool) -> None:
        self._table = table
        self.paths = paths
        self._escape = escape_formulas
        self.notes: list[str] = []

    def completed(self, ledger: Sequence[Entry], more: dict[str, pd.Series]) -> None:
        """The input with its cells filled, a 0/1 column for each target, and `more` columns."""
        table = self._table
        rows = np.arange(len(self._table))
        order = [entry.column for entry in ledger if entry.how not in ("shared", "deduced")]
        order += [entry.column for entry in ledger]
        columns = {str(name): _Filling(len(rows)) for name in dict.fromkeys(order)}
        for entry in ledger:
            columns[str(entry.column)].add(entry)
        marks = {f"{name}_imputed": each.imputed.astype(int) for name, each in columns.items()}
        added: dict[str, Any] = {}
        for name, values in (marks | more).items():
            free = free_name(name, [*table.columns, *added])
            added[free] = values
            if free != name:
                self.notes.append(f"the input has a column {name}, so the new one is {free}")
        copies = {name: (rows, each.source) for name, each in columns.items()}
        path = self.paths["--output"]
        frame = pd.DataFrame(added, index=rows)
        computed = [(name, *each.computed()) for name, each in columns.items()]
        self.notes += write_table(
            table, path, copies, frame, computed, escape_formulas=self._escape
        )

    def frame(self, flag: str, frame: pd.DataFrame, *, numbered: bool = False) -> None:
        if numbered:
            frame = frame.reset_index(names=free_name("row", frame.columns))
        notes = write_frame(frame, self.paths[flag], escape_formulas=self._escape)
        self.notes += [f"{flag}: {note}" for note in notes]
