"""What `complete` finds out about a table's columns before it plans the steps.

Each of the `_DETECTORS` reads the table and gives findings about its columns.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from bknn_opt._chain.equations import beside_declared
from bknn_opt._chain.skip_patterns import SkipPatterns
from bknn_opt._chain.usable import unusable
from bknn_opt._checks import OptionError
from bknn_opt._grouping.guess import guess_trends
from bknn_opt._relations.system import System
from bknn_opt._rules.syntax import Source, columns_in, prefix
from bknn_opt._step import Step
from bknn_opt._survey.weights import replicate_weights
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import OtherWave
from bknn_opt._wording import listed

IGNORED = "was to be ignored"
LABELS_GROUPS = "labels the groups"


class Finding(NamedTuple):
    """Something about one column. By its kind, the text is:

    unusable     why the column neither predicts nor is filled
    deducible    the equality by which an unusable column is filled all the same
    not filled   why it only predicts
    applies      the condition under which its question was asked, as the user gave it
    guessed      the same, as the table shows it
    suspected    such a condition, which is not followed for lack of evidence
    rule         an edit rule for its imputed values
    relation     a guessed rule that names it
    """

    kind: Literal[
        "unusable", "deducible", "not filled", "applies", "guessed", "suspected", "rule", "relation"
    ]
    column: Hashable
    text: str


@dataclass(frozen=True)
class Questionnaire:
    """A table, what the user said about it, and what has been found so far."""

    table: Columns  # in the scope of the run
    shared: Step  # the options of every step; its target and auxiliaries mean nothing
    wanted: Sequence[Hashable] | None
    ignore: Sequence[Hashable]
    applies: Mapping[Hashable, str | bool | None]
    guess: bool | tuple[str, ...] = True  # or the rules to take as the guesses
    findings: tuple[Finding, ...] = ()

    def found(self, *kinds: str) -> dict[Hashable, str]:
        return {each.column: each.text for each in self.findings if each.kind in kinds}

    @cached_property
    def usable(self) -> list[Hashable]:
        unusable = self.found("unusable")
        return [name for name in self.table.data.columns if name not in unusable]

    def guesses(self, names: Collection[Hashable]) -> tuple[str, ...]:
        """The guessed rules that name any of these columns."""
        relations = (each for each in self.findings if each.kind == "relation")
        return tuple(dict.fromkeys(each.text for each in relations if each.column in names))

    @cached_property
    def fillable(self) -> list[Hashable]:
        """The columns that get a step if they have missing values."""
        barred = self.found("not filled")
        possible = [*self.usable, *self.found("deducible")]
        wanted = {*(possible if self.wanted is None else self.wanted), *self.shared.classes}
        return [name for name in possible if name in wanted and name not in barred]

    @cached_property
    def targets(self) -> list[Hashable]:
        return [name for name in self.fillable if to_fill(self.table, name).any()]


def to_fill(table: Columns, name: Hashable) -> np.ndarray:
    """(N,) a column's missing cells in scope, without those that are marked as skipped."""
    return table.missing(name) & table.scope & ~table.skipped(name)


def _unusable_columns(known: Questionnaire) -> Iterator[Finding]:
    table = known.table
    names = table.data.columns
    reasons = dict.fromkeys(table.markers.values(), "marks skipped cells")
    replicates = replicate_weights(table, known.shared.weights)
    reasons |= dict.fromkeys(replicates, "looks like a replicate weight")
    reasons |= dict.fromkeys(known.ignore, IGNORED)
    reasons |= dict.fromkeys(table.groups.labels, LABELS_GROUPS)
    reasons |= {known.shared.weights: "holds the weights", known.shared.id: "names the rows"}
    reasons |= dict.fromkeys(names[names.duplicated()], "shares its name with another column")
    for name in names:
        if reason := reasons.get(name) or unusable(table, name):
            yield Finding("unusable", name, reason)


def _deducible_columns(known: Questionnaire) -> Iterator[Finding]:
    """A column that is empty or constant predicts nothing, but an equality can still fill it."""
    shared = known.shared
    spared = {*known.usable, *known.ignore, shared.weights, shared.id}
    for relation in System.of(known.table, shared.rules).relations:
        for name, _ in relation.keys if relation.equation else ():
            if name not in spared and not isinstance(name, OtherWave):
                yield Finding("deducible", name, relation.rule)


def _columns_of_the_scope(known: Questionnaire) -> Iterator[Finding]:
    """Filling one would change which rows every other step covers."""
    for name in columns_in(known.shared.where, known.table.data.columns):
        if name in known.targets:
            yield Finding("not filled", name, "is named in where, which chooses the rows")


def _declared_rules(known: Questionnaire) -> Iterator[Finding]:
    """A rule goes to the columns that it names, or to all if it names a donor's column."""
    for rule in known.shared.rules:
        about_donors = "donor" in map(prefix, Source(rule, "rule").mentions())
        named = columns_in(rule, known.table.data.columns, "rule")
        for name in known.fillable:
            if about_donors or name in named:
                yield Finding("rule", name, rule)


def _skip_patterns(known: Questionnaire) -> Iterator[Finding]:
    table = known.table
    equated: dict[Hashable, set[Hashable]] = {}
    for _, equation in System.of(table, known.shared.rules, known.guesses(known.targets)).equations:
        for name, _ in equation.amounts:
            equated.setdefault(name, set()).update(key[0] for key in equation.amounts)
    patterns = SkipPatterns(table, known.usable, known.applies, known.guess is not False, equated)
    for name, condition in patterns.conditions.items():
        yield Finding("guessed" if name in patterns.guessed else "applies", name, condition)
    if circular := [name for name in known.targets if name in patterns.above(name)]:
        raise OptionError(
            "applies", f"makes {listed(circular)} depend on itself. Break the circle."
        )
    for name in known.targets:
        yield from (Finding("rule", name, rule) for rule in patterns.edit_rules(name))
    ignored = [n for n in known.ignore if n != known.shared.id and not unusable(table, n)]
    open_to_doubt = [n for n in known.targets if n in known.usable and n not in known.applies]
    for name, condition in patterns.suspected(open_to_doubt, ignored).items():
        yield Finding("suspected", name, condition)


def _relations(known: Questionnaire) -> Iterator[Finding]:
    table = known.table
    if known.guess is True:
        # It needs scipy.stats, which would add a second to the start of every `impute`.
        from bknn_opt._guessing import guess_relations

        found = [*guess_relations(table, known.usable), *guess_trends(table, known.targets)]
        rules = beside_declared(table, found, known.shared.rules)
    else:
        rules = list(known.guess or ())
    for rule in rules:
        for name in dict.fromkeys(columns_in(rule, table.data.columns, "rule")):
            yield Finding("relation", name, rule)


# Each sees the findings of those before it: the skip patterns need the guessed equalities.
_DETECTORS: tuple[Callable[[Questionnaire], Iterator[Finding]], ...] = (
    _unusable_columns,
    _deducible_columns,
    _columns_of_the_scope,
    _declared_rules,
    _relations,
    _skip_patterns,
)


def with_findings(known: Questionnaire) -> Questionnaire:
    for detect in _DETECTORS:
        known = replace(known, findings=(*known.findings, *detect(known)))
    return known
