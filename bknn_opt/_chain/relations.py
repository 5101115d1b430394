"""The rules of a whole run, and the part of them that bears on each step.

A rule is the run's if every step that fills one of its columns has it. A step then also heeds the
run's rules on other columns, as far as equations and bounds tie those to its targets.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bknn_opt._chain.asked import Asked, shown_by_totals
from bknn_opt._checks import OptionError
from bknn_opt._faults import for_each
from bknn_opt._relations.contradictions import refuse_contradictions
from bknn_opt._relations.coverage import Cells, Coverage
from bknn_opt._relations.relation import Relation
from bknn_opt._relations.system import System, relates_columns
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.syntax import columns_in
from bknn_opt._step import Step
from bknn_opt._survey.related import StepRules
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import OtherWave
from bknn_opt._table.ledger import Entry


def tied_to(
    names: Iterable[Hashable], relations: Sequence[Relation], incomplete: Collection[Hashable]
) -> set[Hashable]:
    """The columns that equations and bounds link to these, by way of `incomplete` ones."""
    tied = set(names)
    groups = [{key[0] for key in each.keys if key[0] in incomplete} for each in relations]
    while more := [group for group in groups if group & tied and not group <= tied]:
        tied.update(*more)
    return tied


def check_guesses(table: Columns, guesses: Iterable[str]) -> None:
    def check(rule: str) -> None:
        if not relates_columns(Compiler(table).compile(rule, "rule")):
            raise OptionError(
                "guess",
                f"has `{rule}`, but a guess may not name a donor's column or test what is missing. "
                "Give it as a rule.",
            )

    for_each(check, guesses)


class Observed(NamedTuple):
    """Some rules on the table as it came."""

    system: System
    unmet: np.ndarray  # (relations, N) the row's observed values leave no way to meet it


@dataclass(frozen=True, eq=False)
class ChainRules:
    source: Columns  # the table as it came
    steps: Sequence[Step]
    shared: Step  # the options that were given for all steps
    guesses: Sequence[str] = ()
    _observed: dict[tuple[str, ...] | None, Observed] = field(default_factory=dict)

    @cached_property
    def table(self) -> Columns:
        """The source, in the scope of the run."""
        return self.source.within(rows_in_scope(self.source, self.shared))

    @cached_property
    def guessed(self) -> tuple[str, ...]:
        """The guesses that were not declared too."""
        declared = {rule for step in (self.shared, *self.steps) for rule in step.rules}
        return tuple(rule for rule in self.guesses if rule not in declared)

    def check(self) -> None:
        """Refuse guesses that cannot be read, and rules that no record could meet."""
        check_guesses(self.source, self.guessed)
        together = [self.shared.rules, *map(self._rules_in_rows_of, self.steps)]
        for rules in dict.fromkeys(filter(None, together)):
            refuse_contradictions(self.source, rules)

    def _rules_in_rows_of(self, step: Step) -> tuple[str, ...]:
        """A step with a `where` of its own may cover other rows, and so have opposite rules."""
        alike = (each for each in self.steps if each.where in (self.shared.where, step.where))
        common = {*self.shared.rules, *(rule for each in alike for rule in each.rules)}
        return (*(rule for rule in self.declared if rule in common), *self.own_rules(step))

    @cached_property
    def declared(self) -> tuple[str, ...]:
        """The run's rules."""
        rules = (rule for rule in self._columns_by_rule if rule not in self.guessed)
        return tuple(rule for rule in rules if self._is_the_runs(rule))

    def own_rules(self, step: Step) -> tuple[str, ...]:
        """Those of a step's rules that are not the run's."""
        return tuple(rule for rule in step.rules if rule not in self.declared)

    def system(self, table: Columns, own: Sequence[str] | None = None) -> System:
        """Of the run's rules and guesses, or else of a step's `own`, in one state of the table."""
        declared, guessed = (self.declared, self.guessed) if own is None else (own, ())
        table = table.within(self.table.scope)
        return System.of(table, declared, guessed, self._coverage(table, [*declared, *guessed]))

    def observed(self, own: tuple[str, ...] | None = None) -> Observed:
        if own not in self._observed:
            system = self.system(self.table, own)
            self._observed[own] = Observed(system, system.binds & ~system.consistent().binds)
        return self._observed[own]

    def for_step(
        self, step: Step, table: Columns, earlier: Iterable[Entry], later: Iterable[Hashable]
    ) -> StepRules:
        """In the current `table`, after the `earlier` entries of this sweep and before the steps
        of the `later` columns."""
        if not self._columns_by_rule:
            return StepRules()
        sources = self.observed(), self.observed(self.own_rules(step))
        relations = [each for source in sources for each in source.system.relations]
        on_filters = list(shown_by_totals(self.table, self.steps, sources[0].system, step.target))
        # The target may decide whether an equation holds, and then is drawn before its columns.
        decided = [
            name
            for each in relations
            if each.equation and each.unless and not each.unless.columns.isdisjoint(step.target)
            for name, _ in each.keys
        ]
        follow_ups = [name for name, _ in on_filters]
        on_sums = [rule for _, rule in on_filters]
        tied = tied_to([*step.target, *follow_ups, *decided], relations, self._incomplete)
        near = [each for each in relations if not each.term.columns.isdisjoint(tied)]
        declared = dict.fromkeys(r.rule for r in near if not r.guessed and r.rule not in step.rules)
        guessed = dict.fromkeys(each.rule for each in near if each.guessed)
        rules = [*step.rules, *declared, *guessed]
        coverage = self._coverage(table, rules)

        # The later cells of an equation would settle this one, which would then never be redrawn.
        pending: dict[Hashable, np.ndarray] = {}
        if any(each.equation for each in near):
            for name in (name for name in later if name in tied and name not in step.target):
                pending[name] = self.table.missing(name) & ~coverage.not_asked.get(name, np.False_)
            for entry in (entry for entry in earlier if entry.column in pending):
                pending[entry.column][entry.rows] = False
            if table.groups.time is not None:
                pending |= _in_other_waves(table, pending)
        imputed = {}
        for name in self._named_in(rules):
            filled = self.table.missing(name) & ~table.missing(name)
            stale = pending.get(name, np.False_) | coverage.not_asked.get(name, np.False_)
            imputed[name] = filled & ~stale
        return StepRules(
            declared=tuple(declared),
            guessed=(*guessed, *on_sums),
            coverage=replace(coverage, on_sums=on_sums),
            breaks_rule={name: _unmet(name, sources, guessed=False) for name in step.target},
            breaks_guess={name: _unmet(name, sources, guessed=True) for name in step.target},
            imputed=imputed,
            pending=pending,
        )

    @cached_property
    def _columns_by_rule(self) -> dict[str, list[Hashable]]:
        own = (rule for step in self.steps for rule in step.rules)
        rules = dict.fromkeys([*self.shared.rules, *own, *self.guessed])
        return {rule: columns_in(rule, self.table.data.columns, "rule") for rule in rules}

    @cached_property
    def _incomplete(self) -> set[Hashable]:
        named = self._named_in(self._columns_by_rule)
        return {name for name in named if self.table.missing(name).any()}

    def _named_in(self, rules: Iterable[str]) -> list[Hashable]:
        return list(dict.fromkeys(name for rule in rules for name in self._columns_by_rule[rule]))

    def _is_the_runs(self, rule: str) -> bool:
        names = set(self._columns_by_rule[rule])
        filling = (step for step in self.steps if not names.isdisjoint(step.target))
        return rule in self.shared.rules or all(rule in step.rules for step in filling)

    def _coverage(self, table: Columns, rules: Sequence[str]) -> Coverage:
        of_steps = [rule for rule in rules if rule not in (*self.shared.rules, *self.guessed)]
        coverage = Asked(self.table, table, self.steps).coverage(self._named_in(rules), of_steps)
        return replace(coverage, without_zeros=self._without_zeros)

    @cached_property
    def _without_zeros(self) -> set[frozenset[Hashable]]:
        """Judged once, since the filled cells of a sweep that is under way need not agree."""
        rules = list(self._columns_by_rule)
        coverage = Asked(self.table, self.table, self.steps).coverage(self._named_in(rules), ())
        if not coverage.not_asked:
            return set()
        system = System.of(self.table, rules, (), coverage)
        return set(coverage.refuting_zeros(system.relations, system.values))


def _in_other_waves(table: Columns, cells: Cells) -> dict[Hashable, np.ndarray]:
    """The same cells, as the rows of the waves beside them see them."""
    return {
        OtherWave(name, later): np.append(own, False)[table.other_wave(later)]
        for name, own in cells.items()
        for later in (False, True)
    }


def _unmet(name: Hashable, sources: Sequence[Observed], guessed: bool) -> np.ndarray:
    """(N,) the rows that cannot meet some guessed, or some declared, relation of the column."""
    rows = np.zeros(sources[0].unmet.shape[1], np.bool_)
    for system, unmet in sources:
        for relation, cannot in zip(system.relations, unmet, strict=True):
            if relation.guessed == guessed and name in relation.term.columns:
                rows |= cannot
    return rows
