"""Quantiles, with Woodruff's (1952) interval: that of the distribution function, inverted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from bknn_opt._estimation.design import Design
from bknn_opt._estimation.domain import Domain
from bknn_opt._estimation.intervals import Measured, measure, student
from bknn_opt._estimation.outcomes import Outcome
from bknn_opt._estimation.statistics import Column, Sample, mean
from bknn_opt._estimation.window import Window

_ROUNDING = 1e-12  # by which a sum of weights may miss a share that it equals


def quantiles(
    outcome: Outcome,
    design: Design,
    d: np.ndarray,
    rows: np.ndarray,
    qs: Sequence[float],
    level: float,
) -> Iterator[tuple[float, Measured, Domain]]:
    """Each is the smallest value with at least that share of the weight at or below it."""
    y = outcome.y[:, 0]
    order = rows[np.argsort(y[rows])]
    values = y[order]
    weights = d[order] / d[order].sum()
    below = weights.cumsum()

    def at(share: float) -> float:
        if not -_ROUNDING <= share <= 1 + _ROUNDING:
            return np.nan
        return float(values[min(below.searchsorted(share - _ROUNDING), len(values) - 1)])

    for q in qs:
        donations = outcome.surroundings.donations(rows, y, estimate := at(q))
        window = Window(len(d), rows, [donations])
        column = Column(
            (y[window.rows, None] <= estimate) * 1.0, False, window.within(donations), []
        )
        sample = Sample(window, d[window.rows], [column])
        domain = sample.domain(design)
        spread = mean(sample, 0)
        share = measure(domain, spread, level)
        if domain.exact or not domain.measurable:
            error = 0.0 if domain.exact else np.nan
            yield (
                estimate,
                Measured(error, estimate + error, estimate + error, error, share.df),
                domain,
            )
            continue
        t = student(share.df, (1 - level) / 2)
        centre = spread.estimate
        half = share.high - centre
        plain = t * share.se
        naive = t * share.naive_se
        # Any estimate lifts the function above q by one row's weight. Ties lift it further.
        lift = centre - q - weights[values == estimate].max()
        if estimate == values[-1]:
            # Every row is at or below it, so the indicator shows no variance.
            half = plain = naive = t * np.sqrt(q * (1 - q) / domain.effective_size)
            lift = 1 - q
        # Many rows at the estimate put the function far above q, and would hide lower values.
        centre = q if lift > half / 2 else centre
        se, naive_se = (
            (at(centre + each) - at(centre - each)) / (2 * t) for each in (plain, naive)
        )
        yield (
            estimate,
            Measured(se, at(centre - half), at(centre + half), naive_se, share.df),
            domain,
        )
