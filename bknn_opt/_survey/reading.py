"""The table as the matching sees it: a row for each unit, and deduced parts filled in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._step import Step
from bknn_opt._survey.amounts import Amounts, Scaled, parts, scaled
from bknn_opt._survey.units import Units, as_units
from bknn_opt._table.columns import Columns, Variable
from bknn_opt._table.ledger import Entry, filled


class Reading(NamedTuple):
    work: Columns
    asked: np.ndarray
    lacks: np.ndarray
    units: Units | None
    amounts: Amounts | None
    settled: list[Entry]  # cells that need no donor
    notes: list[str]


def read(columns: Columns, step: Step, asked: np.ndarray, empty: np.ndarray) -> Reading:
    """With units, `columns` is narrowed to their leaders."""
    work, lacks, units, settled, notes = columns, empty, None, list[Entry](), list[str]()
    if step.unit is not None:
        units, data, notes = as_units(columns, step, empty)
        columns.scope, asked, settled = units.leads, units.any(asked), units.shared()
        lacks = asked & np.column_stack([units.holder[name] < 0 for name in step.target])
        work = _holding(columns, data)
    amounts: Amounts | None = None if step.scale_by is None else scaled(work, step, lacks)
    if step.parts_of is not None:
        amounts, deduced = parts(work, step, asked, lacks)
        work, lacks = _holding(columns, filled(work.data, deduced)), amounts.lacks
        settled += map(units.spread, deduced) if units else deduced
    notes += amounts.notes if amounts else []
    return Reading(work, asked, lacks, units, amounts, [e for e in settled if len(e.rows)], notes)


def to_predict(reading: Reading, step: Step) -> Columns:
    """Computed values are predicted as the ratios that donors give."""
    if (amounts := reading.amounts) is None:
        return reading.work
    data = reading.work.data.copy(deep=False)
    for t, name in enumerate(step.target):
        y = Variable(name, np.where(reading.lacks[:, t], np.nan, amounts.y[:, t]))
        data[name] = (
            amounts.ratio(y).values if isinstance(amounts, Scaled) else y.values / amounts.basis
        )
    return _holding(reading.work, data)


def _holding(columns: Columns, data: pd.DataFrame) -> Columns:
    other = columns.over(data)
    other.scope, other.withheld = columns.scope, columns.withheld
    return other
