"""A completed column as numbers, with the donations that filled it.

This module and `members.py` read the runs, and hand arrays to the rest of the estimator.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._compute.random import substream
from bknn_opt._engine.records import DrawnRecord, Run
from bknn_opt._estimation.donations import (
    DonationIndex,
    Donations,
    NearbyValues,
    Pairs,
    Recipients,
    concatenate,
    take,
)
from bknn_opt._estimation.members import (
    counted_rows,
    donations_in_rows,
    drawn_rows,
    nearby_in_rows,
    recipient_of,
)
from bknn_opt._estimation.prediction import NEARBY, nearby, predict
from bknn_opt._estimation.slopes import Computation, traced
from bknn_opt._estimation.working_model import WorkingModel
from bknn_opt._selection.methods import method_of
from bknn_opt._step import balanced, predicts
from bknn_opt._survey.matching import fill_seed
from bknn_opt._table.columns import MAX_LEVELS, Columns, as_days, as_levels, as_numbers, split_by

_WIDTH = NEARBY + 1  # of a list of nearby respondents, which has a place for the row itself


@dataclass(frozen=True)
class CompletedColumn:
    """A completed column. What its donations say is worked out when it is first needed."""

    name: Hashable
    asked: np.ndarray  # (N,) the rows that it is estimated over
    imputed: np.ndarray  # (N,) drawn, or computed from drawn values
    levels: list[Any]  # of a category, or [None] for numbers
    y: np.ndarray  # (N, levels) the numbers or the levels' indicators, 0 where it is not asked
    filled_by: list[tuple[Run, int]]  # each run, with the column's number among its targets
    find_sources: Callable[[], list[DrawnInput]]

    @cached_property
    def sources(self) -> list[DrawnInput]:
        return self.find_sources()

    @cached_property
    def binary(self) -> bool:
        return bool(((self.y == 0) | (self.y == 1)).all())

    @property
    def unit_leaders(self) -> list[np.ndarray]:
        """For each run that filled it once a unit: (N,) the row that stands for each, or -1."""
        units = (run.survey.units for run, _ in self.filled_by)
        return [each.leader for each in units if each and each.counts_once]

    @cached_property
    def donations(self) -> Donations:
        no_rows = np.zeros(0, np.int64)
        no_values = self.y[:0]
        found = [Donations.unbalanced(no_rows, no_rows, no_values, no_values)]
        first_class = 0  # classes are numbered through all the runs
        for run, t in self.filled_by:
            for pattern in _patterns(run, t, self.y):
                donations = _donations(run, pattern, first_class)
                found.append(donations_in_rows(run.survey.units, donations))
            first_class += len(run.records)
        return Donations.joined(found)

    @cached_property
    def index(self) -> DonationIndex:
        return DonationIndex(self.donations, len(self.y))

    @cached_property
    def models(self) -> list[WorkingModel]:
        return [working_model(run, t, self.y) for run, t in self.filled_by if _needs_model(run, t)]

    def carried_back(self, weights: np.ndarray) -> np.ndarray:
        """(N,) the further weights that drawn cells have, since later rounds were drawn on them."""
        further = np.zeros(len(weights))
        for run, t in reversed(self.filled_by):
            own = [each for target, each in run.survey.carried if target == t]
            further += sum(each.back(weights + further) for each in own)
        return further

    def nearby_values(self, rows: np.ndarray) -> NearbyValues:
        """Of the recipients among `rows`."""
        cells = self._cell_of_row[rows]
        return take(self._nearby_values, cells[cells >= 0])

    @cached_property
    def _nearby_values(self) -> NearbyValues:
        no_rows = np.zeros(0, np.int64)
        no_values = np.zeros((0, _WIDTH))
        found = [NearbyValues(no_rows, no_rows, no_values, no_values)]
        for run, t in self.filled_by:
            for pattern in _patterns(run, t, self.y):
                found.append(nearby_in_rows(run.survey.units, _nearby_values(run, t, pattern)))
        return concatenate(found)

    @cached_property
    def _cell_of_row(self) -> np.ndarray:
        recipients = self._nearby_values.recipient
        cell = np.full(len(self.y), -1)
        cell[recipients] = np.arange(len(recipients))
        return cell


class DrawnInput(NamedTuple):
    """A column from whose drawn values some cells of another were computed."""

    column: CompletedColumn  # as numbers
    rows: np.ndarray  # of the computed cells, in order
    recipients: np.ndarray  # beside them, the row that drew: the same, or the leader of its unit
    slopes: np.ndarray  # the derivative of each computed value in the drawn one

    def within(self, rows: np.ndarray) -> DrawnInput:
        """For the computed cells among some `rows`."""
        places = self.rows.searchsorted(rows).clip(max=len(self.rows) - 1)
        places = places[self.rows[places] == rows]
        return DrawnInput(
            self.column, self.rows[places], self.recipients[places], self.slopes[places]
        )


def has_total(series: pd.Series) -> bool:
    """Dates and free text have none."""
    if as_numbers(series) is not None:
        return True
    return as_days(series) is None and series.nunique() <= MAX_LEVELS


class CompletedTable:
    """A table that any number of `runs` have filled, in that order. Each column is read once."""

    def __init__(self, completed: Columns, runs: Sequence[Run]) -> None:
        self._completed = completed
        self._runs = runs
        self._computations: list[Computation] = [
            each for run in runs for each in run.survey.deductions
        ]
        self._leaders = {
            name: run.survey.units.leader
            for run in runs
            if run.survey.units and run.survey.units.counts_once
            for name in run.step.target
        }
        self._columns: dict[tuple[Hashable, bool], CompletedColumn] = {}

    def column(self, name: Hashable, *, as_amounts: bool = False) -> CompletedColumn:
        """`as_amounts` reads dates and numeric categories as rules do, and not as levels."""
        numbers = self._completed.finite(name, "columns")
        key = (name, as_amounts or numbers is not None)
        if key not in self._columns:
            if numbers is None and as_amounts:
                series = self._completed.get(name, "columns")
                days = as_days(series)
                numbers = as_numbers(series.astype(object)) if days is None else days
            self._columns[key] = self._read(name, numbers)
        return self._columns[key]

    def imputed(self, name: Hashable) -> np.ndarray:
        """(N,) the cells that were drawn, or computed from drawn values."""
        return self._drawn(name) | self._computed(name)

    def _read(self, name: Hashable, numbers: np.ndarray | None) -> CompletedColumn:
        completed = self._completed
        runs = [run for run in self._runs if name in run.step.target]
        filled_by = [(run, run.step.target.index(name)) for run in runs]
        if filled_by:
            asked = np.any([counted_rows(run.survey)[:, t] for run, t in filled_by], axis=0)
        else:
            asked = completed.scope & ~completed.missing(name)
        levels: list[Any] = [None]
        if numbers is not None:
            y = np.where(asked, numbers, 0.0)[:, None]
        else:
            codes, levels = as_levels(completed.get(name, "columns"), asked)
            y = (codes[:, None] == np.arange(len(levels))).astype(float)

        def sources() -> list[DrawnInput]:
            # The indicator of a level has no slope.
            return [] if numbers is None else self._sources(name)

        return CompletedColumn(name, asked, self.imputed(name), levels, y, filled_by, sources)

    def _drawn(self, name: Hashable) -> np.ndarray:
        cells = np.zeros(len(self._completed.data), np.bool_)
        for run in self._runs:
            if name in run.step.target:
                cells |= drawn_rows(run.survey, name)
        return cells

    def _computed(self, name: Hashable) -> np.ndarray:
        cells = np.zeros(len(self._completed.data), np.bool_)
        for each in self._computations:
            if each.column == name:
                cells[each.rows] = True
        return cells

    def _sources(self, name: Hashable) -> list[DrawnInput]:
        rows = np.flatnonzero(self._computed(name))
        n = len(self._completed.data)
        found = []
        for other, slopes in traced(name, rows, self._computations, self._leaders, n).items():
            recipients = self._leaders[other][rows] if other in self._leaders else rows
            kept = (slopes != 0) & (recipients >= 0) & self._drawn(other)[recipients]
            if kept.any():
                column = self.column(other, as_amounts=True)
                found.append(DrawnInput(column, rows[kept], recipients[kept], slopes[kept]))
        return found


class _Pattern(NamedTuple):
    """Recipients of a class that share one prediction, since the same values are missing.

    They have the same auxiliaries, and if they lack parts of a total, the same parts.
    """

    number: int  # of the class in its run
    record: DrawnRecord
    columns: tuple[int, ...]  # of the distance
    members: np.ndarray  # places among the class's recipients
    respondents: np.ndarray  # rows of the class that could be their donors
    rate: np.ndarray  # (n, levels) a donor's value divided by its size
    size: np.ndarray  # (n, 1) multiplies the rate that a recipient gets; 1 if values are copied


def _patterns(run: Run, t: int, y: np.ndarray) -> Iterator[_Pattern]:
    survey = run.survey
    for number, record in enumerate(run.records):
        rows = record.group.rows
        pools = record.problem.pools
        lacks = survey.roles.lacks[record.group.recipients]
        if not survey.values.depends_on_pattern:
            lacks = lacks & (np.arange(lacks.shape[1]) == t)
        for columns in dict.fromkeys(pool.columns for pool in pools):
            j = np.concatenate([pool.recipients for pool in pools if pool.columns == columns])
            j = j[lacks[j, t]]
            if not len(j):
                continue
            for places in split_by(lacks[j]):
                members = j[places]
                needs = lacks[members[0]]
                rate = survey.values.rate(t, needs, rows, y)
                size = survey.values.factor[rows, None]
                respondents = np.flatnonzero(survey.roles.may_donate(rows, needs))
                yield _Pattern(number, record, columns, members, respondents, rate, size)


def _keeps_total(run: Run) -> bool:
    """Whether the draw keeps the target's own total at its expectation under ψ."""
    return (
        method_of(run.step).balances
        and predicts(run.step)
        and not run.survey.values.depends_on_pattern
    )


