"""A linear constraint on the unknowns of many rows, and the range that several leave for one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bknn_opt._rules.terms import Key

_CANCELLED = 1e-10  # a slope below this share of those that it came from has cancelled


class LinearLimit(NamedTuple):
    """Σ slope × unknown is at most the limit, or equals it."""

    slopes: Mapping[Key, float]
    equal: bool
    limit: np.ndarray  # (n,) NaN in the rows that it does not bind
    slack: np.ndarray  # (n,) by how much it may be missed

    def within(self, rows: np.ndarray) -> LinearLimit:
        return self._replace(limit=np.where(rows, self.limit, np.nan))

    def cancelling(self, key: Key, other: LinearLimit) -> LinearLimit:
        """This one, less the multiple of the `other` that removes a column."""
        factor = self.slopes[key] / other.slopes[key]
        slopes = dict(self.slopes)
        for each, slope in other.slopes.items():
            slopes[each] = slopes.get(each, 0.0) - factor * slope
            if abs(slopes[each]) <= _CANCELLED * abs(factor * slope):
                del slopes[each]
        limit = self.limit - factor * other.limit
        return LinearLimit(slopes, self.equal, limit, self.slack + abs(factor) * other.slack)


class Range(NamedTuple):
    """Arrays (n,)."""

    value: np.ndarray  # that the equalities give, or NaN
    low: np.ndarray  # that the bounds allow; infinite if there is none
    high: np.ndarray
    low_slack: np.ndarray  # by how much each may be missed
    high_slack: np.ndarray
    conflict: np.ndarray  # no values of the unknowns meet all the constraints
