"""Rows that share a unit, such as the members of a household, as one record."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bknn_opt._rules.syntax import columns_in
from bknn_opt._step import Step, balanced
from bknn_opt._table.columns import Columns
from bknn_opt._table.ledger import Entry, filled
from bknn_opt._wording import listed


@dataclass(frozen=True)
class Units:
    """A unit's first row in scope, its leader, stands for it in matching and in estimates."""

    leader: np.ndarray  # (N,) or -1 out of scope
    empty: dict[Hashable, np.ndarray]  # for each target, the members' cells to fill
    holder: dict[Hashable, np.ndarray]  # (N,) the member that has the unit's value, or -1

    @property
    def leads(self) -> np.ndarray:
        return self.leader == np.arange(len(self.leader))

    def any(self, flags: np.ndarray) -> np.ndarray:
        """At each leader, whether some member has the flag: (N, targets)."""
        found, (rows, targets) = np.zeros_like(flags), flags.nonzero()
        found[self.leader[rows], targets] = True
        return found

    def shared(self) -> list[Entry]:
        """The cells that another member fills."""
        found = (
            (name, np.flatnonzero(self.empty[name] & (has >= 0)))
            for name, has in self.holder.items()
        )
        return [Entry(name, rows, self.holder[name][rows], how="shared") for name, rows in found]

    def spread(self, entry: Entry) -> Entry:
        """An entry about leaders, for every member."""
        place = np.full(len(self.leader), -1)
        place[entry.rows] = np.arange(len(entry.rows))
        rows = np.flatnonzero(self.empty[entry.column] & (place[self.leader] >= 0))
        own = place[self.leader[rows]]
        donors, holder = entry.donors[own], self.holder[entry.column]
        donors = np.where(holder[donors] < 0, donors, holder[donors])  # none holds a deduced part
        values = None if entry.values is None else entry.values[own]
        return replace(entry, rows=rows, donors=donors, values=values)


def as_units(
    columns: Columns, step: Step, empty: np.ndarray
) -> tuple[Units, pd.DataFrame, list[str]]:
    """The units; the table with each unit's values in its leader's row; and what to warn of."""
    codes = np.where(columns.scope, pd.factorize(columns.get(step.unit, "unit"))[0], -1)
    columns.refuse(step.unit, codes < 0, "is missing", "Every row needs a unit. Fill these in.")
    leader = _first(codes, columns.scope)
    ruled = [name for rule in step.rules for name in columns_in(rule, columns.data.columns, "rule")]
    given = [name for name in (step.weights, step.scale_by, step.parts_of) if name is not None]
    strict = dict.fromkeys([*step.target, *given, *step.classes, *ruled])
    copies, means, varied, rows = {}, {}, [], np.flatnonzero(columns.scope)
    disagreements = []
    for name in dict.fromkeys([*strict, *step.auxiliaries, *balanced(step)]):
        series = columns.get(name, "a column")
        has, values = ~columns.missing(name) & columns.scope, pd.factorize(series)[0]
        copies[name] = holder = _first(codes, has)
        if not (differs := has & (values != values[holder])).any():
            continue
        if name in strict:
            advice = (
                f"The rows that share {step.unit!r} must agree. Correct them, or keep one value."
            )
            at_odds = has & np.isin(codes, codes[differs])
            disagreements.append((name, at_odds, "differs within a unit,", advice))
            continue
        varied.append(name)
        if (numbers := columns.finite(name, "auxiliaries")) is not None:
            means[name] = pd.Series(numbers).groupby(codes).transform("mean").to_numpy()
    columns.refuse_each(disagreements)
    known = ((name, holder, rows[holder[rows] >= 0]) for name, holder in copies.items())
    data = filled(columns.data, [Entry(name, some, holder[some]) for name, holder, some in known])
    for name, mean in means.items():
        data[name] = mean
    note = (
        f"Members of one {step.unit} differ in {listed(varied)}. A unit is matched on their mean, "
        "or for a category on its first member's. Give unit-level columns to choose otherwise."
    )
    gaps, holders = (
        dict(zip(step.target, empty.T, strict=True)),
        {n: copies[n] for n in step.target},
    )
    notes = [note] * bool(varied)
    if (outside := _left_behind(columns, step, gaps, holders)).any():
        notes.append(
            f"A unit gets a donor although a member has a value, in {columns.rows(outside)}, "
            "which where or exclude leaves out. Take whole units for their members to agree."
        )
    return Units(leader, gaps, holders), data, notes


def _left_behind(
    columns: Columns,
    step: Step,
    empty: dict[Hashable, np.ndarray],
    holder: dict[Hashable, np.ndarray],
) -> np.ndarray:
    """The rows out of scope that hold a value which the rest of their unit lacks."""
    codes, found = (
        pd.factorize(columns.get(step.unit, "unit"))[0],
        np.zeros(len(columns.data), np.bool_),
    )
    for name in step.target:
        found |= ~columns.missing(name) & np.isin(codes, codes[empty[name] & (holder[name] < 0)])
    return found


def _first(codes: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For each row, the first chosen row of its unit, or -1."""
    first, rows = np.full(codes.max() + 2, -1), np.flatnonzero(chosen)
    units, places = np.unique(codes[rows], return_index=True)
    first[units] = rows[places]
    return first[codes]
