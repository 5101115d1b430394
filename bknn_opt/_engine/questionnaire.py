"""Choose the steps that complete a whole table: one for each column with gaps."""

from __future__ import annotations

import ast
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bknn_opt._checks import OptionError
from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._prediction.features import Features
from bknn_opt._rules.syntax import Source, all_of, columns_in, quoted
from bknn_opt._step import Step
from bknn_opt._survey.build import rows_in_scope
from bknn_opt._survey.roles import unusable
from bknn_opt._survey.skips import guess_condition, near_condition, possible_filters
from bknn_opt._table.columns import Columns
from bknn_opt._wording import closest, listed

_MOST_PREDICTORS = 60  # for one step; in a wider table, those most correlated with its target
_SAMPLE = 5000  # rows that these correlations are taken from
IGNORED = "was to be ignored"
DEFAULTS = {"distance": "predictive", "max_k": 50, "on_infeasible": "relax", "selection": "cube"}
WITH_CLASSES = {"overall": True, "min_donors": 1}


@dataclass
class Questionnaire:
    """The steps, and what was decided on the way to them."""

    steps: list[Step]
    left: dict[Hashable, str] = field(default_factory=dict)  # neither predictor nor target, and why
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
    for role, names in (("columns", wanted or ()), ("ignore", ignore), ("applies", applies)):
        for name in names:
            table.get(name, role)
    if both := [name for name in wanted or () if name in ignore]:
        raise OptionError("columns", f"names {listed(both)}, which is also to be ignored.")
    for name, text in applies.items():
        if not (text is None or text is True or isinstance(text, str)):
            raise OptionError("applies", f"must give {name!r} a condition as text, not {text!r}.")
    general = [rule for rule in shared.rules if _about_donors(table, rule)]
    table = table.over(table.data)
    table.scope = rows_in_scope(table, shared)
    left = _left_out(table, shared, ignore)
    usable = [name for name in table.data.columns if name not in left]
    empty = {name: table.gaps(name) & table.scope for name in usable}
    targets = [
        name
        for name in usable
        if (wanted is None or name in wanted or name in shared.classes)
        and (empty[name] & ~table.skipped(name)).any()
    ]
    # Filling it would change which rows every other step covers.
    for name in columns_in(shared.where, table.data.columns):
        if name in targets:
            targets.remove(name)
            left[name] = "is named in where, which chooses the rows"
    conditions, guessed = _scopes(table, targets, usable, empty, applies)
    filters = {name: columns_in(text, usable) for name, text in conditions.items()}
    if circular := [name for name in targets if name in _above(name, filters)]:
        raise OptionError(
            "applies", f"makes {listed(circular)} depend on itself. Break the circle."
        )
    # Classes come first, then filters before their follow-ups, and else the fullest columns.
    early = set(shared.classes).union(*(_above(name, filters) for name in shared.classes))
    targets.sort(key=lambda n: (n not in early, len(_above(n, filters)), empty[n].sum()))

    steps, screen = [], _Screen(table, usable)
    for name in targets:
        follow_ups = [other for other in usable if name in _above(other, filters)]
        classes = () if name in early else shared.classes
        others = [n for n in usable if n not in (name, *follow_ups, *classes)] or list(classes)
        if not others:
            left[name] = "has no other column to be predicted from"
            continue
        rules = [
            rule
            for rule in shared.rules
            if rule in general or name in columns_in(rule, usable, "rule")
        ]
        rules += [
            f"missing({quoted(answer)}) or ({conditions[other]})"
            for other in follow_ups
            if name in filters[other]
            for answer in _proofs(other, filters, conditions)
            if (empty[name] & ~empty[answer] & (empty[other] | (answer == other))).any()
        ]
        own = {} if classes else {"classes": (), "merge": (), "overall": False, "min_donors": None}
        where = all_of(shared.where, conditions.get(name))
        best = screen.best(name, others)
        steps.append(shared.but(target=[name], auxiliaries=best, where=where, rules=rules, **own))
    guesses = {name: guessed.get(name) for name in targets if name not in applies}
    ignored = [name for name in ignore if name != shared.id and not unusable(table, name)]
    return Questionnaire(
        steps, left, guessed, _suspected(table, shared, guesses, [*usable, *ignored])
    )


