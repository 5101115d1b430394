"""In a table with groups, a step draws in rounds, so that each value can suit those before it.

Two missing waves in a row, if drawn at once, would each suit the observed waves but not each other.
So a round takes the first cell of every run of missing waves. Without time, it takes as many
members of a group as are known already. Each round is one balanced draw, from the same respondents.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bknn_opt._chain.group_target import GroupTarget
from bknn_opt._compute.random import substream
from bknn_opt._engine.records import Run
from bknn_opt._prediction.features import Features
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.syntax import cells_in
from bknn_opt._step import Step, conditions_of
from bknn_opt._survey.fixed_units import fixed_target
from bknn_opt._survey.groups import constraints_of, within_what_is_left
from bknn_opt._survey.matching import FromGroup
from bknn_opt._survey.predicted import add_features
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import Grouping, OtherWave, first_rows
from bknn_opt._table.ledger import filled

# Cells too few to affect any figure are drawn with the round before, unless a rule orders them.
_NEGLIGIBLE = 0.005  # a share of the rows
_NEGLIGIBLE_IN_A_DRAFT = 0.06
_FEWEST = 10  # cells; fewer are hard to balance. In a small table they may still be a round.
_MATTERS = 0.02  # a share of the rows
_ENOUGH_DONORS = 20_000  # for a draft or a later round
_DONORS_EACH = 2  # and in a later round, at least so many for each recipient


@dataclass(frozen=True)
class Round:
    table: Columns  # with the earlier rounds' values. The cells of other rounds are withheld.
    step: Step
    from_groups: tuple[FromGroup, ...] = ()


def follows_own_waves(table: Columns, step: Step) -> bool:
    """Whether a rule or the where of a step names the previous wave of one of its targets."""
    columns = table.data.columns
    named = {name for text, role in conditions_of(step) for name in cells_in(text, columns, role)}
    return any(OtherWave(name) in named for name in step.target)


def ends_by_itself(table: Columns, step: Step) -> bool:
    """Whether a target's value decides if it is asked in the next wave, as a death does."""
    return any(OtherWave(name) in cells_in(step.where, table.data.columns) for name in step.target)


