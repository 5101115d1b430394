"""Filled cells, and the table with them in place."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt.errors import InputError


@dataclass(frozen=True)
class Entry:
    """A line of the ledger: cells of one column, and the rows that their values came from."""

    column: Hashable
    rows: np.ndarray  # places in the table
    donors: np.ndarray  # for a deduced cell, any row that has a value, whose format it takes
    values: np.ndarray | None = None  # if they are computed, and not the donors' own
    how: str = "copied"  # or "shared" within a unit, "scaled", "prorated" or "deduced"


def filled(data: pd.DataFrame, ledger: Iterable[Entry]) -> pd.DataFrame:
    """A copy of the table with the ledger's cells filled, in order, and every dtype kept."""
    data = data.copy(deep=False)
    for entry in ledger:
        place = [name == entry.column for name in data.columns].index(True)
        column = data.iloc[:, place]
        source = np.arange(len(data))
        source[entry.rows] = entry.donors
        cells = column.array.take(source)
        if entry.values is not None and len(entry.rows):
            cells[entry.rows] = _like(column, entry.values, column.iloc[entry.donors[0]])
        data.isetitem(place, pd.Series(cells, data.index, column.dtype))
    return data


def _like(column: pd.Series, values: np.ndarray, example: Any) -> Any:
    if isinstance(example, Decimal):
        return pd.array([Decimal(f"{each:.15g}") + 0 * example for each in values], column.dtype)
    if column.dtype.kind in "iu":
        limits = np.iinfo(getattr(column.dtype, "numpy_dtype", column.dtype))
        if values.max() > limits.max or values.min() < limits.min:
            raise InputError(
                f"{column.name!r} is stored as {column.dtype}, which cannot hold the computed "
                f"value {values[np.abs(values).argmax()]:.0f}. Convert it to a wider type."
            )
    elif isinstance(example, int) and (values % 1 == 0).all():
        return pd.array([int(each) for each in values], column.dtype)
    return pd.array(values, column.dtype)