def _about_donors(table: Columns, rule: str) -> bool:
    """Its names are checked here, since a rule that goes to no step is never compiled."""
    source, known = Source(rule, "rule"), [str(name) for name in table.data.columns]
    for node in source.mentions():
        if (name := source.name(node)).casefold() not in map(str.casefold, known):
            source.fail(node, f"There is no column {name!r}. {closest(name, known)}")
    return any(isinstance(node, ast.Attribute) for node in source.mentions())


def _proofs(
    name: Hashable, filters: Mapping[Hashable, list[Hashable]], conditions: Mapping[Hashable, str]
) -> list[Hashable]:
    """A column, and those that cannot have been answered unless it was asked."""
    found = [name]
    for each in found:
        found += [
            other
            for other, own in filters.items()
            if set(own) == {each} and other not in found and "missing" not in conditions[other]
        ]
    return found


def _suspected(
    table: Columns, shared: Step, guesses: Mapping[Hashable, str | None], names: list[Hashable]
) -> dict[Hashable, str]:
    """Skip patterns that a few answers contradict, or whose filter is ignored.

    A stray answer can also cut a guess short, so the rows within each guess are searched too.
    """
    filters, found = possible_filters(table, names if guesses else ()), {}
    for name, guess in guesses.items():
        rows = rows_in_scope(table, shared.but(where=guess)) if guess else table.scope
        others = [f for f in filters if f.name != name]
        if text := near_condition(table.gaps(name), rows & ~table.skipped(name), others):
            found[name] = all_of(guess, text) or text
    return found


def _left_out(table: Columns, shared: Step, ignore: Sequence[Hashable]) -> dict[Hashable, str]:
    markers = table.data.attrs.get("skipped")
    left = dict.fromkeys(
        markers.values() if isinstance(markers, dict) else (), "marks skipped cells"
    )
    left |= dict.fromkeys(ignore, IGNORED)
    left |= {shared.weights: "holds the weights", shared.id: "names the rows"}
    repeated = table.data.columns[table.data.columns.duplicated()]
    left |= dict.fromkeys(repeated, "shares its name with another column")
    reasons = {name: left.get(name) or unusable(table, name) for name in table.data.columns}
    return {name: reason for name, reason in reasons.items() if reason}


def _scopes(
    table: Columns,
    targets: list[Hashable],
    usable: list[Hashable],
    empty: dict[Hashable, np.ndarray],
    applies: Mapping[Hashable, str | bool | None],
) -> tuple[dict[Hashable, str], dict[Hashable, str]]:
    """The condition of each column that has one, and those of them that are guesses."""
    conditions = {
        name: text
        for name, text in applies.items()
        if isinstance(text, str) and text.strip() not in ("", "True")
    }
    filters, guessed = possible_filters(table, usable), dict[Hashable, str]()
    depends = {name: columns_in(text, usable) for name, text in conditions.items()}
    # A column that is not filled is a follow-up all the same, and no evidence about its filter.
    for name in sorted((n for n in usable if empty[n].any()), key=lambda n: -empty[n].sum()):
        others = [f for f in filters if f.name != name and name not in _above(f.name, depends)]
        if name not in applies and (text := guess_condition(empty[name], table.scope, others)):
            conditions[name], depends[name] = text, columns_in(text, usable)
            guessed |= {name: text} if name in targets else {}
    return conditions, guessed


def _above(name: Hashable, filters: Mapping[Hashable, list[Hashable]]) -> set[Hashable]:
    """A column's filters, theirs, and so on."""
    found: set[Hashable] = set()
    waiting = [name]
    while waiting:
        new = set(filters.get(waiting.pop(), ())) - found
        found, waiting = found | new, [*waiting, *new]
    return found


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
