"""A completed column as numbers, with what each donation says about its error."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._compute.random import substream
from bknn_opt._engine.records import Run
from bknn_opt._estimation.linearised import Donations
from bknn_opt._estimation.model import WorkingModel
from bknn_opt._estimation.prediction import predict
from bknn_opt._selection.methods import method_of
from bknn_opt._step import balanced, predicts
from bknn_opt._survey.pools import split_by
from bknn_opt._survey.survey import ActiveClass, Survey
from bknn_opt._table.columns import MAX_LEVELS, Columns, as_days, as_levels, as_numbers


@dataclass(frozen=True)
class Outcome:
    name: Hashable
    asked: np.ndarray  # (N,) the rows that it is estimated over
    imputed: np.ndarray  # (N,)
    levels: list[Any]  # of a category, or [None]
    y: np.ndarray  # (N, levels) completed, 0 where it is not asked
    donations: Donations
    models: list[WorkingModel]

    @cached_property
    def binary(self) -> bool:
        return bool(((self.y == 0) | (self.y == 1)).all())


def has_total(series: pd.Series) -> bool:
    """Dates and free text have none."""
    if as_numbers(series) is not None:
        return True
    return as_days(series) is None and series.nunique() <= MAX_LEVELS


def outcome_of(completed: Columns, name: Hashable, runs: Sequence[Run]) -> Outcome:
    """A column of the completed table, which any number of the `runs` may have filled."""
    parts = [(run, run.step.target.index(name)) for run in runs if name in run.step.target]
    series, none = completed.get(name, "columns"), np.zeros(len(completed.scope), np.bool_)
    asked = np.logical_or.reduce([none, *(run.survey.asked[:, t] for run, t in parts)])
    imputed = np.logical_or.reduce([none, *(run.survey.lacks[:, t] for run, t in parts)])
    asked = asked if parts else completed.scope & ~completed.gaps(name)
    levels: list[Any] = [None]
    if (values := completed.finite(name, "columns")) is not None:
        y = np.where(asked, values, 0.0)[:, None]
    else:
        codes, levels = as_levels(series, asked)
        y = (codes[:, None] == np.arange(len(levels))).astype(float)
    rows, empty, first = np.zeros(0, np.int64), y[:0], 0
    found = [Donations(rows, rows, rows, empty, empty, empty, rows, rows, np.zeros(0), empty)]
    for run, t in parts:
        found += _donations(run, t, y, first)
        first += len(run.records)
    donations = Donations(*(np.concatenate(each) for each in zip(*found, strict=True)))
    models = [WorkingModel(run, t, y) for run, t in parts if _needs_model(run, t)]
    return Outcome(name, asked, imputed, levels, y, donations, models)


def _needs_model(run: Run, t: int) -> bool:
    features, names = run.survey.features, run.survey.predictors
    if features is None or not run.survey.lacks[:, t].any() or run.survey.holds[:, t].sum() < 3:
        return False
    return bool(set(names) - {run.step.target[t]}) and (
        predicts(run.step) or any(map(features.filled, names))
    )


def _donations(run: Run, t: int, y: np.ndarray, first: int) -> Iterator[Donations]:
    survey, step, method = run.survey, run.step, method_of(run.step)
    on_all = predicts(step) or set(step.auxiliaries) <= set(balanced(step))
    for place, record in enumerate(run.records, first):
        group, problem = record.group, record.problem
        steady = method.balances and predicts(step) and step.parts_of is None
        # Ratios are balanced, but predicted from the columns as they are.
        is_balanced = steady or (
            method.balances
            and on_all
            and not survey.amounts
            and record.status in ("feasible", "overall")
        )
        for columns, needs, j in _alike(survey, group, t):
            respondents = np.flatnonzero(survey.may_donate(group.rows, needs))
            values, factor = y[group.rows], np.ones((len(group.rows), 1))
            if amounts := survey.amounts:
                values, factor = (
                    amounts.rate(t, needs, group.rows)[:, None],
                    amounts.factor[group.rows, None],
                )
            own, lists, given = problem.recipients[j], record.donors[j], record.chosen[j]
            rows, seed = np.union1d(own, lists[lists >= 0]), substream(group.seed, "prediction")
            m, linear = np.zeros(values.shape), np.zeros(values.shape)
            m[rows], linear[rows] = predict(problem, columns, respondents, rows, values, seed)
            residual, psi = values - m, record.psi[j]
            variance, mean = np.zeros((2, len(j), y.shape[1]))
            for chance, donor in zip(psi.T, lists.T, strict=True):
                variance += chance[:, None] * residual[donor] ** 2
                mean += chance[:, None] * residual[donor]
            mismatch, gifts = linear[given] - linear[own], (own, given, np.ones(len(j)))
            if steady:
                mismatch += residual[given] - mean
                gifts = own[psi.nonzero()[0]], lists[psi > 0], psi[psi > 0]
            alone = np.full(len(j), place if is_balanced else -1)
            pooled = np.full(len(j), first) if is_balanced and run.whole else alone
            cells = group.rows[own], alone, pooled, m[own] * factor[own], mismatch * factor[own]
            places = group.rows[gifts[0]], group.rows[gifts[1]]
            given_residual = residual[gifts[1]] * factor[gifts[0]]
            yield Donations(*cells, variance * factor[own] ** 2, *places, gifts[2], given_residual)


def _alike(
    survey: Survey, group: ActiveClass, t: int
) -> Iterator[tuple[tuple[int, ...], np.ndarray, np.ndarray]]:
    """The recipients of a target that are predicted alike: from the auxiliaries that they have,
    and for parts, among the parts that they lack. With those columns and targets."""
    pools, lacks = group.problem.pools, survey.lacks[group.recipients]
    lacks = lacks if survey.step.parts_of is not None else lacks & (np.arange(lacks.shape[1]) == t)
    for columns in dict.fromkeys(pool.columns for pool in pools):
        j = np.concatenate([pool.recipients for pool in pools if pool.columns == columns])
        if len(j := j[lacks[j, t]]):
            yield from ((columns, lacks[j[some[0]]], j[some]) for some in split_by(lacks[j]))
