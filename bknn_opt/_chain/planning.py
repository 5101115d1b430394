"""Choose the steps that complete a whole table: one for each column with missing values.

Each of the `_DETECTORS` reads the table and gives findings about its columns. `steps_for` turns
those into steps.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from bknn_opt._chain.equations import beside_declared, conditions_on, drawing_orders
from bknn_opt._chain.relations import check_guesses
from bknn_opt._chain.skip_patterns import SkipPatterns, filters_above
from bknn_opt._chain.usable import unusable
from bknn_opt._checks import OptionError
from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._faults import ErrorCollector, for_each
from bknn_opt._guessing import guess_relations
from bknn_opt._prediction.features import Features
from bknn_opt._relations.system import System
from bknn_opt._rules.syntax import Source, all_of, columns_in
from bknn_opt._step import Step, predicts, without_classes, without_defaults
from bknn_opt._survey.build import check_conditions
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._survey.weights import replicate_weights
from bknn_opt._table.columns import Columns, as_numbers
from bknn_opt._wording import listed

_MOST_PREDICTORS = 60  # for one step; in a wider table, those most correlated with its target
_SAMPLE = 5000  # rows that these correlations are taken from
SWEEPS = 3  # more gain nothing, and let columns that determine each other drift
IGNORED = "was to be ignored"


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
            if name not in spared:
                yield Finding("deducible", name, relation.rule)


def _columns_of_the_scope(known: Questionnaire) -> Iterator[Finding]:
    """Filling one would change which rows every other step covers."""
    for name in columns_in(known.shared.where, known.table.data.columns):
        if name in known.targets:
            yield Finding("not filled", name, "is named in where, which chooses the rows")


def _declared_rules(known: Questionnaire) -> Iterator[Finding]:
    """A rule goes to the columns that it names, or to all if it names a donor's column."""
    for rule in known.shared.rules:
        about_donors = any(isinstance(n, ast.Attribute) for n in Source(rule, "rule").mentions())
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
        rules = beside_declared(table, guess_relations(table, known.usable), known.shared.rules)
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


@dataclass
class Planned:
    """The steps, and what was decided on the way to them."""

    steps: list[Step]
    left: dict[Hashable, str] = field(default_factory=dict)  # the columns that get no step, and why
    guessed: dict[Hashable, str] = field(default_factory=dict)  # skip patterns
    suspected: dict[Hashable, str] = field(default_factory=dict)  # and those not followed
    questionnaire: Questionnaire | None = None  # None if the steps are the user's own
    guessed_rules: tuple[str, ...] = ()

    @property
    def sweeps(self) -> int:
        """Unless the user says otherwise."""
        return SWEEPS if self.questionnaire and len(self.steps) > 1 else 1


def plan_steps(
    table: Columns,
    shared: Step,
    wanted: Sequence[Hashable] | None,
    ignore: Sequence[Hashable],
    applies: Mapping[Hashable, str | bool | None],
    guess: bool | tuple[str, ...] = True,
) -> Planned:
    _check(table, shared, wanted or (), ignore, applies)
    check_guesses(table, () if isinstance(guess, bool) else guess)
    in_scope = table.within(rows_in_scope(table, shared))
    known = Questionnaire(in_scope, shared, wanted, ignore, applies, guess)
    for detect in _DETECTORS:
        known = replace(known, findings=(*known.findings, *detect(known)))
    return steps_for(known, known.targets)


def plan_for_new_rows(known: Questionnaire, both: Columns, new_rows: int) -> Planned:
    """The steps for the first `new_rows` of a table that holds the questionnaire's rows after them.

    Nothing is guessed again. The new rows may only lack further columns, and need further rules to
    keep a filter in line with its follow-ups.
    """
    both = both.within(rows_in_scope(both, known.shared.but(exclude=())))
    targets = [name for name in known.fillable if to_fill(both, name)[:new_rows].any()]
    conditions = known.found("applies", "guessed")
    patterns = SkipPatterns(both, known.usable, {name: conditions.get(name) for name in both.data})
    rules = [Finding("rule", name, rule) for name in targets for rule in patterns.edit_rules(name)]
    return steps_for(replace(known, findings=(*known.findings, *rules)), targets)


