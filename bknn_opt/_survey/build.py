"""Check a table against a step: who is in scope, what is missing, and what to balance."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bknn_opt._checks import OptionError
from bknn_opt._compute.random import seed_from, substream
from bknn_opt._faults import ErrorCollector, for_each
from bknn_opt._prediction.features import Features
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.syntax import quoted
from bknn_opt._rules.terms import ROW
from bknn_opt._step import COLUMN_OPTIONS, Step, balanced, conditions_of, predicts
from bknn_opt._survey.amounts import Scaled
from bknn_opt._survey.classes import cut_into_classes
from bknn_opt._survey.follow_ups import assign_outcomes, filter_edits
from bknn_opt._survey.groups import ties_classes, whole_of
from bknn_opt._survey.predicted import add_features, predict, predictors_of
from bknn_opt._survey.reading import read, to_predict
from bknn_opt._survey.survey import BalanceColumn, Survey
from bknn_opt._table.columns import MAX_COLUMNS, Columns, Variable
from bknn_opt._table.frames import private_copy
from bknn_opt._wording import listed
from bknn_opt.errors import InputError


def build_survey(data: Any, step: Step) -> Survey:
    return survey_of(Columns(private_copy(data), step.id), step)


def survey_of(
    columns: Columns,
    step: Step,
    features: Features | None = None,
    unused: Collection[Hashable] = (),
) -> Survey:
    """A chain passes the `features` that its steps share, and any auxiliaries that are not to
    predict yet."""
    seed = seed_from(step.rng)
    table = columns
    with ErrorCollector() as errors:
        with errors.catching():
            check_conditions(table, step)
        check_columns(table, step)
        compiler = Compiler(table)
        applies = np.column_stack([~table.skipped(name) for name in step.target])
        table.scope = np.logical_or.reduce(applies.T)
        table.scope, undecided = _scope(table, compiler, step)
        asked = applies & table.scope[:, None]
        with errors.catching():
            empty = _gaps_to_fill(table, step, asked)
            reading = read(table, step, asked, empty)
            columns = reading.work
        with errors.catching():
            variables = _variables(columns, step)
        with errors.catching():
            d = columns.weights(step.weights)
        numbers = for_each(partial(columns.finite, role="target"), step.target)
    asked, lacks = reading.asked, reading.lacks
    units, amounts = reading.units, reading.amounts
    if columns is not table:
        doubts = compiler.doubts
        compiler = Compiler(columns)
        compiler.doubts = doubts
    rules = tuple(compiler.compile(rule, "rule") for rule in step.rules)
    has = {name: ~np.isnan(variable.values) for name, variable in variables.items()}
    kept = [variables[name] for name in balanced(step)]
    kept = list(map(amounts.ratio, kept)) if isinstance(amounts, Scaled) else kept
    numeric = dict(zip(step.target, numbers, strict=True))

    edits = []
    # Plain `impute` applies rules without the correction for filters.
    if (predicts(step) or features is not None) and len(step.target) == 1 and not amounts:
        edits = filter_edits(rules, step.target[0], (*step.auxiliaries, *step.classes))
    features = None if units else features  # a chain's are of rows
    predictors = list(step.auxiliaries)
    distance: list[Variable] = []
    steady: list[Variable] = []
    blind = ~columns.scope
    assigned = None
    if predicts(step) or edits:
        features = features or Features(len(d), seed)
        predictors = [name for name in add_features(features, columns, step) if name not in unused]
        outcomes = to_predict(reading, step)
        for t in np.flatnonzero(lacks.any(axis=0)).tolist():
            matrix, unknown = predictors_of(features, predictors, step, t, reading, seed)
            blind[unknown] = True
            if edits:
                rng = np.random.default_rng(substream(seed, "steering"))
                assigned = assign_outcomes(edits, compiler.values, matrix, lacks[:, t], d, rng)
            if predicts(step):
                found = predict(outcomes, step, t, matrix, lacks[:, t])
                distance += found.distance
                kept += found.balanced
                steady += found.steady
    if not predicts(step):
        distance = [variables[name] for name in step.auxiliaries]
        blind = ~np.logical_or.reduce([has[name] for name in step.auxiliaries])
    pairs = [
        (t, each)
        for t, lacking in enumerate(lacks.T)
        for each in kept
        if each.target in (None, t) and (lacking & ~np.isnan(each.values)).any()
    ]
    survey = Survey(
        columns=table,
        work=columns,
        empty=empty,
        units=units,
        amounts=amounts,
        settled=tuple(reading.settled),
        notes=tuple(reading.notes),
        step=step,
        seed=seed,
        scope=columns.scope,
        undecided=undecided,
        d=d,
        asked=asked,
        lacks=lacks,
        complete=np.logical_and.reduce([np.ones(len(d), np.bool_), *has.values()]),
        blind=blind,
        wild={},
        numeric={name: values for name, values in numeric.items() if values is not None},
        balance=_balance_columns(step, pairs),
        distance=tuple(distance),
        kept=tuple(each for _, each in pairs),
        features=features,
        predictors=tuple(predictors),
        rules=rules,
        doubts=tuple(compiler.doubts),
        rule_values=compiler.values | ({ROW: np.arange(len(d))} if amounts else {}),
        classes=(),
        assigned=assigned,
    )
    survey = replace(survey, classes=cut_into_classes(survey, steady))
    return (
        replace(survey, whole=whole_of(survey.active, step, survey.overall_scale(), seed))
        if ties_classes(step, survey.active)
        else survey
    )


def check_columns(table: Columns, step: Step) -> None:
    """That the table has each column which the step names."""
    # The id was checked with the table.
    roles = [role for role in COLUMN_OPTIONS if role != "id"]
    named = [(name, role) for role in roles for name in _named(getattr(step, role), role)]
    for_each(lambda pair: table.get(*pair), named)


def _named(value: Any, role: str) -> tuple[Hashable, ...]:
    """A tuple is several names, but in an option that takes one it is a name with levels."""
    if value is None:
        return ()
    return (value,) if role in ("weights", "scale_by", "parts_of", "unit") else value


def check_conditions(table: Columns, step: Step) -> None:
    for_each(lambda pair: Compiler(table).compile(*pair), conditions_of(step))


def _variables(columns: Columns, step: Step) -> dict[Hashable, Variable]:
    """The columns that are matched or balanced on as they are."""
    roles = dict.fromkeys(() if predicts(step) else step.auxiliaries, "auxiliaries")
    roles |= {name: "balance_on" for name in balanced(step) if name not in roles}
    found = for_each(lambda pair: columns.variable(*pair), roles.items())
    return dict(zip(roles, found, strict=True))


def rows_in_scope(table: Columns, step: Step) -> np.ndarray:
    """The rows that `where` and `exclude` do not rule out, whatever their gaps."""
    columns = table.over(table.data)
    scope, undecided = _scope(columns, Compiler(columns), step)
    return scope | (undecided & ~_excluded(columns, step))


def _excluded(columns: Columns, step: Step) -> np.ndarray:
    return np.asarray(columns.labels.to_flat_index().isin(step.exclude), np.bool_)


def _scope(columns: Columns, compiler: Compiler, step: Step) -> tuple[np.ndarray, np.ndarray]:
    """The rows in scope, and those left out because a gap makes `where` unknown."""
    scope, undecided = columns.scope.copy(), np.zeros_like(columns.scope)
    if step.where is not None:
        condition = compiler.compile(step.where, "where condition")
        holds = np.broadcast_to(condition.evaluate(compiler.values, slice(None)), scope.shape)
        scope, undecided = scope & (holds == 1), scope & np.isnan(holds)
        for name in (each for each in step.target if each in dict(compiler.values.keys())):
            advice = "So where cannot be decided there, and they would not be imputed. " + (
                f"Impute {name!r} first, on its own and without where; then the other targets."
                if len(step.target) > 1
                else "Write it as a rule to restrict donors, or start with "
                f"'missing({quoted(name)}) or'."
            )
            gaps = columns.missing(name) & ~columns.skipped(name)
            columns.refuse(name, undecided & gaps, "is missing", advice)
    if step.exclude:
        named = columns.labels.to_flat_index()
        excluded = _excluded(columns, step)
        if len(unknown := set(step.exclude) - set(named[excluded])):
            raise OptionError(
                "exclude",
                f"names rows that do not exist: {listed(sorted(map(repr, unknown)))}. "
                f"Their names are {listed(named, 3)}.",
            )
        scope &= ~excluded
    if not scope.any():
        raise InputError("No row is left after where, exclude and skip codes. Check the condition.")
    return scope, undecided


def _gaps_to_fill(columns: Columns, step: Step, asked: np.ndarray) -> np.ndarray:
    gaps = [columns.missing(name) & asked[:, t] for t, name in enumerate(step.target)]
    columns.refuse_each(
        (name, lacking, "is missing everywhere,", "There is no donor to copy from.")
        for name, lacking, size in zip(step.target, gaps, asked.sum(axis=0), strict=True)
        if lacking.sum() == size
    )
    for name, lacking in zip(step.target, gaps, strict=True):
        if len(step.target) == 1 and name in (*step.auxiliaries, *balanced(step)):
            where = f": it is missing in {columns.rows(lacking)}" if lacking.any() else ""
            raise InputError(
                f"{name!r} is the only target, so it cannot also be an auxiliary{where}. "
                "Remove it from the auxiliaries and from balance_on."
            )
    return np.column_stack(gaps)


def _balance_columns(step: Step, pairs: list[tuple[int, Variable]]) -> tuple[BalanceColumn, ...]:
    balance = tuple(
        BalanceColumn(step.target[t], each.name, level)
        for t, each in pairs
        for level in each.levels or (None,)
    )
    if len(balance) > MAX_COLUMNS:
        raise InputError(
            f"The targets and the variables to balance make {len(balance):,} encoded columns; the "
            f"limit is {MAX_COLUMNS:,}. Name fewer in balance_on, or group their levels."
        )
    return balance
