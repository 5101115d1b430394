"""The imputed values that move a total most, against what other near donors would have given."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._engine.records import DrawnRecord, Run, Runs
from bknn_opt._neighbours import Neighbours

_NEAREST = 3  # other donors, whose median is what a recipient would have got
_LISTED = 10  # cells of each target


class Influential(NamedTuple):
    """Imputed cells of one target, those that move its total most first."""

    recipients: np.ndarray  # places in the table
    donors: np.ndarray
    values: np.ndarray
    nearest: np.ndarray  # the median of what the nearest other donors would have given, or NaN
    shares: np.ndarray  # of the completed total
    effects: np.ndarray  # what the value adds beyond `nearest`, as a share of that total too


def influential_cells(runs: Runs, t: int) -> Influential:
    """For the numeric target number t, which has recipients.

    The shares are of the total of the amounts with their signs dropped, so losses cannot hide it.
    """
    survey = runs.first.survey
    entry = runs.given[t]
    found = [_with_nearest(run, t) for run in runs.rounds if len(run.given[t].rows)]
    values, nearest = map(np.concatenate, zip(*found, strict=True))
    alone = np.isnan(nearest)

    d = runs.d
    observed = (d * np.abs(survey.values.numeric[entry.column]))[survey.roles.scope]
    total = np.nansum(observed) + (d[entry.rows] * np.abs(values)).sum() or 1.0
    shares = d[entry.rows] * values / total
    effects = d[entry.rows] * (values - nearest) / total
    # With no other donor to compare with, the whole value is in doubt.
    top = np.lexsort((-np.abs(shares), -np.abs(np.where(alone, shares, effects))))[:_LISTED]
    columns = entry.rows, entry.donors, values, nearest, shares, effects
    return Influential(*(each[top] for each in columns))


def _with_nearest(run: Run, t: int) -> tuple[np.ndarray, np.ndarray]:
    """The values that the recipients got, and `Influential.nearest`."""
    survey = run.survey
    entry = run.given[t]
    lists = np.concatenate([_nearest_others(each) for each in run.records])
    lists = lists[survey.roles.lacks[survey.recipients, t]]
    values = survey.values.numbers(t, entry.rows, entry.donors)
    others = np.where(lists >= 0, survey.values.numbers(t, entry.rows[:, None], lists), np.nan)
    alone = lists[:, 0] < 0
    nearest = np.full(len(values), np.nan)
    nearest[~alone] = np.nanmedian(others[~alone], axis=1)
    return values, nearest


def _nearest_others(record: DrawnRecord) -> np.ndarray:
    """Each recipient's nearest donors besides the one drawn: places in the table, then -1."""
    neighbours = Neighbours(record.problem, record.group.seed, record.donors)
    found = neighbours.cells(_NEAREST + 1).donors
    lists = np.full((len(found), _NEAREST + 1), -1)
    lists[:, : found.shape[1]] = np.where(found == record.chosen[:, None], -1, found)
    lists = np.take_along_axis(lists, np.argsort(lists < 0, kind="stable")[:, :_NEAREST], axis=1)
    return np.where(lists >= 0, record.group.rows[lists], -1)
