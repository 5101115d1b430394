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
from bknn_opt._estimation.alike import alike
from bknn_opt._estimation.linearised import Donations
from bknn_opt._estimation.model import WorkingModel
from bknn_opt._estimation.prediction import predict
from bknn_opt._estimation.ranks import Surroundings, surroundings
from bknn_opt._estimation.window import Finder
from bknn_opt._selection.methods import method_of
from bknn_opt._step import balanced, predicts
from bknn_opt._table.columns import MAX_LEVELS, Columns, as_days, as_levels, as_numbers


@dataclass(frozen=True)
class Outcome:
    """A completed column. What its donations say is worked out when it is first asked for."""

    name: Hashable
    asked: np.ndarray  # (N,) the rows that it is estimated over
    imputed: np.ndarray  # (N,)
    levels: list[Any]  # of a category, or [None]
    y: np.ndarray  # (N, levels) completed, 0 where it is not asked
    parts: list[tuple[Run, int]]  # the runs that filled it, with its number among their targets

    @cached_property
    def binary(self) -> bool:
        return bool(((self.y == 0) | (self.y == 1)).all())

    @cached_property
    def donations(self) -> Donations:
        rows = np.zeros(0, np.int64)
        empty = self.y[:0]
        first = 0
        found = [Donations(rows, rows, rows, empty, empty, empty, rows, rows, np.zeros(0), empty)]
        for run, t in self.parts:
            found += _donations(run, t, self.y, first)
            first += len(run.records)
        return Donations(*(np.concatenate(each) for each in zip(*found, strict=True)))

    @cached_property
    def models(self) -> list[WorkingModel]:
        return [WorkingModel(run, t, self.y) for run, t in self.parts if _needs_model(run, t)]

    @cached_property
    def finder(self) -> Finder:
        return Finder(self.donations, len(self.y))

    @cached_property
    def surroundings(self) -> Surroundings:
        found = (
            surroundings(record, each, run.survey, t)
            for run, t in self.parts
            for record in run.records
            for each in alike(run.survey, record.group, t, self.y)
        )
        return Surroundings.of(found, len(self.y))


def has_total(series: pd.Series) -> bool:
    """Dates and free text have none."""
    if as_numbers(series) is not None:
        return True
    return as_days(series) is None and series.nunique() <= MAX_LEVELS


def outcome_of(completed: Columns, name: Hashable, runs: Sequence[Run]) -> Outcome:
    """A column of the completed table, which any number of the `runs` may have filled."""
    parts = [(run, run.step.target.index(name)) for run in runs if name in run.step.target]
    series = completed.get(name, "columns")
    none = np.zeros(len(completed.scope), np.bool_)
    asked = np.logical_or.reduce([none, *(run.survey.asked[:, t] for run, t in parts)])
    imputed = np.logical_or.reduce([none, *(run.survey.lacks[:, t] for run, t in parts)])
    asked = asked if parts else completed.scope & ~completed.missing(name)
    levels: list[Any] = [None]
    if (values := completed.finite(name, "columns")) is not None:
        y = np.where(asked, values, 0.0)[:, None]
    else:
        codes, levels = as_levels(series, asked)
        y = (codes[:, None] == np.arange(len(levels))).astype(float)
    return Outcome(name, asked, imputed, levels, y, parts)


def _needs_model(run: Run, t: int) -> bool:
    features = run.survey.features
    names = run.survey.predictors
    if features is None or not run.survey.lacks[:, t].any() or run.survey.holds[:, t].sum() < 3:
        return False
    return bool(set(names) - {run.step.target[t]}) and (
        predicts(run.step) or any(map(features.filled, names))
    )


def _donations(run: Run, t: int, y: np.ndarray, first: int) -> Iterator[Donations]:
    survey = run.survey
    step = run.step
    method = method_of(run.step)
    on_all = predicts(step) or set(step.auxiliaries) <= set(balanced(step))
    for place, record in enumerate(run.records, first):
        group = record.group
        problem = record.problem
        steady = method.balances and predicts(step) and step.parts_of is None
        # Ratios are balanced, but predicted from the columns as they are.
        is_balanced = steady or (
            method.balances and on_all and not survey.amounts and record.feasible
        )
        for columns, j, respondents, values, factor in alike(survey, group, t, y):
            own = problem.recipients[j]
            lists = record.donors[j]
            given = record.chosen[j]
            used = np.zeros(len(values), np.bool_)
            seed = substream(group.seed, "prediction")
            used[own] = True
            used[lists[lists >= 0]] = True
            rows = np.flatnonzero(used)
            m = np.zeros(values.shape)
            linear = np.zeros(values.shape)
            m[rows], linear[rows] = predict(problem, columns, respondents, rows, values, seed)
            residual = values - m
            psi = record.psi[j]
            variance, mean = np.zeros((2, len(j), y.shape[1]))
            for chance, donor in zip(psi.T, lists.T, strict=True):
                variance += chance[:, None] * residual[donor] ** 2
                mean += chance[:, None] * residual[donor]
            mismatch = linear[given] - linear[own]
            gifts = (own, given, np.ones(len(j)))
            if steady:
                mismatch += residual[given] - mean
                gifts = own[psi.nonzero()[0]], lists[psi > 0], psi[psi > 0]
            alone = np.full(len(j), place if is_balanced else -1)
            pooled = np.full(len(j), first) if is_balanced and run.whole else alone
            cells = group.rows[own], alone, pooled, m[own] * factor[own], mismatch * factor[own]
            places = group.rows[gifts[0]], group.rows[gifts[1]]
            given_residual = residual[gifts[1]] * factor[gifts[0]]
            yield Donations(*cells, variance * factor[own] ** 2, *places, gifts[2], given_residual)
