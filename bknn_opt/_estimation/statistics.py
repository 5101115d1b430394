"""The statistics that can be estimated in a domain, each with its linearised values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bknn_opt._estimation.design import Design
from bknn_opt._estimation.domain import Domain
from bknn_opt._estimation.intervals import Spread
from bknn_opt._estimation.linearised import Donations, carried_weights, linearise
from bknn_opt._estimation.model import WorkingModel
from bknn_opt._estimation.outcomes import Outcome
from bknn_opt._estimation.window import Window


class Column(NamedTuple):
    """An outcome at the rows of a window."""

    y: np.ndarray  # (n, levels)
    binary: bool
    donations: Donations
    models: list[WorkingModel]


class Sample(NamedTuple):
    """A domain within the design, and some outcomes, at the rows of a window."""

    window: Window
    d: np.ndarray
    columns: list[Column]

    def domain(self, design: Design) -> Domain:
        own = self.d * self.window.inside
        carried = [carried_weights(each.donations, own) for each in self.columns]
        return Domain(
            design.at(self.window.rows), own, np.where(np.all(carried, axis=0), carried[0], 0)
        )


def sample_of(outcomes: Sequence[Outcome], d: np.ndarray, rows: np.ndarray) -> Sample:
    found = [each.finder.of(rows) for each in outcomes]
    # The working models' terms reach every respondent, and count for little in a tiny domain.
    models = [[] if each.finder.is_tiny(rows) else each.models for each in outcomes]
    window = Window(len(d), rows, found, whole=any(models))
    columns = [
        Column(each.y[window.rows], each.binary, window.within(donations), own)
        for each, donations, own in zip(outcomes, found, models, strict=True)
    ]
    return Sample(window, d[window.rows], columns)


def total(sample: Sample, level: int, place: int = 0) -> Spread:
    column = sample.columns[place]
    d = sample.d
    inside = sample.window.inside
    own = d * inside
    y = column.y[:, level]
    weighted, given, unknown = linearise(column.donations, level, y, d, inside)
    for model in column.models:
        sized = own * model.basis
        residuals, draws, variance = model.terms(
            level, sized, carried_weights(column.donations, sized)
        )
        weighted = weighted + residuals + draws
        given = given + residuals
        unknown = unknown + variance
    return Spread((own * y).sum(), False, column.binary, own * y, weighted, given, unknown)


def mean(sample: Sample, level: int) -> Spread:
    own = sample.d * sample.window.inside
    above = total(sample, level)
    return _over(above, Spread(own.sum(), False, True, own, own, 0 * own, 0 * own), above.binary)


def ratio(sample: Sample, level: int) -> Spread:
    return _over(total(sample, level), total(sample, 0, 1), False)


def _over(above: Spread, below: Spread, binary: bool) -> Spread:
    """The linearised value of a ratio R = Y/X is (z_y - R z_x) / X (Woodruff, 1971)."""
    size = below.estimate or np.nan
    r = above.estimate / size
    naive, weighted, given = (
        (a - r * b) / size for a, b in zip(above[3:6], below[3:6], strict=True)
    )
    unknown = (above.unknown + r**2 * below.unknown) / size**2
    return Spread(
        r,
        True,
        binary,
        naive,
        weighted,
        given,
        unknown,
        (below.naive / size, below.weighted / size),
    )


LINEAR: dict[str, Callable[[Sample, int], Spread]] = {"total": total, "mean": mean, "ratio": ratio}
