"""Whether the targets are roughly proportional to some auxiliary."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np

from bknn_opt._survey.survey import Survey

_MISFIT = 0.5  # of a target's mean absolute deviation, at most, is left by a common ratio
_OFF_ONE = 0.3  # the slope on logarithms may differ from 1 by this


def proportional_size(survey: Survey, names: Collection[Hashable]) -> Hashable | None:
    """The one of these auxiliaries that fits best, if it is positive and any fits."""
    if not survey.values.copies or len(survey.values.numeric) < len(survey.step.target):
        return None
    fits = {}
    for each in survey.balancing.variables:
        if each.name in names and each.levels is None and each.target is None:
            fits[each.name] = max(
                _misfit(each.values, y, survey) for y in survey.values.numeric.values()
            )
    best = min(fits, key=fits.__getitem__, default=None)
    return best if best is not None and fits[best] <= _MISFIT else None


def _misfit(size: np.ndarray, y: np.ndarray, survey: Survey) -> float:
    known = survey.roles.scope & (size > 0) & ~np.isnan(y)
    positive = known & (y > 0)
    if not (size[survey.recipients] > 0).all() or len(np.unique(size[positive])) < 3:
        return np.inf
    slope = np.polyfit(np.log(size[positive]), np.log(y[positive]), 1)[0]
    size = size[known]
    y = y[known]
    left = np.abs(y - size * y.sum() / size.sum()).sum()
    spread = np.abs(y - y.mean()).sum()
    return left / spread if abs(slope - 1) <= _OFF_ONE and spread else np.inf
