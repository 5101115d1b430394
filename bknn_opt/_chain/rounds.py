"""In a table with groups, a step draws in rounds, so that each value can suit those before it.

Two missing waves in a row, if drawn at once, would each suit the observed waves but not each other.
So a round takes the first cell of every run of missing waves. Without time, it takes as many
members of a group as are known already. Each round is one balanced draw, from the same respondents.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bknn_opt._chain.group_target import GroupTarget
from bknn_opt._compute.random import substream
from bknn_opt._engine.records import Run, Runs
from bknn_opt._grouping.members import Members
from bknn_opt._prediction.features import Features
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.syntax import cells_in
from bknn_opt._step import Step, conditions_of
from bknn_opt._survey.fixed_units import fixed_target
from bknn_opt._survey.groups import constraints_of, within_what_is_left
from bknn_opt._survey.matching import FromGroup
from bknn_opt._survey.predicted import add_features
from bknn_opt._survey.roles import rows_in_scope, scope_of
from bknn_opt._survey.survey import Unserved
from bknn_opt._survey.values import source_of
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import Grouping, OtherWave, first_rows
from bknn_opt._table.ledger import filled

# Cells too few to affect any figure are drawn with the round before, unless a rule orders them.
_NEGLIGIBLE = 0.005  # a share of the rows
_NEGLIGIBLE_IN_A_DRAFT = 0.06
_FEWEST = 10  # cells; a round with fewer is hard to balance
_MATTERS = 0.02  # the share of the rows from which so few cells get a round all the same
_ENOUGH_DONORS = 20_000  # for a draft or a later round
_DONORS_EACH = 2  # and in a later round, at least so many for each recipient


@dataclass(frozen=True)
class Round:
    table: Columns  # with the earlier rounds' values. The cells of other rounds are withheld.
    step: Step
    from_groups: tuple[FromGroup, ...] = ()


def follows_own_waves(table: Columns, step: Step, guesses: Sequence[str]) -> bool:
    """Whether a rule, a guess or the where of a step names the previous wave of a target."""
    if table.groups.time is None:
        return False
    texts = [*(text for text, _ in conditions_of(step)), *guesses]
    named = {name for text in texts for name in cells_in(text, table.data.columns)}
    return any(OtherWave(name) in named for name in step.target)


def ends_by_itself(table: Columns, step: Step) -> bool:
    """Whether a target's value decides if it is asked in the next wave, as a death does."""
    return any(OtherWave(name) in cells_in(step.where, table.data.columns) for name in step.target)


def draw_in_rounds(
    table: Columns,
    step: Step,
    features: Features,
    unused: Collection[Hashable],
    is_draft: bool,
    by_rule: bool,
    draw: Callable[[Round], Run],
) -> Runs:
    """In one round, unless members are alike, or `by_rule` says that waves are tied together."""
    cells = _Cells.of(table, step)
    if cells is None or not cells.waiting.any():
        return Runs((draw(Round(table, step)),))
    rng = np.random.default_rng(substream(step.rng, "rounds"))
    targets = list(_group_targets(table, step, cells, features, unused, rng))
    by_rule = by_rule and cells.stands_for is None
    if not targets and not by_rule:
        return Runs((draw(Round(table, step)),))

    rounds = _Rounds(table, step, cells, targets, is_draft, rng)
    negligible = _NEGLIGIBLE_IN_A_DRAFT if is_draft else _NEGLIGIBLE
    waiting = cells.waiting
    settled = np.logical_and.reduce(cells.known, axis=1)
    rows = (waiting | cells.responds).sum()
    while waiting.any():
        now = _next_cells(cells.grouping, waiting, settled, by_rule)
        for grouping in {each.members.grouping for _, each in targets} - {cells.grouping}:
            now = _next_cells(grouping, now, settled, False)
        left = (waiting & ~now).sum()
        if not by_rule and left < rows * (_MATTERS if left < _FEWEST else negligible):
            now = waiting
        waiting = waiting & ~now
        settled = settled | now
        rounds.run(now, waiting, draw)
    return Runs(tuple(rounds.runs))