def _keeps_prediction(run: Run, record: DrawnRecord) -> bool:
    """Whether the class's draw makes Σ d_j h_j vanish."""
    if _keeps_total(run):
        return True
    step = run.step
    on_all = predicts(step) or set(step.auxiliaries) <= set(balanced(step))
    # Scaled values are balanced as ratios, but predicted from the columns as they are.
    return method_of(step).balances and on_all and run.survey.values.copies and record.feasible


def _predictions(pattern: _Pattern) -> tuple[np.ndarray, np.ndarray]:
    """m and its linear part, (n, levels) each. Only recipients and possible donors have them."""
    record = pattern.record
    candidates = record.donors[pattern.members]
    needed = np.zeros(len(pattern.rate), np.bool_)
    needed[record.problem.recipients[pattern.members]] = True
    needed[candidates[candidates >= 0]] = True
    rows = np.flatnonzero(needed)
    seed = substream(record.group.seed, "prediction")
    m = np.zeros(pattern.rate.shape)
    linear = np.zeros(pattern.rate.shape)
    m[rows], linear[rows] = predict(
        record.problem, pattern.columns, pattern.respondents, rows, pattern.rate, seed
    )
    return m, linear


def _donations(run: Run, pattern: _Pattern, first_class: int) -> Donations:
    """`first_class` is the number that the run's first class has among those of all runs."""
    record = pattern.record
    recipients = record.problem.recipients[pattern.members]
    candidates = record.donors[pattern.members]
    psi = record.psi[pattern.members]
    donors = record.chosen[pattern.members]
    m, linear = _predictions(pattern)
    residual = pattern.rate - m

    # One neighbour at a time, since (recipients, k, levels) may not fit in memory.
    mean_residual = np.zeros((len(recipients), m.shape[1]))
    mean_square = np.zeros(mean_residual.shape)
    for chance, candidate in zip(psi.T, candidates.T, strict=True):
        mean_residual += chance[:, None] * residual[candidate]
        mean_square += chance[:, None] * residual[candidate] ** 2

    mismatch = linear[donors] - linear[recipients]
    if _keeps_total(run):
        mismatch += residual[donors] - mean_residual
        j, slot = psi.nonzero()
        pair_recipient = recipients[j]
        pair_donor = candidates[j, slot]
        share = psi[j, slot]
    else:
        pair_recipient = recipients
        pair_donor = donors
        share = np.ones(len(recipients))

    balanced_in = pooled_in = -1
    if _keeps_prediction(run, record):
        balanced_in = first_class + pattern.number
        pooled_in = first_class if run.whole else balanced_in
    rows = record.group.rows
    size = pattern.size[recipients]
    return Donations(
        Recipients(
            row=rows[recipients],
            balanced_in=np.full(len(recipients), balanced_in),
            pooled_in=np.full(len(recipients), pooled_in),
            prediction=m[recipients] * size,
            mismatch=mismatch * size,
            residual_variance=mean_square * size**2,
        ),
        Pairs(
            recipient=rows[pair_recipient],
            donor=rows[pair_donor],
            share=share,
            residual=residual[pair_donor] * pattern.size[pair_recipient],
        ),
    )


