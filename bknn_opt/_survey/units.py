"""Rows that share a unit, such as the members of a household, as one record.

A step sees a view of the table in which each unit's first row in scope, its leader, holds the
unit's values and stands for it. `Units.to_members` undoes that view for the cells that are filled.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from bknn_opt._rules.syntax import columns_in
from bknn_opt._rules.terms import Term, Values
from bknn_opt._step import Step, balanced
from bknn_opt._survey.values import source_of
from bknn_opt._table.columns import Columns, Variable
from bknn_opt._table.grouping import first_rows
from bknn_opt._table.ledger import Entry, filled
from bknn_opt._wording import listed


@dataclass(frozen=True)
class Units:
    view: Columns  # only the leaders are in scope
    leader: np.ndarray  # (N,) or -1 out of scope
    empty: dict[Hashable, np.ndarray]  # for each target, the members' cells to fill
    holder: dict[Hashable, np.ndarray]  # (N,) the member that has the unit's value, or -1
    notes: tuple[str, ...]  # what to warn of

    counts_once: ClassVar[bool] = True  # in balance and estimates, and not once for each member

    def weights(self, name: Hashable | None) -> np.ndarray:
        """(N,) at each leader, that of its unit."""
        return self.view.weights(name)

    def of_members(self, view: Columns, name: Hashable, role: str) -> Variable:
        """An auxiliary, with its unit's value at each leader. The step's `view` has that."""
        return view.variable(name, role)

    def shift(self, rows: np.ndarray) -> np.ndarray:
        """By how much the value of each of these members exceeds its leader's."""
        return np.zeros(len(rows))

    def for_members(self, terms: Sequence[Term], values: Values) -> tuple[Term, ...]:
        """What a donor should meet for the other members. These agree with their leader."""
        return ()

    def at_leaders(self, flags: np.ndarray) -> np.ndarray:
        """At each leader, whether some member has the flag: (N, targets)."""
        found = np.zeros_like(flags)
        rows, targets = flags.nonzero()
        found[self.leader[rows], targets] = True
        return found

    def at_members(self, flags: np.ndarray) -> np.ndarray:
        """Each member's copy of its leader's flags, (N, targets)."""
        return flags[self.leader] & (self.leader >= 0)[:, None]

    def shared(self) -> list[Entry]:
        """The cells that another member fills."""
        entries = []
        for name, holder in self.holder.items():
            rows = np.flatnonzero(self.empty[name] & (holder >= 0))
            entries.append(Entry(name, rows, holder[rows], how="shared"))
        return entries

    def to_members(self, entry: Entry) -> list[Entry]:
        """An entry about leaders, for every member."""
        place = np.full(len(self.leader), -1)
        place[entry.rows] = np.arange(len(entry.rows))
        rows = np.flatnonzero(self.empty[entry.column] & (place[self.leader] >= 0))
        of_leader = place[self.leader[rows]]
        donors = entry.donors[of_leader]
        holders = self.holder[entry.column][donors]
        donors = np.where(holders < 0, donors, holders)  # no member holds a deduced part
        values = None if entry.values is None else entry.values[of_leader]
        return [replace(entry, rows=rows, donors=donors, values=values)]


def units_of(table: Columns, step: Step, empty: np.ndarray, new_rows: int = 0) -> Units:
    """`empty` (N, targets) are the cells to fill.

    The first `new_rows` rows come from another table, and share no unit with the rest.
    """
    labels = pd.factorize(table.get(step.unit, "unit"))[0]
    table.refuse(step.unit, labels < 0, "is missing", "Every row needs a unit. Fill these in.")
    labels[:new_rows] += (labels.max() + 1) * (labels[:new_rows] >= 0)
    codes = np.where(table.scope, labels, -1)
    leader = first_rows(codes, np.flatnonzero(table.scope))

    ruled = [name for rule in step.rules for name in columns_in(rule, table.data.columns, "rule")]
    sizes = [name for name in (step.weights, source_of(step)) if name is not None]
    must_agree = dict.fromkeys([*step.target, *sizes, *step.classes, *ruled])
    holders = {}
    disagreements = []
    varied = []
    for name in dict.fromkeys([*must_agree, *step.auxiliaries, *balanced(step)]):
        values = pd.factorize(table.get(name, "a column"))[0]
        has = ~table.missing(name) & table.scope
        holders[name] = first_rows(codes, np.flatnonzero(has))
        differs = has & (values != values[holders[name]])
        if differs.any() and name in must_agree:
            advice = (
                f"The rows that share {step.unit!r} must agree. Correct them, or keep one value."
            )
            rows = has & np.isin(codes, codes[differs])
            disagreements.append((name, rows, "differs within a unit,", advice))
        elif differs.any():
            varied.append(name)
    table.refuse_each(disagreements)

    view = table.over(_with_unit_values(table, codes, holders, varied))
    cells = dict(zip(step.target, empty.T, strict=True))
    notes = []
    if varied:
        notes.append(
            f"Members of one {step.unit} differ in {listed(varied)}. A unit is matched on their "
            "mean, or for a category on its first member's. Give unit-level columns to choose "
            "otherwise."
        )
    outside = np.zeros(len(codes), np.bool_)
    for name in step.target:
        need_a_donor = labels[cells[name] & (holders[name] < 0)]
        outside |= ~table.missing(name) & np.isin(labels, need_a_donor)
    if outside.any():
        notes.append(
            f"A unit gets a donor although a member has a value, in {table.rows(outside)}, "
            "which where or exclude leaves out. Take whole units for their members to agree."
        )
    leads = leader == np.arange(len(leader))
    of_targets = {name: holders[name] for name in step.target}
    return Units(view.within(leads), leader, cells, of_targets, tuple(notes))


def _with_unit_values(
    table: Columns, codes: np.ndarray, holders: dict[Hashable, np.ndarray], varied: list[Hashable]
) -> pd.DataFrame:
    """Each row gets its unit's first value, or the members' mean of a number that `varied`."""
    entries = []
    for name, holder in holders.items():
        rows = np.flatnonzero(table.scope & (holder >= 0))
        entries.append(Entry(name, rows, holder[rows]))
    data = filled(table.data, entries)
    for name in varied:
        if (numbers := table.finite(name, "auxiliaries")) is not None:
            data[name] = pd.Series(numbers).groupby(codes).transform("mean").to_numpy()
    return data