def steps_for(known: Questionnaire, targets: Sequence[Hashable]) -> Planned:
    """One step for each target, predicted from every usable column but its own follow-ups."""
    table = known.table
    shared = known.shared
    conditions = known.found("applies", "guessed")
    filters = {
        name: [n for n in columns_in(text, table.data.columns) if n in known.usable]
        for name, text in conditions.items()
    }
    above = {name: filters_above(filters, name) for name in table.data.columns}
    rules: dict[Hashable, list[str]] = {}
    for finding in known.findings:
        if finding.kind == "rule":
            rules.setdefault(finding.column, []).append(finding.text)
    guesses = known.guesses(targets)
    early = set(shared.classes).union(*(filters_above(filters, name) for name in shared.classes))
    in_order = _in_order(table, targets, early, above, System.of(table, shared.rules, guesses))

    def can_predict(other: Hashable, name: Hashable) -> bool:
        if other == name or name in above[other]:
            return False
        # Under Mahalanobis distance a missing auxiliary bars a donor, even if it was skipped.
        asked_alike = conditions.get(other) in (None, conditions.get(name)) or other in above[name]
        return predicts(shared) or asked_alike

    steps = []
    left = {name: why for name, why in known.found("unusable").items() if name not in targets}
    left |= known.found("not filled")
    screen = _Screen(table, known.usable)
    by_weights = [shared.weights] if predicts(shared) and _weights_vary(table, shared) else []
    for name in in_order:
        base = shared if shared.classes and name not in early else without_classes(shared)
        others = [n for n in known.usable if n not in base.classes and can_predict(n, name)]
        if not (others := others or list(base.classes)):
            left[name] = "has no other column to be predicted from"
            continue
        step = base.but(
            target=[name],
            auxiliaries=[*screen.best(name, others), *by_weights],
            where=all_of(shared.where, conditions.get(name)),
            rules=rules.get(name),
        )
        steps.append(without_defaults(step))
    guessed = {name: text for name, text in known.found("guessed").items() if name in targets}
    suspects = known.found("suspected")
    suspected = {name: suspects[name] for name in in_order if name in suspects}
    return Planned(steps, left, guessed, suspected, known, guesses)


def _in_order(
    table: Columns,
    targets: Sequence[Hashable],
    early: Collection[Hashable],
    above: Mapping[Hashable, set[Hashable]],
    system: System,
) -> list[Hashable]:
    """The `early` columns, then filters before their follow-ups, and else the fullest first.

    The columns of equations come together, in an order of their own, and after the columns
    that say whether they hold.
    """
    places = {
        name: (len(above[name]), (table.missing(name) & table.scope).sum(), 0, 0)
        for name in targets
    }
    filters = set().union(*(above[name] for name in targets))
    for number, order in enumerate(drawing_orders(system, targets), 1):
        before = conditions_on(order, system.relations).intersection(targets)
        last = max(places[name][:2] for name in (*order, *before))
        for rank, name in enumerate(order):
            depth = places[name][0] if name in filters else last[0]
            places[name] = (depth, last[1], number, rank)
    return sorted(targets, key=lambda name: (name not in early, places[name]))


def _check(
    table: Columns,
    shared: Step,
    wanted: Sequence[Hashable],
    ignore: Sequence[Hashable],
    applies: Mapping[Hashable, str | bool | None],
) -> None:
    """Every rule is checked here, since one that goes to no step is never compiled."""

    def check_applies(name: Hashable) -> None:
        if isinstance(text := applies[name], str):
            check_conditions(table, shared.but(where=text.strip() or None, rules=()))
        elif text is not None and text is not True:
            raise OptionError("applies", f"must give {name!r} a condition as text, not {text!r}.")

    named = {"columns": wanted, "ignore": ignore, "applies": applies, "classes": shared.classes}
    named["weights"] = [] if shared.weights is None else [shared.weights]
    with ErrorCollector() as errors:
        for role, names in named.items():
            with errors.catching():
                for_each(partial(table.get, role=role), names)
        with errors.catching():
            for_each(check_applies, applies)
        with errors.catching():
            check_conditions(table, shared)
        if both := [name for name in wanted if name in ignore]:
            raise OptionError("columns", f"names {listed(both)}, which is also to be ignored.")


def _weights_vary(table: Columns, shared: Step) -> bool:
    if shared.weights is None or shared.weights in shared.classes:
        return False
    weights = table.get(shared.weights, "weights")
    return as_numbers(weights) is not None and weights[table.scope].nunique() > 1


class _Screen:
    """Picks a step's predictors in a table too wide to use them all."""

    def __init__(self, table: Columns, usable: list[Hashable]) -> None:
        self._table = table
        self._usable = usable

    def best(self, target: Hashable, others: list[Hashable]) -> list[Hashable]:
        if len(others) <= _MOST_PREDICTORS:
            return others
        if target not in self._usable:
            return others[:_MOST_PREDICTORS]
        x, variable = self._features
        with single_threaded_blas():
            strength = np.abs(x[variable == self._usable.index(target)] @ x.T).max(axis=0)
        most = np.maximum.reduceat(strength, variable.searchsorted(np.arange(len(self._usable))))
        by_name = dict(zip(self._usable, most, strict=True))
        chosen = set(sorted(others, key=lambda name: -by_name[name])[:_MOST_PREDICTORS])
        return [name for name in others if name in chosen]

    @cached_property
    def _features(self) -> tuple[np.ndarray, np.ndarray]:
        """Each scaled to length 1 over a sample of rows, and the number of its variable."""
        rows = np.flatnonzero(self._table.scope)
        rows = rows[:: -(-len(rows) // _SAMPLE)]
        features = Features(len(rows), 0)
        for name in self._usable:
            variable = self._table.variable(name, "a predictor")
            values = variable.values[rows]
            if np.isnan(values).all():
                values = np.zeros(len(rows))
            features.add(name, values, variable.levels)
        matrix = features.matrix(self._usable, np.ones(len(rows), np.bool_))
        lengths = np.maximum(np.linalg.norm(matrix.x, axis=1, keepdims=True), 1e-9)
        return matrix.x / lengths, matrix.variable