def _nearby_values(run: Run, t: int, pattern: _Pattern) -> NearbyValues:
    record = pattern.record
    rows = record.group.rows
    recipients = record.problem.recipients[pattern.members]
    donors = record.chosen[pattern.members]
    seed = substream(record.group.seed, "prediction")
    both = np.append(recipients, donors)
    near = nearby(record.problem, pattern.columns, pattern.respondents, both, seed)
    near = np.pad(near, ((0, 0), (0, _WIDTH - near.shape[1])), constant_values=-1)
    near = near.reshape(2, len(recipients), _WIDTH)
    maker = run.survey.values
    if maker.copies and maker.limits is None:
        values = pattern.rate[near, 0]
    else:
        values = maker.numbers(t, rows[recipients, None], rows[near])
    values[near < 0] = np.nan
    near_recipient, near_donor = values
    return NearbyValues(rows[recipients], rows[donors], near_recipient, near_donor)


def _needs_model(run: Run, t: int) -> bool:
    """Whether donors were matched on a fitted prediction, or on predictors that were imputed."""
    survey = run.survey
    if (
        survey.matching.features is None
        or not survey.roles.lacks[:, t].any()
        or survey.roles.responds[:, t].sum() < 3
    ):
        return False
    if not set(survey.matching.predictors) - {run.step.target[t]}:
        return False
    return predicts(run.step) or any(
        map(survey.matching.features.filled, survey.matching.predictors)
    )


def working_model(run: Run, t: int, y: np.ndarray) -> WorkingModel:
    """For target number t of a run, with its completed values y (N, levels)."""
    survey = run.survey
    assert survey.matching.features is not None
    predictors = [name for name in survey.matching.predictors if name != run.step.target[t]]
    return WorkingModel(
        survey.matching.features.matrix(predictors, survey.roles.in_fit[:, t]),
        y,
        d=survey.roles.d,
        size=survey.values.basis,
        imputed=survey.roles.lacks[:, t],
        matched_on_prediction=predicts(run.step),
        balanced=method_of(run.step).balances,
        seed=fill_seed(survey.seed, t),
        recipient=recipient_of(survey, t),
    )
