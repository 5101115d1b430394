"""Check the table and cut it into classes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._neighbours import spatial_order, tame_scale
from bknn_opt._problem import Pool, Problem
from bknn_opt._survey.collinear import without_rounding_noise
from bknn_opt._survey.columns import MAX_COLUMNS, Columns, Variable, encode, group_rows
from bknn_opt._survey.frames import private_copy
from bknn_opt._survey.options import Options
from bknn_opt._survey.pools import narrow, split_by
from bknn_opt._survey.rules import Compiler
from bknn_opt._survey.survey import BalanceColumn, Survey, SurveyClass
from bknn_opt._wording import closest, label_text, listed
from bknn_opt.errors import InputError

_FITS_IN_CACHE = 20_000  # rows; a larger class is put in spatial order


def build_survey(data: pd.DataFrame, options: Options) -> Survey:
    columns = Columns(private_copy(data), options.id)
    compiler = Compiler(columns)
    applies = np.column_stack([~columns.skipped(name) for name in options.target])
    columns.scope = np.logical_or.reduce(applies.T)
    columns.scope, undecided = _scope(columns, compiler, options)
    asked = applies & columns.scope[:, None]
    lacks = _gaps_to_fill(columns, options, asked)
    auxiliaries = {name: columns.variable(name, "auxiliaries") for name in options.auxiliaries}
    extra = [name for name in options.balanced if name not in auxiliaries]
    variables = auxiliaries | {name: columns.variable(name, "balance_on") for name in extra}
    has = {name: ~np.isnan(variable.values) for name, variable in variables.items()}
    numeric = {name: columns.finite(name, "target") for name in options.target}
    rules = tuple(compiler.compile(rule, "rule") for rule in options.rules)
    survey = Survey(
        data=columns.data,
        options=options,
        labels=columns.labels,
        scope=columns.scope,
        undecided=undecided,
        d=columns.weights(options.weights),
        asked=asked,
        lacks=lacks,
        complete=np.logical_and.reduce(list(has.values())),
        blind=~np.logical_or.reduce([has[name] for name in auxiliaries]),
        wild={},
        numeric={name: values for name, values in numeric.items() if values is not None},
        balance=_balance_columns(options, variables, lacks, has),
        rules=rules,
        doubts=tuple(compiler.doubts),
        rule_values=compiler.values,
        classes=(),
    )
    return replace(survey, classes=_classes(survey, columns, variables, has))


def _scope(columns: Columns, compiler: Compiler, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The rows in scope, and those left out because a gap makes `where` unknown."""
    scope, undecided = columns.scope.copy(), np.zeros_like(columns.scope)
    if options.where is not None:
        condition = compiler.compile(options.where, "where condition")
        holds = np.broadcast_to(condition.evaluate(compiler.values, slice(None)), scope.shape)
        scope, undecided = scope & (holds == 1), scope & np.isnan(holds)
        for name in (each for each in options.target if each in dict(compiler.values.keys())):
            advice = "So where cannot be decided there, and they would not be imputed. " + (
                f"Impute {name!r} first, on its own and without where; then the other targets."
                if len(options.target) > 1
                else f"Write it as a rule to restrict donors, or start with 'missing({name}) or'."
            )
            gaps = columns.gaps(name) & ~columns.skipped(name)
            columns.refuse(name, undecided & gaps, "is missing", advice)
    if options.exclude:
        named = columns.labels.to_flat_index()
        excluded = named.isin(options.exclude)
        if len(unknown := set(options.exclude) - set(named[excluded])):
            raise InputError(
                f"exclude names rows that do not exist: {listed(sorted(map(repr, unknown)))}. "
                f"Their names are {listed(named, 3)}."
            )
        scope &= ~excluded
    if not scope.any():
        raise InputError("No row is left after where, exclude and skip codes. Check the condition.")
    return scope, undecided


