"""The statistics that can be estimated.

Each takes an outcome, one of its levels, the design weights and a domain, and gives the estimate
with its linearised values.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bknn_opt._estimation.intervals import Spread
from bknn_opt._estimation.linearised import carried_weights, linearise
from bknn_opt._estimation.outcomes import Outcome

Statistic = Callable[[Outcome, int, np.ndarray, np.ndarray], Spread]


def total(outcome: Outcome, level: int, d: np.ndarray, inside: np.ndarray) -> Spread:
    y = outcome.y[:, level]
    own, (weighted, given, unknown) = d * inside, linearise(outcome.donations, level, y, d, inside)
    for model in outcome.models:
        sized = own * model.basis
        residuals, draws, variance = model.terms(
            level, sized, carried_weights(outcome.donations, sized)
        )
        weighted, given, unknown = (
            weighted + residuals + draws,
            given + residuals,
            unknown + variance,
        )
    return Spread((own * y).sum(), False, outcome.binary, own * y, weighted, given**2 + unknown)


def mean(outcome: Outcome, level: int, d: np.ndarray, inside: np.ndarray) -> Spread:
    """A ratio of two totals, so its linearised value is (z - mean) / Σd (Woodruff, 1971)."""
    above, own = total(outcome, level, d, inside), d * inside
    size = own.sum()
    estimate = above.estimate / size
    naive, weighted = ((each - estimate * own) / size for each in (above.naive, above.weighted))
    return Spread(estimate, True, outcome.binary, naive, weighted, above.nonresponse / size**2)


STATISTICS: dict[str, Statistic] = {"total": total, "mean": mean}
