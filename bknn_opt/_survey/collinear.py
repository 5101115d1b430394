"""Decide the rank of the balancing columns, before any solver sees them.

Some columns follow from others but for rounding: a total stored in float32, or the predicted shares
of a category, which add up to 1. That noise would be one more variable to balance, and too faint
for any solver. So such a column is replaced by its fit, which is within 1e-5 standard deviations of
it. The dependence is then exact, and the verdict and every solver see the same rank.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._neighbours import Metric, inverse_sd
from bknn_opt._table.columns import Variable

_EXACT = 1e-13  # a misfit below this share of the column's range is left as it is
_NO_PART = 1e-5  # a standardised slope below this is itself only noise
_ROUNDING = 1e-4  # standard deviations; the most that a row outside the fit may be moved
_OUTLIER_RESIDUAL = 0.1  # standard deviations


def without_rounding_noise(x: np.ndarray, variables: Sequence[Variable]) -> np.ndarray:
    """`x` (n, q) encodes the `variables`, with NaN where missing. Without noise, x is returned.

    A target's predictions can depend on each other and on the auxiliaries. Those of another target
    are summed over other recipients, and so are no part of the same equations.
    """
    starts = np.cumsum([0, *(each.width for each in variables)])
    amounts = [(each, s) for each, s in zip(variables, starts, strict=False) if not each.levels]
    # With several targets an auxiliary has a column for each, and these must stay equal.
    copies: dict[object, list[int]] = {}
    for each, column in amounts:
        if each.target is None:
            copies.setdefault(each.name, []).append(column)
    shared = [columns[0] for columns in copies.values()]
    smooth = _smoothed(x, [], shared)
    if smooth is not x:
        for columns in copies.values():
            smooth[:, columns] = smooth[:, columns[:1]]
    for target in sorted({each.target for each, _ in amounts if each.target is not None}):
        smooth = _smoothed(smooth, shared, [s for each, s in amounts if each.target == target])
    return smooth


def _smoothed(x: np.ndarray, given: list[int], free: list[int]) -> np.ndarray:
    """Replace those of the `free` columns that earlier ones, or the `given` ones, determine."""
    columns = given + free
    if len(columns) < 2:
        return x
    independent = Metric.fit(x, tuple(columns)).columns
    # np.setdiff1d is slow for so few numbers, and this runs for every class.
    dependent = np.array(sorted(set(free).difference(independent)), np.int64)
    if not len(dependent) or not len(independent):
        return x
    complete = ~np.isnan(x[:, columns]).any(axis=1)
    scale = inverse_sd(x)
    standard = (x - x[complete.argmax()]) * scale
    smooth = x
    for column in dependent[scale[dependent] > 0]:
        slopes = _fit(standard, complete, independent, column)
        parts = independent[np.abs(slopes[1:]) > _NO_PART]
        slopes = _fit(standard, complete, parts, column)
        own = standard[:, column]
        noise = own - slopes[0] - np.einsum("is,s->i", standard[:, parts], slopes[1:])
        # A row that lacks only some unrelated column has the same noise, and must lose it too.
        rows = complete | (np.abs(noise) < _ROUNDING)
        # The rank was found without outliers, so a large residual is real and must stay.
        if _EXACT * np.abs(own[rows]).max() < np.abs(noise[rows]).max() < _OUTLIER_RESIDUAL:
            if smooth is x:
                smooth = x.copy()
            smooth[rows, column] -= noise[rows] / scale[column]
    return smooth


def _fit(x: np.ndarray, rows: np.ndarray, predictors: np.ndarray, column: int) -> np.ndarray:
    """The intercept and the slopes of least squares."""
    design = np.column_stack([np.ones(rows.sum()), x[np.ix_(rows, predictors)]])
    with single_threaded_blas():
        return np.linalg.lstsq(design, x[rows, column])[0]
