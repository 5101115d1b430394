"""The rules of a whole run, and the part of them that bears on each step.

A rule is the run's if every step that fills one of its columns has it. A step then also heeds the
run's rules on other columns, as far as equations and bounds tie those to its targets.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bknn_opt._chain.chain import Turn
from bknn_opt._relations.relation import Relation
from bknn_opt._relations.system import System
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.syntax import columns_in
from bknn_opt._step import Step
from bknn_opt._survey.related import RunRules
from bknn_opt._table.columns import Columns


def tied_to(
    names: Iterable[Hashable], relations: Sequence[Relation], open_columns: Collection[Hashable]
) -> set[Hashable]:
    """The columns that equations and bounds link to these, by way of the `open_columns`."""
    tied = set(names)
    groups = [{key[0] for key in each.keys if key[0] in open_columns} for each in relations]
    while more := [group for group in groups if group & tied and not group <= tied]:
        tied.update(*more)
    return tied


@dataclass(frozen=True, eq=False)
class ChainRules:
    table: Columns  # as it came, in the scope of the run
    steps: Sequence[Step]
    shared: Sequence[str]  # the rules that were given for all steps
    guessed: Sequence[str]

    @cached_property
    def declared(self) -> tuple[str, ...]:
        rules = dict.fromkeys([*self.shared, *(rule for step in self.steps for rule in step.rules)])
        return tuple(rule for rule in rules if rule in self.shared or self._is_the_runs(rule))

    def system(self, table: Columns, rules: Sequence[str] | None = None) -> System:
        """Of the run's rules and guesses, or else of one step's `rules`, in a state of the table."""
        declared, guessed = (self.declared, self.guessed) if rules is None else (rules, ())
        table = table.within(self.table.scope)
        names = self._named_in([*declared, *guessed])
        return System.of(table, declared, guessed, self._not_asked(table, names))

    @cached_property
    def observed(self) -> System:
        return self.system(self.table)

    @cached_property
    def unmet(self) -> np.ndarray:
        """(relations, N) those of `observed` that the observed values leave no way to meet."""
        return self.observed.binds & ~self.observed.consistent().binds

    def for_turn(self, step: Step, turn: Turn) -> RunRules:
        relations = self.observed.relations
        tied = tied_to(step.target, relations, self._incomplete)
        near = [each for each in relations if not each.term.columns.isdisjoint(tied)]
        declared = dict.fromkeys(r.rule for r in near if not r.guessed and r.rule not in step.rules)
        guessed = dict.fromkeys(each.rule for each in near if each.guessed)
        names = self._named_in([*step.rules, *declared, *guessed])
        if not names:
            return RunRules()
        not_asked = self._not_asked(turn.table, names)
        own = self._own_system(step)
        # The later cells of an equation would settle this one, which would then never be redrawn.
        linked = tied_to(step.target, [*near, *own.relations], self._incomplete)
        if not any(k[0] in linked for r in (*near, *own.relations) if r.equation for k in r.keys):
            linked = set()
        pending = {
            name: self._open_at(turn, name) & ~not_asked.get(name, np.False_)
            for later in turn.later
            for name in later.target
            if name in linked and name not in step.target
        }
        imputed = {
            name: self.table.missing(name)
            & ~turn.table.missing(name)
            & ~pending.get(name, np.False_)
            for name in names
        }
        suspect = {name: self._suspect(name, own) for name in step.target}
        return RunRules(tuple(declared), tuple(guessed), suspect, not_asked, imputed, pending)

    def own_rules(self, step: Step) -> list[str]:
        return [rule for rule in step.rules if rule not in self.declared]

    @cached_property
    def _incomplete(self) -> set[Hashable]:
        named = self._named_in(
            [*self.shared, *self.guessed, *(r for s in self.steps for r in s.rules)]
        )
        return {name for name in named if self.table.missing(name).any()}

    def _own_system(self, step: Step) -> System:
        return self.system(self.table, self.own_rules(step))

    def _suspect(self, name: Hashable, own: System) -> np.ndarray:
        """(N,) the rows in which a relation that names the column cannot be met."""
        unmet = np.vstack([self.unmet, own.binds & ~own.consistent().binds])
        names_it = [
            name in each.term.columns for each in (*self.observed.relations, *own.relations)
        ]
        return unmet[np.array(names_it, np.bool_)].any(axis=0)

    def _open_at(self, turn: Turn, name: Hashable) -> np.ndarray:
        """(N,) the column's missing cells that no step has filled in this sweep."""
        cells = self.table.missing(name).copy()
        for entry in (entry for _, result in turn.earlier for entry in result.ledger):
            cells[entry.rows] &= entry.column != name
        return cells

    def _is_the_runs(self, rule: str) -> bool:
        names = self._named_in([rule])
        return all(rule in step.rules for step in self.steps if not names.isdisjoint(step.target))

    def _named_in(self, rules: Iterable[str]) -> set[Hashable]:
        return {name for rule in rules for name in self._columns_by_rule[rule]}

    @cached_property
    def _columns_by_rule(self) -> dict[str, list[Hashable]]:
        rules = {*self.shared, *self.guessed}.union(*(step.rules for step in self.steps))
        return {rule: columns_in(rule, self.table.data.columns, "rule") for rule in rules}

    def _not_asked(self, table: Columns, names: Collection[Hashable]) -> dict[Hashable, np.ndarray]:
        """The empty cells that are marked as skipped, or for which no step's `where` holds."""
        found = {}
        for name in names:
            conditions = [step.where for step in self.steps if name in step.target]
            cells = self.table.skipped(name)
            if conditions and all(conditions):
                compiler = Compiler(table)
                terms = [compiler.compile(text or "", "where condition") for text in conditions]
                cells = cells | np.all(
                    [t.evaluate(compiler.values, ...) == 0 for t in terms], axis=0
                )
            if (cells := cells & table.missing(name) & self.table.scope).any():
                found[name] = cells
        return found
