"""What a run followed: each skip pattern and rule, with the rows that bear it out or do not."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bknn_opt._chain.chain import Chain
from bknn_opt._chain.planning import Planned
from bknn_opt._chain.relations import ChainRules
from bknn_opt._relations.relation import Relation
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.syntax import columns_in, without
from bknn_opt._step import Step
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._table.columns import Columns

SKIP_PATTERN = "skip pattern"
_NO_ROWS = np.zeros(0, np.int64)


class Followed(NamedTuple):
    """Rows go by their places in the table."""

    kind: str  # SKIP_PATTERN, "equality", "order", "range" or "condition"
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
    found = list(_skip_patterns(rules.table, planned, shared, inside))
    found += _of_rules(rules, None, completed, inside)
    for own in dict.fromkeys(filter(None, map(rules.own_rules, rules.steps))):
        found += _of_rules(rules, own, completed, inside)
    counted = {each.rule for each in found}
    for rule in (rule for rule in shared.rules if rule not in counted):
        columns = tuple(dict.fromkeys(columns_in(rule, completed.data.columns, "rule")))
        found.append(Followed("condition", rule, columns, False, None, _NO_ROWS, _NO_ROWS))
    return list({(each.rule, each.columns): each for each in found}.values())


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
        yield Followed(
            _kind_of(relations),
            rule,
            tuple(dict.fromkeys(key[0] for each in relations for key in each.term.keys)),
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