class _Cells(NamedTuple):
    """Who takes part in the rounds. For a fixed column, one row stands for each unit."""

    grouping: Grouping  # for a fixed column, the wider groups around its units
    waiting: np.ndarray  # (N,) lacks some target
    responds: np.ndarray  # (N,)
    known: np.ndarray  # (N, targets) has a value, in the step's scope or not
    stands_for: np.ndarray | None  # (N,) the row that stands for each row's unit

    @classmethod
    def of(cls, table: Columns, step: Step) -> _Cells | None:
        """None if no group can tell anything."""
        grouping = table.grouping
        fixed = fixed_target(table, step)
        if grouping is None or step.unit is not None or (fixed and len(fixed.within) == 1):
            return None
        if ends_by_itself(table, step):  # the rounds will show which of the cells are asked
            scope = rows_in_scope(table, step)
        else:
            scope = scope_of(table, Compiler(table), step)[0]
        asked = np.column_stack([scope & ~table.skipped(name) for name in step.target])
        known = np.column_stack([~table.missing(name) for name in step.target])
        if not set(cells_in(step.where, table.data.columns)).isdisjoint(step.target):
            known &= scope[:, None]  # that where rules some values out
        stands_for = None
        if fixed:
            units = grouping.units(fixed.within)
            stands_for = first_rows(units, np.argsort(~known[:, 0], kind="stable"))
            stands = (stands_for == np.arange(len(scope)))[:, None]
            asked = stands & (np.bincount(units, asked[:, 0]) > 0)[units, None]
            known &= stands
            grouping = grouping.outer(len(fixed.within) - 1, table.groups.time in fixed.within)
        waiting = np.logical_or.reduce(asked & ~known, axis=1)
        responds = np.logical_or.reduce(asked & known, axis=1) & ~waiting
        return cls(grouping, waiting, responds, known, stands_for)


def _group_targets(
    table: Columns,
    step: Step,
    cells: _Cells,
    features: Features,
    unused: Collection[Hashable],
    rng: np.random.Generator,
) -> Iterator[tuple[int, GroupTarget]]:
    """The targets in which members are alike, by their numbers."""
    if cells.grouping.groups.labels[-1] in step.classes:  # the donors are members anyway
        return
    names = add_features(features, table.within(rows_in_scope(table, step)), step)
    names = [name for name in names if name not in (*unused, *step.target)]
    # A cap could not serve recipients that all want the few donors of one level.
    may_stay = len(step.target) == 1 and source_of(step) is None and not constraints_of(step)
    may_stay = may_stay and not ends_by_itself(table, step)
    in_waves = cells.grouping.within_waves()
    for t, name in enumerate(step.target):
        target_of = partial(
            GroupTarget.of, table, name, features=features, predictors=names, rng=rng
        )
        found = [target_of(Members(cells.grouping, cells.known[:, t]), may_stay=may_stay)]
        if in_waves:
            people = cells.grouping.levels[-1]
            found.append(target_of(Members(in_waves, cells.known[:, t]), usual_within=people))
        yield from ((t, each) for each in found if each)