class Rounds:
    """Iterate over it, and add each round's run to `runs` before asking for the next."""

    def __init__(
        self,
        table: Columns,
        step: Step,
        features: Features,
        unused: Collection[Hashable],
        is_draft: bool,
    ) -> None:
        self._table = table
        self._step = step
        self._features = features
        self._unused = unused
        self._is_draft = is_draft
        self._rng = np.random.default_rng(substream(step.rng, "rounds"))
        self.runs: list[Run] = []
        self._targets: dict[int, GroupTarget] = {}
        # With units: for each row, the one that stands for its unit here.
        self._stands_for: np.ndarray | None = None

    def __iter__(self) -> Iterator[Round]:
        table = self._table
        step = self._step
        grouping = self._grouping()
        if grouping is None:
            yield Round(table, step)
            return
        scope = rows_in_scope(table, step)
        asked = np.column_stack([scope & ~table.skipped(name) for name in step.target])
        missing = np.column_stack([table.missing(name) for name in step.target])
        waiting = (asked & missing).any(axis=1)
        responds = (asked & ~missing).any(axis=1) & ~waiting
        known = ~missing
        if self._stands_for is not None:
            stands = self._stands_for == np.arange(len(scope))
            known = known & stands[:, None]
            waiting &= stands & ~known[:, 0]
            responds &= stands
        strict = self._stands_for is None and follows_own_waves(table, step)
        if waiting.any():
            self._find_targets(grouping, known)
        if not waiting.any() or not (self._targets or strict):
            yield Round(table, step)
            return

        settled = np.logical_and.reduce(known, axis=1)
        while waiting.any():
            now = _next_cells(grouping, waiting, settled, strict)
            if not strict and self._too_few((waiting & ~now).sum(), scope.sum()):
                now = waiting
            waiting = waiting & ~now
            settled = settled | now
            if not self.runs or self._asks_any(now):
                yield self._round(grouping, now, waiting, responds)
                if waiting.any():
                    self._take_in(self.runs[-1])

    def _grouping(self) -> Grouping | None:
        """The groups that can tell something. For a unit, these are the wider ones around it."""
        grouping = self._table.grouping
        if grouping is None or self._step.unit is not None:
            return None
        if not (fixed := fixed_target(self._table, self._step)):
            return grouping
        by_wave = grouping.groups.time in fixed.within
        if len(fixed.within) == 1:
            return None
        rows = np.argsort(self._table.missing(fixed.column), kind="stable")
        self._stands_for = first_rows(grouping.units(fixed.within), rows)
        return grouping.outer(len(fixed.within) - 1, by_wave)

    def _find_targets(self, grouping: Grouping, known: np.ndarray) -> None:
        step = self._step
        if set(grouping.groups.labels[-1:]) & set(step.classes):  # the donors are members anyway
            return
        table = self._table.within(rows_in_scope(self._table, step))
        names = add_features(self._features, table, step)
        names = [name for name in names if name not in (*self._unused, *step.target)]
        for t, name in enumerate(step.target):
            target = GroupTarget.of(
                table, name, grouping, known[:, t] & table.scope, self._features, names, self._rng
            )
            if target:
                self._targets[t] = target

    def _too_few(self, cells: int, rows: int) -> bool:
        if cells < _FEWEST:
            return cells < _MATTERS * rows
        return cells < rows * (_NEGLIGIBLE_IN_A_DRAFT if self._is_draft else _NEGLIGIBLE)

    def _asks_any(self, now: np.ndarray) -> bool:
        """Whether the step's where holds for some of the cells, after what has been drawn."""
        if self._step.where is None:
            return True
        compiler = Compiler(self._table)
        term = compiler.compile(self._step.where, "where condition")
        return bool(np.any(term.evaluate(compiler.values, now) == 1))

    def _take_in(self, run: Run) -> None:
        """Put the values of a round into the table, and withhold them from giving."""
        table = self._table.over(filled(self._table.data, run.ledger))
        for entry in run.ledger:
            cells = np.zeros(len(table.data), np.bool_)
            cells[entry.rows] = True
            table = table.withholding(entry.column, cells)
            if target := self._targets.get(self._step.target.index(entry.column)):
                target.learn(entry, self._stands_for)
        self._table = table

    def _round(
        self, grouping: Grouping, now: np.ndarray, later: np.ndarray, responds: np.ndarray
    ) -> Round:
        step = self._step
        table = self._table
        if self.runs:
            step = step.but(rng=substream(step.rng, len(self.runs)) % 2**53)
            step, used_up = within_what_is_left(step, self._uses(), responds)
            responds = responds & ~used_up
        left_out = later
        if self.runs or self._is_draft:
            givers = self._enough(responds, 0 if self._is_draft else now.sum())
            left_out = ~(now | givers) if self.runs else later | (responds & ~givers)
            responds = givers
        takes_part = now | responds
        if self._stands_for is not None:
            left_out = left_out[self._stands_for]
        for name in step.target:
            table = table.withholding(name, left_out)
        rows = grouping.order[takes_part[grouping.order]]
        # There, having no later value depends on this one, so no respondent can mimic it.
        past_only = ends_by_itself(table, step)
        found = (
            target.from_group(t, rows, self._stands_for, past_only, self._rng)
            for t, target in self._targets.items()
        )
        return Round(table, step, tuple(filter(None, found)))

    def _uses(self) -> np.ndarray:
        """(N,) how often each row has been a donor."""
        donors = np.concatenate([run.donors for run in self.runs])
        if self._stands_for is not None:
            donors = self._stands_for[donors]
        return np.bincount(donors, minlength=len(self._table.data))

    def _enough(self, responds: np.ndarray, recipients: int) -> np.ndarray:
        """A random part of very many respondents, unless a recipient might need a rare one."""
        step = self._step
        share = max(_ENOUGH_DONORS, _DONORS_EACH * recipients) / max(responds.sum(), 1)
        if share >= 1 or step.rules or step.classes or constraints_of(step):
            return responds
        return responds & (self._rng.random(len(responds)) < share)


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