def _gaps_to_fill(columns: Columns, options: Options, asked: np.ndarray) -> np.ndarray:
    gaps = [columns.gaps(name) & asked[:, t] for t, name in enumerate(options.target)]
    for name, lacking, size in zip(options.target, gaps, asked.sum(axis=0), strict=True):
        if lacking.sum() == size:
            columns.refuse(
                name, lacking, "is missing everywhere,", "There is no donor to copy from."
            )
        if len(options.target) == 1 and name in (*options.auxiliaries, *options.balanced):
            where = f": it is missing in {columns.rows(lacking)}" if lacking.any() else ""
            raise InputError(
                f"{name!r} is the only target, so it cannot also be an auxiliary{where}. "
                "Remove it from the auxiliaries and from balance_on."
            )
    return np.column_stack(gaps)


def _balance_columns(
    options: Options,
    variables: dict[Hashable, Variable],
    lacks: np.ndarray,
    has: dict[Hashable, np.ndarray],
) -> tuple[BalanceColumn, ...]:
    balance = tuple(
        BalanceColumn(target, name, level)
        for target, lacking in zip(options.target, lacks.T, strict=True)
        for name in options.balanced
        if (lacking & has[name]).any()
        for level in variables[name].levels or (None,)
    )
    if len(balance) > MAX_COLUMNS:
        raise InputError(
            f"The targets and the variables to balance make {len(balance):,} encoded columns; the "
            f"limit is {MAX_COLUMNS:,}. Name fewer in balance_on, or group their levels."
        )
    return balance


def _classes(
    survey: Survey,
    columns: Columns,
    variables: dict[Hashable, Variable],
    has: dict[Hashable, np.ndarray],
) -> tuple[SurveyClass, ...]:
    options = survey.options
    codes, labels = _merged(*group_rows(columns, options.classes, "classes"), options.merge)
    order = np.flatnonzero(codes >= 0)
    if len(labels) > 1:
        order = order[np.argsort(codes[order], kind="stable")]
    ends = np.bincount(codes[order]).cumsum().tolist()
    parts = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    distance = [variables[name] for name in options.auxiliaries]
    rank = np.concatenate([_row_order(distance, order[part]) for part in parts])
    for part in parts:
        order[part] = order[part][rank[part]]

    pairs = dict.fromkeys((column.target, column.source) for column in survey.balance)
    z, balanced = encode(distance, order), [variables[source] for _, source in pairs]
    same = [source for _, source in pairs] == list(options.auxiliaries)
    x = z if same else encode(balanced, order)
    if not survey.complete[order].all():
        x = np.nan_to_num(x)
    cut = _Cutter(survey, order, has, distance, balanced)
    seen: Counter[str] = Counter()
    classes = []
    for label, part in zip(labels, parts, strict=True):
        seen[text := label_text(label)] += 1
        problem, n_donors = cut.problem(part, x[part], z[part], rank[part])
        classes.append(SurveyClass(label, f"{seen[text]} {text}", order[part], problem, n_donors))
    return tuple(classes)


def _row_order(variables: Sequence[Variable], rows: np.ndarray) -> np.ndarray:
    if len(rows) <= _FITS_IN_CACHE:
        return np.arange(len(rows))
    return spatial_order(np.column_stack([variable.values[rows] for variable in variables[:12]]))


def _merged(
    codes: np.ndarray, labels: list[Any], merge: tuple[tuple[Hashable, ...], ...]
) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """New codes, and the labels that each of them gathers."""
    if not merge:
        return codes, [(label,) for label in labels]
    if labels == ["all"]:
        raise InputError("merge cannot be used without classes.")
    numbers = {label_text(label): number for number, label in enumerate(labels)}
    leader = np.arange(len(labels))
    for group in merge:
        for text in map(label_text, group):
            if text not in numbers:
                raise InputError(
                    f"merge names {text!r}, which is no class. {closest(text, numbers)}"
                )
        joined = np.isin(leader, leader[[numbers[label_text(label)] for label in group]])
        leader[joined] = leader[joined].min()
    members = [tuple(labels[each] for each in group) for group in split_by(leader[:, None])]
    return np.append(np.unique(leader, return_inverse=True)[1], -1)[codes], members


