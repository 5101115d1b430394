"""Check a table against a step: who is in scope, what is missing, and what to balance."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from bknn_opt._checks import OptionError
from bknn_opt._compute.random import seed_from
from bknn_opt._rules.compiler import Compiler
from bknn_opt._step import Step, balanced
from bknn_opt._survey.classes import cut_into_classes
from bknn_opt._survey.survey import BalanceColumn, Survey
from bknn_opt._table.columns import MAX_COLUMNS, Columns, Variable
from bknn_opt._table.frames import private_copy
from bknn_opt._wording import listed
from bknn_opt.errors import InputError


def build_survey(data: pd.DataFrame, step: Step) -> Survey:
    columns = Columns(private_copy(data), step.id)
    compiler = Compiler(columns)
    applies = np.column_stack([~columns.skipped(name) for name in step.target])
    columns.scope = np.logical_or.reduce(applies.T)
    columns.scope, undecided = _scope(columns, compiler, step)
    asked = applies & columns.scope[:, None]
    lacks = _gaps_to_fill(columns, step, asked)
    auxiliaries = {name: columns.variable(name, "auxiliaries") for name in step.auxiliaries}
    extra = [name for name in balanced(step) if name not in auxiliaries]
    variables = auxiliaries | {name: columns.variable(name, "balance_on") for name in extra}
    has = {name: ~np.isnan(variable.values) for name, variable in variables.items()}
    numeric = {name: columns.finite(name, "target") for name in step.target}
    rules = tuple(compiler.compile(rule, "rule") for rule in step.rules)
    survey = Survey(
        columns=columns,
        step=step,
        seed=seed_from(step.rng),
        scope=columns.scope,
        undecided=undecided,
        d=columns.weights(step.weights),
        asked=asked,
        lacks=lacks,
        complete=np.logical_and.reduce(list(has.values())),
        blind=~np.logical_or.reduce([has[name] for name in auxiliaries]),
        wild={},
        numeric={name: values for name, values in numeric.items() if values is not None},
        balance=_balance_columns(step, variables, lacks, has),
        rules=rules,
        doubts=tuple(compiler.doubts),
        rule_values=compiler.values,
        classes=(),
    )
    return replace(survey, classes=cut_into_classes(survey, variables))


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


def _balance_columns(
    step: Step,
    variables: dict[Hashable, Variable],
    lacks: np.ndarray,
    has: dict[Hashable, np.ndarray],
) -> tuple[BalanceColumn, ...]:
    balance = tuple(
        BalanceColumn(target, name, level)
        for target, lacking in zip(step.target, lacks.T, strict=True)
        for name in balanced(step)
        if (lacking & has[name]).any()
        for level in variables[name].levels or (None,)
    )
    if len(balance) > MAX_COLUMNS:
        raise InputError(
            f"The targets and the variables to balance make {len(balance):,} encoded columns; the "
            f"limit is {MAX_COLUMNS:,}. Name fewer in balance_on, or group their levels."
        )
    return balance
