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
        sources: dict[str, np.ndarray] = {}
        order = [entry.column for entry in ledger if entry.how not in ("shared", "deduced")]
        order += [entry.column for entry in ledger]
        for entry in sorted(ledger, key=lambda each: order.index(each.column)):
            sources.setdefault(str(entry.column), rows.copy())[entry.rows] = entry.donors
        marks = {
            f"{name}_imputed": (source != rows).astype(int) for name, source in sources.items()
        }
        added: dict[str, Any] = {}
        for name, values in (marks | more).items():
            free = free_name(name, [*table.columns, *added])
            added[free] = values
            if free != name:
                self.notes.append(f"the input has a column {name}, so the new one is {free}")
        # A donor whose own part was deduced has no cell to copy, so go on to one that has.
        copies = {name: (rows, source[source]) for name, source in sources.items()}
        path = self.paths["--output"]
        frame = pd.DataFrame(added, index=rows)
        computed = [(str(e.column), e.rows, e.values) for e in ledger if e.values is not None]
        self.notes += write_table(
            table, path, copies, frame, computed, escape_formulas=self._escape
        )

    def frame(self, flag: str, frame: pd.DataFrame, *, numbered: bool = False) -> None:
        if numbered:
            frame = frame.reset_index(names=free_name("row", frame.columns))
        notes = write_frame(frame, self.paths[flag], escape_formulas=self._escape)
        self.notes += [f"{flag}: {note}" for note in notes]
