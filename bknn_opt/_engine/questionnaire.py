"""Choose the steps that complete a whole table: one for each column with gaps."""

from __future__ import annotations

import ast
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from bknn_opt._checks import OptionError
from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._engine.skip_patterns import SkipPatterns
from bknn_opt._faults import ErrorCollector, for_each
from bknn_opt._prediction.features import Features
from bknn_opt._rules.syntax import Source, all_of, columns_in
from bknn_opt._step import Step, predicts
from bknn_opt._survey.build import check_conditions, rows_in_scope
from bknn_opt._survey.roles import unusable
from bknn_opt._survey.weights import replicate_weights
from bknn_opt._table.columns import Columns, as_numbers
from bknn_opt._wording import listed

_MOST_PREDICTORS = 60  # for one step; in a wider table, those most correlated with its target
_SAMPLE = 5000  # rows that these correlations are taken from
IGNORED = "was to be ignored"
DEFAULTS = {"distance": "predictive", "max_k": 50, "on_infeasible": "relax", "selection": "cube"}
WITH_CLASSES = {"overall": True, "min_donors": 1}


@dataclass
class Questionnaire:
    """The steps, and what was decided on the way to them."""

    steps: list[Step]
    left: dict[Hashable, str] = field(default_factory=dict)  # the columns that get no step, and why
    guessed: dict[Hashable, str] = field(default_factory=dict)  # skip patterns
    suspected: dict[Hashable, str] = field(default_factory=dict)  # and those not followed


def plan_steps(
    table: Columns,
    shared: Step,
    wanted: Sequence[Hashable] | None,
    ignore: Sequence[Hashable],
    applies: Mapping[Hashable, str | bool | None],
) -> Questionnaire:
    """`shared` holds the options of every step; its target and auxiliaries mean nothing."""
    _check(table, shared, wanted or (), ignore, applies)
    table = table.over(table.data)
    table.scope = rows_in_scope(table, shared)
    left = _left_out(table, shared, ignore)
    usable = [name for name in table.data.columns if name not in left]
    patterns = SkipPatterns(table, usable, applies)
    targets = [
        name
        for name in usable
        if (wanted is None or name in wanted or name in shared.classes)
        and (patterns.empty[name] & ~table.skipped(name)).any()
    ]
    # Filling it would change which rows every other step covers.
    for name in columns_in(shared.where, table.data.columns):
        if name in targets:
            targets.remove(name)
            left[name] = "is named in where, which chooses the rows"
    above = {name: patterns.above(name) for name in usable}
    if circular := [name for name in targets if name in above[name]]:
        raise OptionError(
            "applies", f"makes {listed(circular)} depend on itself. Break the circle."
        )
    # Classes come first, then filters before their follow-ups, and else the fullest columns.
    early = set(shared.classes).union(*(patterns.above(name) for name in shared.classes))
    targets.sort(key=lambda n: (n not in early, len(above[n]), patterns.empty[n].sum()))

    steps = []
    screen = _Screen(table, usable)
    general = [rule for rule in shared.rules if _about_donors(rule)]
    by_weights = [shared.weights] if predicts(shared) and _weights_vary(table, shared) else []
    for name in targets:
        follow_ups = [other for other in usable if name in above[other]]
        classes = () if name in early else shared.classes
        others = [n for n in usable if n not in (name, *follow_ups, *classes)]
        if not predicts(shared):  # a missing auxiliary bars a donor, even if it was skipped
            others = [other for other in others if patterns.asked_alike(name, other)]
        others = others or list(classes)
        if not others:
            left[name] = "has no other column to be predicted from"
            continue
        rules = [
            rule
            for rule in shared.rules
            if rule in general or name in columns_in(rule, table.data.columns, "rule")
        ]
        own = {} if classes else {"classes": (), "merge": (), "overall": False, "min_donors": None}
        step = shared.but(
            target=[name],
            auxiliaries=[*screen.best(name, others), *by_weights],
            where=all_of(shared.where, patterns.conditions.get(name)),
            rules=[*rules, *patterns.edit_rules(name)],
            **own,
        )
        steps.append(step)
    guessed = {name: text for name, text in patterns.guessed.items() if name in targets}
    ignored = [name for name in ignore if name != shared.id and not unusable(table, name)]
    suspected = patterns.suspected([name for name in targets if name not in applies], ignored)
    return Questionnaire(steps, left, guessed, suspected)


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


def _about_donors(rule: str) -> bool:
    return any(isinstance(node, ast.Attribute) for node in Source(rule, "rule").mentions())


def _weights_vary(table: Columns, shared: Step) -> bool:
    if shared.weights is None or shared.weights in shared.classes:
        return False
    weights = table.get(shared.weights, "weights")
    return as_numbers(weights) is not None and weights[table.scope].nunique() > 1


def _left_out(table: Columns, shared: Step, ignore: Sequence[Hashable]) -> dict[Hashable, str]:
    markers = table.data.attrs.get("skipped")
    left = dict.fromkeys(
        markers.values() if isinstance(markers, dict) else (), "marks skipped cells"
    )
    left |= dict.fromkeys(replicate_weights(table, shared.weights), "looks like a replicate weight")
    left |= dict.fromkeys(ignore, IGNORED)
    left |= {shared.weights: "holds the weights", shared.id: "names the rows"}
    repeated = table.data.columns[table.data.columns.duplicated()]
    left |= dict.fromkeys(repeated, "shares its name with another column")
    reasons = {name: left.get(name) or unusable(table, name) for name in table.data.columns}
    return {name: reason for name, reason in reasons.items() if reason}


class _Screen:
    """Picks a step's predictors in a table too wide to use them all."""

    def __init__(self, table: Columns, usable: list[Hashable]) -> None:
        self._table, self._usable = table, usable

    def best(self, target: Hashable, others: list[Hashable]) -> list[Hashable]:
        if len(others) <= _MOST_PREDICTORS:
            return others
        x, variable = self._features
        with single_threaded_blas():
            strength = np.abs(x[variable == self._usable.index(target)] @ x.T).max(axis=0)
        most = np.maximum.reduceat(strength, variable.searchsorted(np.arange(len(self._usable))))
        by_name = dict(zip(self._usable, most, strict=True))
        chosen = set(sorted(others, key=lambda name: -by_name[name])[:_MOST_PREDICTORS])
        return [name for name in others if name in chosen]

    @cached_property
    def _features(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(self._table.scope)
        rows = rows[:: -(-len(rows) // _SAMPLE)]
        features = Features(len(rows), 0)
        for name in self._usable:
            variable = self._table.variable(name, "a predictor")
            values = variable.values[rows]
            features.add(
                name,
                np.zeros(len(rows)) if np.isnan(values).all() else values,
                bool(variable.levels),
            )
        matrix = features.matrix(self._usable, np.ones(len(rows), np.bool_))
        return matrix.x / np.maximum(
            np.linalg.norm(matrix.x, axis=1, keepdims=True), 1e-9
        ), matrix.variable
