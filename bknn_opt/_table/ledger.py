"""Filled cells, and the table with them in place."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bknn_opt._table.storing import with_values


@dataclass(frozen=True)
class Entry:
    """A line of the ledger: cells of one column, and the rows that their values came from."""

    column: Hashable
    rows: np.ndarray  # places in the table
    donors: np.ndarray  # for a deduced cell, any row that has a value, whose format it takes
    values: np.ndarray | None = None  # if they are computed, and not the donors' own
    how: str = "copied"  # or "shared" within a unit, "scaled", "prorated" or "deduced"


def filled(data: pd.DataFrame, ledger: Iterable[Entry]) -> pd.DataFrame:
    """A copy of the table with the ledger's cells filled, in order, each in its column's type."""
    data = data.copy(deep=False)
    for entry in ledger:
        place = [name == entry.column for name in data.columns].index(True)
        column = data.iloc[:, place]
        source = np.arange(len(data))
        source[entry.rows] = entry.donors
        column = pd.Series(column.array.take(source), data.index, column.dtype, column.name)
        if entry.values is not None and len(entry.rows):
            column = with_values(column, entry.rows, entry.values)
        data.isetitem(place, column)
    return data