class _Cutter:
    """Makes each class's problem from arrays that are in class order."""

    def __init__(
        self,
        survey: Survey,
        order: np.ndarray,
        has: dict[Hashable, np.ndarray],
        distance: Sequence[Variable],
        balanced: Sequence[Variable],
    ) -> None:
        self._survey, self._order = survey, order
        self._lacks, self._holds = survey.lacks[order], survey.holds[order]
        self._complete = survey.complete[order]
        self._receives, self._d = self._lacks.any(axis=1), survey.d[order]
        self._has = np.column_stack([each[order] for each in has.values()])
        place = {name: number for number, name in enumerate(has)}

        def sources(variables: Sequence[Variable]) -> np.ndarray:
            return np.array([place[v.name] for v in variables for _ in range(v.width)], np.int64)

        self._z_source, self._x_source = sources(distance), sources(balanced)
        self._names, self._same_columns = list(has), np.array_equal(self._z_source, self._x_source)
        self._amounts = np.flatnonzero([column.level is None for column in survey.balance])
        numbers: dict[tuple[Hashable, Any], int] = {}
        same = [numbers.setdefault((c.source, c.level), len(numbers)) for c in survey.balance]
        self._same = np.array(same, np.int64)
        targets = survey.options.target
        self._x_target = np.array([targets.index(c.target) for c in survey.balance], np.int64)

    def problem(
        self, part: slice, x: np.ndarray, z: np.ndarray, rank: np.ndarray
    ) -> tuple[Problem | None, int]:
        """The class's problem, and how many of its rows can give to someone."""
        lacks, has, complete = self._lacks[part], self._has[part], self._complete[part]
        recipients = self._receives[part].nonzero()[0]
        if not len(recipients):
            return None, int(complete.sum())
        mask = np.empty((len(recipients), x.shape[1]), np.bool_)
        known = x if complete.all() else np.where(has.take(self._x_source, 1), x, np.nan)
        scale, wild = tame_scale(known, recipients)
        self._note(part, self._x_source, wild)
        self._note(
            part, self._z_source, None if self._same_columns else tame_scale(z, recipients)[1]
        )
        # Unless a recipient is as wild, such a donor would balance any total with a tiny psi.
        tame = complete if wild is None else ~wild[:, ~wild[recipients].any(axis=0)].any(axis=1)
        pools: list[Pool] = []
        can_give = np.zeros(len(x), np.bool_)
        values = {k: v[self._order[part]] for k, v in self._survey.rule_values.items()}
        for members in split_by(np.concatenate([lacks[recipients], has[recipients]], axis=1)):
            row = recipients[members[0]]
            mask[members] = lacks[row, self._x_target] & has[row, self._x_source]
            gives = complete & self._holds[part][:, lacks[row]].all(axis=1)
            gives = gives & tame if wild is not None and (gives & tame).any() else gives
            can_give |= gives
            columns = tuple(has[row, self._z_source].nonzero()[0].tolist())
            pool = Pool(members, gives.nonzero()[0], columns)
            lacking = [self._survey.options.target[t] for t in lacks[row].nonzero()[0]]
            rules = [rule.completed(lacking) for rule in self._survey.rules]
            pools += narrow(pool, recipients, rules, values)
        d, smooth = self._d[part][recipients], without_rounding_noise(x, self._amounts, complete)
        if lacks.shape[1] > 1:
            # Weights are shares of all the recipients, but a target's gap is over its own.
            own = np.einsum("j,jt->t", d, lacks[recipients])[self._x_target]
            scale = scale * np.divide(d.sum(), own, out=np.ones(len(own)), where=own > 0)
        problem = Problem(smooth, x, z, scale, rank, recipients, d, mask, tuple(pools), self._same)
        return problem, int(can_give.sum())

    def _note(self, part: slice, sources: np.ndarray, wild: np.ndarray | None) -> None:
        for row, column in zip(*wild.nonzero(), strict=True) if wild is not None else ():
            name = self._names[sources[column]]
            self._survey.wild.setdefault(name, set()).add(int(self._order[part][row]))
