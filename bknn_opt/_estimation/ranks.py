"""Donations for the indicator y ≤ τ, at any τ.

Its prediction is the share of nearby respondents at or below τ, so one search serves every τ.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bknn_opt._compute.random import substream
from bknn_opt._engine.records import DrawnRecord
from bknn_opt._estimation.alike import Alike
from bknn_opt._estimation.linearised import Donations
from bknn_opt._estimation.prediction import NEARBY, nearby
from bknn_opt._survey.survey import Survey

_WIDTH = NEARBY + 1


class Surroundings(NamedTuple):
    """For each imputed cell, the values that it would have got from some respondents."""

    recipient: np.ndarray  # places in the table
    donor: np.ndarray
    own: np.ndarray  # (cells, 11) from those near the recipient, with NaN among them
    theirs: np.ndarray  # and from those near its donor
    cell: np.ndarray  # (N,) each row's place in these, or -1

    @classmethod
    def of(cls, found: Iterable[tuple[np.ndarray, ...]], n: int) -> Surroundings:
        none = np.zeros(0, np.int64), np.zeros((0, _WIDTH))
        recipient, donor, own, theirs = map(
            np.concatenate, zip((none[0], none[0], none[1], none[1]), *found, strict=True)
        )
        cell = np.full(n, -1)
        cell[recipient] = np.arange(len(recipient))
        return cls(recipient, donor, own, theirs, cell)

    def donations(self, rows: np.ndarray, y: np.ndarray, limit: float) -> Donations:
        """Of the recipients among `rows`; `y` (N,) is the completed column."""
        cells = self.cell[rows][self.cell[rows] >= 0]
        taker = self.recipient[cells]
        below = y[self.recipient[cells]] <= limit
        own, theirs = (_share(each[cells], limit, below) for each in (self.own, self.theirs))
        unbalanced = np.full(len(cells), -1)
        residual = below[:, None] - theirs
        gifts = taker, self.donor[cells], np.ones(len(cells)), residual
        return Donations(taker, unbalanced, unbalanced, own, 0 * own, residual**2, *gifts)


def surroundings(
    record: DrawnRecord, some: Alike, survey: Survey, t: int
) -> tuple[np.ndarray, ...]:
    group = record.group
    j = some.members
    own = record.problem.recipients[j]
    given = record.chosen[j]
    seed = substream(group.seed, "prediction")
    near = nearby(record.problem, some.columns, some.respondents, np.append(own, given), seed)
    near = np.pad(near, ((0, 0), (0, _WIDTH - near.shape[1])), constant_values=-1).reshape(
        2, len(j), -1
    )
    if survey.amounts:
        values = survey.amounts.written(t, group.rows[own, None], group.rows[near])
    else:
        values = some.values[near, 0]
    values[near < 0] = np.nan
    return group.rows[own], group.rows[given], values[0], values[1]


def _share(values: np.ndarray, limit: float, otherwise: np.ndarray) -> np.ndarray:
    known = (~np.isnan(values)).sum(axis=1)
    return np.where(known, (values <= limit).sum(axis=1) / np.maximum(known, 1), otherwise)[:, None]