@dataclass
class _Rounds:
    table: Columns  # with the values of the rounds so far
    step: Step
    cells: _Cells
    targets: list[tuple[int, GroupTarget]]
    is_draft: bool
    rng: np.random.Generator
    runs: list[Run] = field(default_factory=list)

    def run(self, now: np.ndarray, later: np.ndarray, draw: Callable[[Round], Run]) -> None:
        """Fill the rows `now`. Those that come `later` stay out of it."""
        step = self.step
        donors = self.cells.responds
        if not self.runs:
            # The first round keeps every other row, since the results are read from it.
            donors = self._enough(donors, 0) if self.is_draft else donors
            left_out = later | (self.cells.responds & ~donors)
        elif not self._asks_any(now):
            return
        else:
            step = step.but(rng=substream(step.rng, len(self.runs)) % 2**53)
            step, used_up = within_what_is_left(step, self._uses(), donors)
            donors = self._enough(donors & ~used_up, 0 if self.is_draft else now.sum())
            left_out = ~(now | donors)
            if not donors.any():
                self._leave_empty(now)
                return
        self.runs.append(draw(self._round(step, now | donors, left_out)))
        if later.any():
            self._take_in(self.runs[-1])

    def _round(self, step: Step, takes_part: np.ndarray, left_out: np.ndarray) -> Round:
        table = self.table
        for name in step.target:
            table = table.withholding(name, self._in_all_members(left_out))
        # After a death no wave follows. Later waves then depend on the value, and must not predict.
        past_only = ends_by_itself(table, step)
        found = (
            target.from_group(t, takes_part, self.cells.stands_for, past_only, self.rng)
            for t, target in self.targets
        )
        return Round(table, step, tuple(filter(None, found)))

    def _in_all_members(self, flags: np.ndarray) -> np.ndarray:
        return flags if self.cells.stands_for is None else flags[self.cells.stands_for]

    def _asks_any(self, now: np.ndarray) -> bool:
        """Whether the step's where holds for some of the cells, after what has been drawn."""
        if self.step.where is None:
            return True
        compiler = Compiler(self.table)
        term = compiler.compile(self.step.where, "where condition")
        return bool(np.any(term.evaluate(compiler.values, self._in_all_members(now)) == 1))

    def _take_in(self, run: Run) -> None:
        """Put the values of a round into the table, and withhold them from giving."""
        table = self.table.over(filled(self.table.data, run.ledger))
        for entry in run.ledger:
            cells = np.zeros(len(table.data), np.bool_)
            cells[entry.rows] = True
            table = table.withholding(entry.column, cells)
            for target in (each for _, each in self.targets if each.name == entry.column):
                target.learn(entry, self.cells.stands_for)
        self.table = table

    def _uses(self) -> np.ndarray:
        """(N,) how often each row has been a donor."""
        donors = np.concatenate([run.donors for run in self.runs])
        if self.cells.stands_for is not None:
            donors = self.cells.stands_for[donors]
        return np.bincount(donors, minlength=len(self.table.data))

    def _enough(self, donors: np.ndarray, recipients: int) -> np.ndarray:
        """A random part of very many donors, unless a recipient might need a rare one."""
        step = self.step
        share = max(_ENOUGH_DONORS, _DONORS_EACH * recipients) / max(donors.sum(), 1)
        if share >= 1 or step.rules or step.classes or constraints_of(step):
            return donors
        return donors & (self.rng.random(len(donors)) < share)

    def _leave_empty(self, now: np.ndarray) -> None:
        """The earlier rounds have used every donor up, or there never was one."""
        cap = next(iter(constraints_of(self.step)), None)
        rows = self._in_all_members(now)
        if self.step.on_infeasible == "raise":
            advice = f"{cap} leaves no donor for them. Raise it." if cap else "There is no donor."
            self.table.refuse(self.step.target[0], rows, "cannot be filled", advice)
        last = self.runs[-1]
        unserved = (*last.survey.unserved, Unserved(np.flatnonzero(rows), constraint=cap))
        self.runs[-1] = replace(last, survey=replace(last.survey, unserved=unserved))


def _next_cells(
    grouping: Grouping, waiting: np.ndarray, settled: np.ndarray, by_waves_alone: bool
) -> np.ndarray:
    """(N,) those of the `waiting` rows that can be drawn together."""
    now = waiting.copy()
    levels: Sequence[np.ndarray] = grouping.levels
    if grouping.time is not None:
        earlier, later = grouping.pairs(waiting | settled)
        now[later] &= ~waiting[earlier]
        levels = () if by_waves_alone else levels[:-1]
    for codes in reversed(levels):
        rows = grouping.order[now[grouping.order]]
        group = codes[rows]
        place = np.arange(len(rows)) - group.searchsorted(group)
        room = np.bincount(codes[settled], minlength=codes.max() + 1).clip(1)
        now[rows[place >= room[group]]] = False
    return now
