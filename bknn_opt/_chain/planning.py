"""Choose the steps that complete a whole table: one for each column with missing values.

`steps_for` turns the findings of a `Questionnaire` into steps.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from bknn_opt._chain.equations import conditions_on, drawing_orders
from bknn_opt._chain.groups import with_any_waves, with_groups
from bknn_opt._chain.questionnaire import Finding, Questionnaire, to_fill, with_findings
from bknn_opt._chain.relations import check_guesses
from bknn_opt._chain.skip_patterns import SkipPatterns, filters_above, filters_in
from bknn_opt._checks import OptionError
from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._faults import ErrorCollector, for_each
from bknn_opt._prediction.features import Features
from bknn_opt._relations.system import System
from bknn_opt._rules.syntax import all_of
from bknn_opt._step import Step, predicts, without_classes, without_defaults
from bknn_opt._survey.build import check_conditions
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._table.columns import Columns, as_numbers
from bknn_opt._table.grouping import Groups, OtherWave
from bknn_opt._wording import listed

_MOST_PREDICTORS = 60  # for one step; in a wider table, those most correlated with its target
_SAMPLE = 5000  # rows that these correlations are taken from
SWEEPS = 3  # more gain nothing, and let columns that determine each other drift


@dataclass
class Planned:
    """The steps, and what was decided on the way to them."""

    steps: list[Step]
    left: dict[Hashable, str] = field(default_factory=dict)  # the columns that get no step, and why
    guessed: dict[Hashable, str] = field(default_factory=dict)  # skip patterns
    suspected: dict[Hashable, str] = field(default_factory=dict)  # and those not followed
    questionnaire: Questionnaire | None = None  # None if the steps are the user's own
    guessed_rules: tuple[str, ...] = ()
    notes: Sequence[str] = ()  # what to warn of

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
    groups: Groups = Groups(),  # noqa: B008  (it is frozen)
) -> Planned:
    _check(with_any_waves(table), shared, wanted or (), ignore, applies)
    table = with_groups(table, groups, shared, (), ignore, applies, guess is True)
    if table.groups.time is None:
        _check(table, shared, (), (), applies)  # no condition may name the previous wave
    check_guesses(table, () if isinstance(guess, bool) else guess)
    in_scope = table.within(rows_in_scope(table, shared))
    known = with_findings(Questionnaire(in_scope, shared, wanted, ignore, applies, guess))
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
        name: [each for each in filters_in(text, name, table) if each in known.usable]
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
        # A step must name some auxiliary. A label only stands for what its group suggests.
        labels = table.groups.labels[-1:] if predicts(shared) else ()
        if not (others := others or list(base.classes or labels)):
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
    groups = table.groups

    def to_draw(name: Hashable) -> int:
        """Most cells of a column that is fixed in its groups are known from another member."""
        return 0 if groups.fixed_for(name) else (table.missing(name) & table.scope).sum()

    places = {name: (len(above[name]), to_draw(name), 0, 0) for name in targets}
    named = {name for each in system.relations for name in each.term.columns}
    filters = set().union(*(above[name] for name in targets))
    for number, order in enumerate(drawing_orders(system, targets), 1):
        before = conditions_on(order, system.relations).intersection(targets)
        last = max(places[name][:2] for name in (*order, *before))
        # A stock is drawn wave by wave, with the later waves in view. Its flow then follows.
        order.sort(key=lambda name: (not groups.fixed_for(name), OtherWave(name) not in named))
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
