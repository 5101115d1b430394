"""What the later waves of a group leave open for a missing one.

A rule binds two waves side by side. But someone who is alive in wave 5 was alive in waves 2 to 4
as well, even if all three are missing. So the possible values are carried backwards through each
run of missing waves: an amount's as limits, and a category's level by level.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bknn_opt._chain.rounds import ends_by_itself
from bknn_opt._relations.forms import Linear
from bknn_opt._relations.relation import Bound, Relation
from bknn_opt._relations.system import Limits, System, key_of
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.terms import Key, Term, Values, of_rows
from bknn_opt._step import Step
from bknn_opt._survey.follow_ups import FilterEdit
from bknn_opt._survey.related import Ahead, StepRules
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import OtherWave

_MOST_LEVELS = 60
_CELLS_AT_ONCE = 2_000_000  # rows times pairs of levels
_LOW: Key = (None, "lowest in the next wave")
_HIGH: Key = (None, "highest in the next wave")


def later_waves(table: Columns, step: Step, run: StepRules) -> Ahead | None:
    """For a step that ties the waves of its target together. None if it has several targets."""
    if len(step.target) > 1:
        return None
    (name,) = step.target
    waiting = table.missing(name) & ~table.skipped(name) & rows_in_scope(table, step)
    following = table.other_wave(later=True)
    # From the last wave of each run to its first.
    layers = []
    rows = np.flatnonzero(waiting & ~np.append(waiting, False)[following])
    while len(rows):
        layers.append(rows)
        rows = table.other_wave(later=False)[rows]
        rows = rows[np.append(waiting, False)[rows]]
    system = System.of(table, (*step.rules, *run.declared), run.guessed, run.coverage)
    limits = _limits(system.hiding(run.pending), name, layers, following)
    return Ahead(limits, *_Levels(table, step, run).terms(layers, following))


def _limits(
    system: System, name: Hashable, layers: Sequence[np.ndarray], following: np.ndarray
) -> Limits | None:
    later = key_of(OtherWave(name, later=True))
    if not any(later in each.keys for each in system.relations):
        return None
    system = _with_next_ranges(system)
    between = [_at_most(_LOW, later), _at_most(later, _HIGH)]
    # The last place serves the rows that have no next wave.
    low = np.full(len(following) + 1, -np.inf)
    high = -low
    for rows in layers:
        own = system.at(rows)
        ends = {_LOW: low[following[rows]], _HIGH: high[following[rows]]}
        own = replace(
            own.having({key: np.where(np.isinf(end), np.nan, end) for key, end in ends.items()}),
            relations=(*between, *own.relations),
            binds=np.vstack([np.isfinite(ends[_LOW]), np.isfinite(ends[_HIGH]), own.binds]),
        )
        low[rows], high[rows] = own.consistent().limits(key_of(name))
    return Limits(low[:-1], high[:-1])


def _with_next_ranges(system: System) -> System:
    """A column's range holds in the next wave too, where a rule may leave it unknown."""
    places = list(range(len(system.relations)))
    relations = list(system.relations)
    for r, each in enumerate(system.relations):
        if each.bound and len(each.keys) == 1 and each.unless is None:
            (((name, _), slope),) = each.bound.form.slopes.items()
            if (later := key_of(OtherWave(name, later=True))) in system.values:
                form = each.bound.form._replace(slopes={later: slope})
                places.append(r)
                relations.append(replace(each, bound=each.bound._replace(form=form)))
    return replace(system, relations=tuple(relations), binds=system.binds[places])


def _at_most(one: Key, other: Key) -> Relation:
    term = Term("<=", (Term("own", value=one), Term("own", value=other)))
    return Relation(term, bound=Bound(Linear({one: 1.0, other: -1.0}, 0.0), False, 0.0))


def _looked_up(
    possible: np.ndarray, place: np.ndarray, codes: np.ndarray, own: np.ndarray, donor: np.ndarray
) -> np.ndarray:
    return possible[place[own], codes[donor]] * 1.0


