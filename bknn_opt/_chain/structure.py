"""What a run followed: each group, skip pattern and rule, with the rows for and against it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bknn_opt._chain.chain import Chain
from bknn_opt._chain.planning import Planned
from bknn_opt._chain.relations import ChainRules
from bknn_opt._grouping.fixed import contradicting
from bknn_opt._grouping.labels import label_codes
from bknn_opt._relations.relation import Relation
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.syntax import columns_in, without
from bknn_opt._step import Step
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import Fixed, Grouping, column_of, first_rows
from bknn_opt._wording import label_text

SKIP_PATTERN = "skip pattern"
GROUP = "group"
FIXED = ("constant", "fixed step")
NO_GROUP = "no group"
OF_GROUPS = (GROUP, "time", NO_GROUP, *FIXED)
_MOVERS = 0.25  # with a larger share of rows, inner labels are taken to start anew in each group
_NO_ROWS = np.zeros(0, np.int64)


class Followed(NamedTuple):
    """Rows go by their places in the table."""

    kind: str  # SKIP_PATTERN, "equality", "order", "range", "condition" or OF_GROUPS
    rule: str
    columns: tuple[Hashable, ...]
    guessed: bool
    support: int | None  # rows whose observed values meet it; None for a rule about donors
    exceptions: np.ndarray  # rows whose observed values leave no way to meet it
    broken: np.ndarray  # other rows that break it once they are completed


def followed(chain: Chain, planned: Planned, shared: Step, n: int) -> list[Followed]:
    """In the first n rows. Any others only gave."""
    rules = chain.rules
    completed = chain.table.over(chain.completed())
    inside = rules.table.scope & (np.arange(len(completed.data)) < n)
    found = list(_of_groups(chain.table.within(inside), completed))
    found += _skip_patterns(rules.table, planned, shared, inside)
    found += _of_rules(rules, None, completed, inside)
    for own in dict.fromkeys(filter(None, map(rules.own_rules, rules.steps))):
        found += _of_rules(rules, own, completed, inside)
    counted = {each.rule for each in found}
    for rule in (rule for rule in shared.rules if rule not in counted):
        columns = tuple(dict.fromkeys(columns_in(rule, completed.data.columns, "rule")))
        found.append(Followed("condition", rule, columns, False, None, _NO_ROWS, _NO_ROWS))
    return list({(each.rule, each.columns): each for each in found}.values())


def _of_groups(table: Columns, completed: Columns) -> Iterator[Followed]:
    """Their support is the rows that have another member, or an earlier wave."""
    if (grouping := table.grouping) is None:
        return
    groups = grouping.groups
    for depth, (name, codes) in enumerate(zip(groups.labels, grouping.levels, strict=True)):
        support = int((table.scope & (np.bincount(codes)[codes] > 1)).sum())
        movers = _movers(table, name, codes, grouping.alone) if depth else _NO_ROWS
        rule = f"the rows of each {label_text(name)} are a group"
        yield Followed(GROUP, rule, (name,), name in groups.guessed, support, movers, _NO_ROWS)
    if (time := groups.time) is not None:
        support = int((table.scope & (grouping.previous >= 0)).sum())
        rule = f"{label_text(time)} orders the waves"
        yield Followed("time", rule, (time,), time in groups.guessed, support, _NO_ROWS, _NO_ROWS)
    if len(alone := np.flatnonzero(grouping.alone & table.scope)):
        rule = "rows that lack a label or a time, or repeat a wave, are in no group"
        yield Followed(NO_GROUP, rule, groups.columns, True, 0, alone, _NO_ROWS)
    for fixed in groups.fixed or ():
        yield _of_fixed(table, completed, grouping, fixed)


def _movers(table: Columns, name: Hashable, codes: np.ndarray, alone: np.ndarray) -> np.ndarray:
    """The rows whose inner label is in several wider groups, if that is the exception."""
    labels = label_codes(table, name)
    rows = np.flatnonzero(table.scope & ~alone)
    differs = codes[rows] != codes[first_rows(labels, rows)[rows]]
    rows = rows[np.isin(labels[rows], labels[rows[differs]])]
    return rows if len(rows) <= _MOVERS * table.scope.sum() else _NO_ROWS


def _of_fixed(table: Columns, completed: Columns, grouping: Grouping, fixed: Fixed) -> Followed:
    name = fixed.column
    within = " and ".join(map(label_text, fixed.within))
    rule = f"{label_text(name)} is constant within {within}"
    if fixed.step:
        rule = f"{label_text(name)} moves by {fixed.step:g} with {label_text(grouping.groups.time)}"
    exceptions = contradicting(table, grouping, fixed)
    broken = _NO_ROWS
    if (missing := table.missing(name)).any():
        units = grouping.units(fixed.within)
        excused = np.isin(units, units[exceptions])
        filled = missing & table.scope & ~excused
        broken = np.flatnonzero(filled & contradicting(completed, grouping, fixed))
    support = int((table.scope & ~missing & ~exceptions).sum())
    kind = FIXED[bool(fixed.step)]
    return Followed(
        kind, rule, (name,), True, support, np.flatnonzero(exceptions & table.scope), broken
    )


def _skip_patterns(
    table: Columns, planned: Planned, shared: Step, inside: np.ndarray
) -> Iterator[Followed]:
    """Their support is the rows that were not to be asked, and are empty."""
    compiler = Compiler(table)
    for step in planned.steps:
        if step.where == shared.where or not (condition := without(step.where, shared.where)):
            continue
        holds = compiler.compile(condition, "where condition").evaluate(compiler.values, ...)
        not_asked = inside & (holds == 0)
        empty = np.all([table.missing(name) for name in step.target], axis=0)
        support = int((not_asked & empty).sum())
        strays = np.flatnonzero(not_asked & ~empty)
        # One of the user's own steps may just fill a part of a column that everyone was asked.
        alone = sum(other.target == step.target for other in planned.steps) == 1
        if planned.questionnaire or (alone and support > len(strays)):
            guessed = step.target[0] in planned.guessed
            yield Followed(SKIP_PATTERN, condition, step.target, guessed, support, strays, _NO_ROWS)


def _of_rules(
    rules: ChainRules, own: tuple[str, ...] | None, completed: Columns, inside: np.ndarray
) -> Iterator[Followed]:
    system, unmet = rules.observed(own)
    if not system.relations:
        return
    before = system.holding()
    final = rules.system(completed, own)
    after = final.holding()
    for rule in dict.fromkeys([*(own or rules.declared), *(() if own else rules.guessed)]):
        parts = np.array([each.rule == rule for each in system.relations])
        if not parts.any():
            continue
        relations = [each for each in system.relations if each.rule == rule]
        rows = inside & _rows_bound_by(rule, rules, completed)
        exceptions = rows & unmet[parts].any(axis=0)
        support = rows & (before[parts] == 1).any(axis=0) & ~exceptions
        parts_after = np.array([each.rule == rule for each in final.relations])
        broken = rows & (after[parts_after] == 0).any(axis=0) & ~exceptions
        names = (column_of(key[0]) for each in relations for key in each.term.keys)
        yield Followed(
            _kind_of(relations),
            rule,
            tuple(dict.fromkeys(name for name in names if name is not None)),
            relations[0].guessed,
            int(support.sum()),
            np.flatnonzero(exceptions),
            np.flatnonzero(broken),
        )


def _rows_bound_by(rule: str, rules: ChainRules, completed: Columns) -> np.ndarray:
    """A rule that only some steps have binds the rows that they cover."""
    if rule in rules.shared.rules or rule in rules.guessed:
        return rules.table.scope
    scopes = [rows_in_scope(completed, step) for step in rules.steps if rule in step.rules]
    return np.logical_or.reduce(scopes)


def _kind_of(relations: Sequence[Relation]) -> str:
    if any(each.equation for each in relations):
        return "equality"
    if not all(each.bound and each.unless is None for each in relations):
        return "condition"
    return "range" if all(len(each.keys) == 1 for each in relations) else "order"
