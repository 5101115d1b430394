"""Check a table against a step: who is in scope, what is missing, and what to balance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bknn_opt._checks import OptionError
from bknn_opt._compute.random import seed_from
from bknn_opt._prediction.features import Features
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.terms import ROW
from bknn_opt._step import Step, balanced, predicts
from bknn_opt._survey.amounts import Scaled
from bknn_opt._survey.classes import cut_into_classes
from bknn_opt._survey.predicted import add_features, predict
from bknn_opt._survey.reading import read, to_predict
from bknn_opt._survey.survey import BalanceColumn, Survey
from bknn_opt._survey.whole import whole_of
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
) -> Survey:
    """A chain passes the `features` that its steps share."""
    seed = seed_from(step.rng)
    compiler = Compiler(columns)
    applies = np.column_stack([~columns.skipped(name) for name in step.target])
    columns.scope = np.logical_or.reduce(applies.T)
    columns.scope, undecided = _scope(columns, compiler, step)
    asked = applies & columns.scope[:, None]
    empty = _gaps_to_fill(columns, step, asked)
    reading, table, doubts = read(columns, step, asked, empty), columns, compiler.doubts
    columns, asked, lacks, units, amounts = reading[:5]
    if columns is not table:
        compiler = Compiler(columns)
        compiler.doubts = doubts
    features = None if units else features  # a chain's are of rows
    names = dict.fromkeys(() if predicts(step) else step.auxiliaries, "auxiliaries")
    names |= {name: "balance_on" for name in balanced(step) if name not in names}
    variables = {name: columns.variable(name, role) for name, role in names.items()}
    has = {name: ~np.isnan(variable.values) for name, variable in variables.items()}
    d, kept = columns.weights(step.weights), [variables[name] for name in balanced(step)]
    kept = list(map(amounts.ratio, kept)) if isinstance(amounts, Scaled) else kept
    numeric = {name: columns.finite(name, "target") for name in step.target}
    rules = tuple(compiler.compile(rule, "rule") for rule in step.rules)
    predictors, steady, blind = list(step.auxiliaries), list[Variable](), ~columns.scope
    if predicts(step):
        features, distance = features or Features(len(d), seed), list[Variable]()
        predictors, outcomes = add_features(features, columns, step), to_predict(reading, step)
        for t in np.flatnonzero(lacks.any(axis=0)).tolist():
            # Several targets share a donor, so each may predict the others.
            matrix = features.matrix([n for n in predictors if n != step.target[t]], asked[:, t])
            blind[matrix.rows] |= matrix.gaps.all(axis=0) & lacks[matrix.rows, t]
            found = predict(outcomes, step, t, matrix, lacks[:, t], seed)
            distance, kept, steady = (
                distance + found.distance,
                kept + found.balanced,
                steady + found.steady,
            )
    else:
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
    )
    survey = replace(survey, classes=cut_into_classes(survey, steady))
    return (
        replace(survey, whole=whole_of(survey))
        if step.overall and len(survey.active) > 1
        else survey
    )


def rows_in_scope(table: Columns, step: Step) -> np.ndarray:
    """The rows that `where` and `exclude` do not rule out, whatever their gaps."""
    columns = table.over(table.data)
    scope, undecided = _scope(columns, Compiler(columns), step)
    return scope | (undecided & ~columns.labels.to_flat_index().isin(step.exclude))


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
                else f"Write it as a rule to restrict donors, or start with 'missing({name}) or'."
            )
            gaps = columns.gaps(name) & ~columns.skipped(name)
            columns.refuse(name, undecided & gaps, "is missing", advice)
    if step.exclude:
        named = columns.labels.to_flat_index()
        excluded = named.isin(step.exclude)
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
    gaps = [columns.gaps(name) & asked[:, t] for t, name in enumerate(step.target)]
    for name, lacking, size in zip(step.target, gaps, asked.sum(axis=0), strict=True):
        if lacking.sum() == size:
            columns.refuse(
                name, lacking, "is missing everywhere,", "There is no donor to copy from."
            )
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
