"""The units of a column that is fixed within groups, such as a school's type or a person's age.

Only the target belongs to the unit. Its members may differ in everything else, and each of them
still counts with its own weight.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bknn_opt._rules.terms import Admits, Term, Values, of_rows
from bknn_opt._step import Step
from bknn_opt._survey.units import Units
from bknn_opt._survey.values import source_of
from bknn_opt._table.columns import MISSING, Columns, Variable, as_numbers, group_rows
from bknn_opt._table.grouping import Fixed, first_rows
from bknn_opt._table.ledger import Entry, filled
from bknn_opt._table.precision import Precision


def fixed_target(table: Columns, step: Step) -> Fixed | None:
    """How the step's one target is fixed, if its donors' values are to be copied to whole units."""
    if len(step.target) > 1 or step.unit is not None or source_of(step) is not None:
        return None
    return table.groups.fixed_for(step.target[0])


@dataclass(frozen=True)
class FixedUnits(Units):
    numbers: np.ndarray | None  # (N,) of a target that moves by a step, as the table had them
    moved: np.ndarray  # (N,) how far the step has moved it since the first wave

    counts_once = False

    def weights(self, name: Hashable | None) -> np.ndarray:
        members = np.flatnonzero(self.leader >= 0)
        d = self.view.within(self.leader >= 0).weights(name)
        return np.where(self.view.scope, np.bincount(self.leader[members], d[members], len(d)), d)

    def of_members(self, view: Columns, name: Hashable, role: str) -> Variable:
        """The members' mean, or of a category the first member's level."""
        variable = view.within(self.leader >= 0).variable(name, role)
        by_unit = pd.Series(variable.values).groupby(self.leader)
        values = by_unit.transform("first" if variable.levels else "mean")
        return replace(variable, values=values.to_numpy())

    def shift(self, rows: np.ndarray) -> np.ndarray:
        return self.moved[rows] - self.moved[self.leader[rows]]

    def shared(self) -> list[Entry]:
        (entry,) = super().shared()
        if self.numbers is None:
            return [entry]
        values = self.numbers[entry.donors] + self.moved[entry.rows] - self.moved[entry.donors]
        return [replace(entry, values=self._rounded(values), how="deduced")]

    def to_members(self, entry: Entry) -> list[Entry]:
        """A value that moves is copied only in the wave where it equals the donor's."""
        if self.numbers is None:
            return super().to_members(entry)
        (members,) = super().to_members(replace(entry, values=self._given(entry)))
        assert members.values is not None
        values = self._rounded(members.values + self.shift(members.rows))
        same = (values == self.numbers[members.donors]) & (entry.how == "copied")
        rows, donors = members.rows, members.donors
        return [
            Entry(entry.column, rows[same], donors[same]),
            Entry(entry.column, rows[~same], donors[~same], values[~same], "deduced"),
        ]

    def for_members(self, terms: Sequence[Term], values: Values) -> tuple[Term, ...]:
        """That a donor's value meets the terms in each member's row, not only in the leader's."""
        if not terms:
            return ()
        (target,) = self.holder
        computed = None if self.numbers is None else partial(self._moved_to, self._in_view)
        admits = Admits(tuple(term.completed({target: computed}) for term in terms), values)
        rows = np.flatnonzero(self.empty[target])
        rows = rows[np.argsort(self.leader[rows], kind="stable")]
        return (of_rows(partial(_all_admit, admits, rows, self.leader[rows])),)

    def _moved_to(self, numbers: np.ndarray, rows: np.ndarray, donors: np.ndarray) -> np.ndarray:
        return numbers[donors] + self.shift(rows)

    @property
    def _in_view(self) -> np.ndarray:
        (target,) = self.holder
        numbers = as_numbers(self.view.get(target, "target"))
        assert numbers is not None
        return numbers

    def _given(self, entry: Entry) -> np.ndarray:
        return self._in_view[entry.donors] if entry.values is None else entry.values

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        assert self.numbers is not None
        return Precision.of(self.numbers).rounded(values)