def _of_recipient(flags: np.ndarray, own: np.ndarray, _: np.ndarray) -> np.ndarray:
    return flags[own] * 1.0


class _Levels:
    """The step's rules, tried on each pair of levels for a wave and the next."""

    def __init__(self, table: Columns, step: Step, run: StepRules) -> None:
        (self._name,) = step.target
        self._missing = table.missing(self._name)
        rows = np.flatnonzero(~self._missing)
        self._codes = np.full(len(self._missing), -1)
        self._codes[rows] = pd.factorize(table.get(self._name, "target").iloc[rows])[0]
        self._examples = rows[np.unique(self._codes[rows], return_index=True)[1]]  # of each level
        compiler = Compiler(table)
        terms = (compiler.compile(rule, "rule") for rule in step.rules)
        parts = (part for term in terms for part in term.joined_by("and"))
        # An equality is left to the limits, since its values need not be among the observed ones.
        self._terms = [
            each
            for each in parts
            if self._name in each.columns
            and not each.uses("donor")
            and each.columns.isdisjoint(run.pending)
            and each.operations.isdisjoint("+-*/")
        ]
        # Whether the next wave is asked at all may depend on this one's value.
        self._asks_next = None
        if step.where and ends_by_itself(table, step):
            self._asks_next = compiler.in_next_wave(step.where)
        self._values = compiler.values

    def terms(
        self, layers: Sequence[np.ndarray], following: np.ndarray
    ) -> tuple[Term | None, tuple[FilterEdit, ...]]:
        """`Ahead.term` and `Ahead.edits`."""
        levels = len(self._examples)
        if not layers or not 0 < levels <= _MOST_LEVELS:
            return None, ()
        cells = np.concatenate(layers)
        # The last place serves all other rows.
        place = np.full(len(following) + 1, len(cells))
        place[cells] = np.arange(len(cells))
        possible = np.ones((len(cells) + 1, levels), np.bool_)
        needed = np.append(~self._missing, False)  # this wave or a later one has an answer
        for layer in layers:
            for rows in np.array_split(layer, 1 + len(layer) * levels**2 // _CELLS_AT_ONCE):
                after = following[rows]
                is_open = place[after] < len(cells)
                found = self._possible(rows, is_open, possible[place[after]], needed[after])
                needed[rows] = needed[after] | ~found.all(axis=1)
                # Where nothing is possible, the row will be listed as breaking a rule.
                possible[place[rows]] = found | ~found.any(axis=1, keepdims=True)

        allows = of_rows(partial(_looked_up, possible, place, self._codes))
        if self._asks_next is None:
            return allows, ()
        asks_next = self._asks_next.completed({self._name: None})
        nothing_follows = of_rows(partial(_of_recipient, ~needed[following]))
        proved = of_rows(partial(asks_next.evaluate, self._values))
        return allows, (FilterEdit(nothing_follows, proved, []),)

    def _possible(
        self, rows: np.ndarray, is_open: np.ndarray, next_levels: np.ndarray, needed: np.ndarray
    ) -> np.ndarray:
        """(rows, levels). `is_open` says that the next wave is missing too."""
        values = self._in_pairs(rows, is_open)
        levels = len(self._examples)
        holds = np.broadcast_to(next_levels[:, None, :], (len(rows), levels, levels))
        for term in self._terms:
            holds = holds & (term.evaluate(values, ...) != 0)
        if self._asks_next is not None:
            holds = holds & ((self._asks_next.evaluate(values, ...) != 0) | ~needed[:, None, None])
        return np.logical_or.reduce(holds, axis=2)

    def _in_pairs(self, rows: np.ndarray, is_open: np.ndarray) -> Values:
        """The columns on three axes: the rows, this wave's level, and the next wave's."""
        values = {key: column[rows, None, None] for key, column in self._values.items()}
        for key in self._values:
            name, coding = key
            if name == self._name:
                values[key] = self._values[key][None, self._examples, None]
            elif name == OtherWave(self._name, later=True):
                levels = self._values[self._name, coding][None, None, self._examples]
                values[key] = np.where(is_open[:, None, None], levels, values[key])
        return values
