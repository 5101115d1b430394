"""A completed column as numbers, with what each donation says about its error."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bknn_opt._compute.random import substream
from bknn_opt._engine.records import Run
from bknn_opt._estimation.linearised import Donations
from bknn_opt._estimation.prediction import predict
from bknn_opt._selection.methods import method_of
from bknn_opt._step import balanced
from bknn_opt._survey.survey import Survey
from bknn_opt._table.columns import MAX_LEVELS, as_days, as_levels


@dataclass(frozen=True)
class Outcome:
    name: Hashable
    asked: np.ndarray  # (N,) the rows that it is estimated over
    imputed: np.ndarray  # (N,)
    levels: list[Any]  # of a category, or [None]
    y: np.ndarray  # (N, levels) completed, 0 where it is not asked
    donations: Donations

    @cached_property
    def binary(self) -> bool:
        return bool(((self.y == 0) | (self.y == 1)).all())


def has_total(survey: Survey, t: int) -> bool:
    """Dates and free text have none."""
    if (target := survey.step.target[t]) in survey.numeric:
        return True
    series = survey.columns.get(target, "target")
    return as_days(series) is None and series[survey.holds[:, t]].nunique() <= MAX_LEVELS


def outcome_of(run: Run, t: int) -> Outcome:
    survey, entry = run.survey, run.ledger[t]
    asked, source, levels = survey.asked[:, t], np.arange(len(survey.d)), [None]
    source[entry.rows] = entry.donors
    if entry.column in survey.numeric:
        y = np.where(asked, survey.numeric[entry.column][source], 0.0)[:, None]
    else:
        codes, levels = as_levels(survey.columns.get(entry.column, "target"), asked)
        y = (codes[source, None] == np.arange(len(levels))).astype(float)
    none = np.zeros(0, np.int64)
    parts = [Donations(none, none, none, *[y[:0]] * 4), *_donations(run, t, y)]
    donations = Donations(*(np.concatenate(each) for each in zip(*parts, strict=True)))
    return Outcome(entry.column, asked, survey.lacks[:, t], levels, y, donations)


def _donations(run: Run, t: int, y: np.ndarray) -> Iterator[Donations]:
    survey, step = run.survey, run.step
    keeps_totals = method_of(step).balances and set(step.auxiliaries) <= set(balanced(step))
    for place, record in enumerate(run.records):
        group, problem, values = record.group, record.problem, y[record.group.rows]
        respondents = np.flatnonzero(survey.may_donate(group.rows, [t]))
        balanced_in = place if keeps_totals and record.status == "feasible" else -1
        # A recipient is predicted from the auxiliaries that it has.
        for columns in dict.fromkeys(pool.columns for pool in problem.pools):
            j = np.concatenate([p.recipients for p in problem.pools if p.columns == columns])
            if not len(j := j[survey.lacks[group.recipients[j], t]]):
                continue
            own, lists, given = problem.recipients[j], record.donors[j], record.chosen[j]
            rows, seed = np.union1d(own, lists[lists >= 0]), substream(group.seed, "prediction")
            m, linear = np.zeros(values.shape), np.zeros(values.shape)
            m[rows], linear[rows] = predict(problem, columns, respondents, rows, values, seed)
            residual, variance = values - m, np.zeros((len(j), y.shape[1]))
            for psi, donor in zip(record.psi[j].T, lists.T, strict=True):
                variance += psi[:, None] * residual[donor] ** 2
            places = group.rows[own], group.rows[given], np.full(len(j), balanced_in)
            yield Donations(*places, m[own], linear[given] - linear[own], residual[given], variance)