def _all_admit(
    admits: Admits, rows: np.ndarray, their_leaders: np.ndarray, own: np.ndarray, donors: np.ndarray
) -> np.ndarray:
    """1 where every one of the `rows` whose leader is `own` admits the donor."""
    own, donors = np.broadcast_arrays(own, donors)
    starts = their_leaders.searchsorted(own, "left")
    sizes = their_leaders.searchsorted(own, "right") - starts
    good = np.ones(own.shape, np.bool_)
    for place in range(sizes.max(initial=0)):
        pairs = good & (sizes > place)
        good[pairs] = admits(rows[starts[pairs] + place], donors[pairs])
    return good * 1.0


def fixed_units(table: Columns, step: Step, fixed: Fixed, empty: np.ndarray) -> FixedUnits:
    """`empty` (N,) are the cells to fill. A member that is out of scope still has the value."""
    grouping = table.grouping
    assert grouping is not None
    name = fixed.column
    codes = grouping.units(fixed.within)
    in_order = grouping.order[table.scope[grouping.order]]
    leader = np.where(table.scope, first_rows(codes, in_order), -1)
    numbers = None
    moved = np.zeros(len(codes))
    if fixed.step:
        assert grouping.time is not None
        numbers = as_numbers(table.get(name, "target"))
        moved = fixed.step * (grouping.time - grouping.waves[0])
    holder = np.where(table.scope, _holders(table, fixed, codes), -1)
    units = FixedUnits(table, leader, {name: empty}, {name: holder}, (), numbers, moved)
    (shared,) = units.shared()
    notes = (*_across_classes(table, step, leader, empty & (holder < 0)), *_negative(units, shared))
    view = table.over(filled(table.data, [shared])).within(leader == np.arange(len(leader)))
    return replace(units, view=view, notes=notes)


def _negative(units: FixedUnits, shared: Entry) -> Iterator[str]:
    """Counting backwards gives an age before birth."""
    if units.numbers is None or shared.values is None or (units.numbers < 0).any():
        return
    if len(rows := shared.rows[shared.values < 0]):
        yield (
            f"Its fixed step gives a negative value in {units.view.rows(rows)}, and no observed "
            "one is negative. If it did not apply there, say so in applies."
        )


def _across_classes(
    table: Columns, step: Step, leader: np.ndarray, drawn: np.ndarray
) -> Iterator[str]:
    """A unit has one donor, so members in another class than its leader's get a stranger's."""
    if step.classes and drawn.any():
        classes = group_rows(table, step.classes, "classes", if_missing=MISSING)[0]
        if (others := drawn & (classes != classes[leader])).any():
            yield (
                f"A group gets one donor, from the class of one member, which is not that of "
                f"{table.rows(others)}. Use classes that hold whole groups to avoid that."
            )


def _holders(table: Columns, fixed: Fixed, codes: np.ndarray) -> np.ndarray:
    """(N,) the member whose value each row has or takes, or -1.

    It matters only where a unit contradicts itself. A person then takes the latest earlier wave,
    and in a school or a household the majority decides.
    """
    grouping = table.grouping
    assert grouping is not None
    has = ~table.missing(fixed.column)
    order = grouping.order
    rows = order[has[order]]
    if grouping.time is not None and fixed.within == grouping.groups.labels:
        latest = np.empty_like(order)
        latest[order] = order[np.maximum.accumulate(np.where(has[order], np.arange(len(has)), 0))]
        return np.where(has[latest] & (codes[latest] == codes), latest, first_rows(codes, rows))
    values = pd.factorize(table.get(fixed.column, "target"))[0]
    holder = first_rows(codes, rows)
    if (values[rows] != values[holder[rows]]).any():
        kinds = pd.factorize(codes[rows] * len(has) + values[rows])[0]
        holder = first_rows(codes, rows[np.argsort(-np.bincount(kinds)[kinds], kind="stable")])
    return np.where(has, np.arange(len(has)), holder)
