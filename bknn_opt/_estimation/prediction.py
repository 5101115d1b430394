"""The prediction m of a target: a linear fit plus the mean residual of nearby respondents.

A respondent is left out of its own prediction, so that residuals are not too small.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._neighbours import Metric, Neighbours
from bknn_opt._problem import Pool, Problem

NEARBY = 10  # respondents whose residuals are averaged
_MANY = 100_000  # with more respondents, those next in the class's spatial order are near enough
_ROWS_PER_SLOPE = 3  # with fewer respondents than this, slopes are mostly noise


def predict(
    problem: Problem,
    columns: tuple[int, ...],
    respondents: np.ndarray,
    rows: np.ndarray,
    y: np.ndarray,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """m at `rows` from some distance columns, and its linear part: (rows, levels) each.

    `y` (n, levels) is read at the `respondents`.
    """
    metric = Metric.fit(problem.z, columns)
    y = np.ascontiguousarray(y)
    slopes = len(metric.columns)
    if len(respondents) <= _ROWS_PER_SLOPE * slopes + 1:
        slopes = 0
    known, wanted = (
        np.column_stack([np.ones(len(each)), metric.whiten(each)[:, :slopes]])
        for each in (respondents, rows)
    )
    # In this basis the hat matrix is a plain product of rows.
    basis = np.zeros((len(y), slopes + 1))
    residual = np.zeros(y.shape)
    with single_threaded_blas():
        values, vectors = np.linalg.eigh(known.T @ known)
        rotation = vectors / np.sqrt(np.where(values > 1e-10 * values[-1], values, np.inf))
        basis[respondents] = known @ rotation
        basis[rows] = wanted @ rotation
        fitted = basis @ (basis[respondents].T @ y[respondents])
    residual[respondents] = (y - fitted)[respondents]

    near = nearby(problem, columns, respondents, rows, seed)
    near_residual = mean_over(near, residual)
    near_basis = mean_over(near, basis)
    near_leverage = np.einsum("is,is->i", basis[rows], near_basis)
    leverage = np.einsum("is,is->i", basis[rows], basis[rows])
    # Leaving row i out moves each fitted value by this, e_i / (1 - h_ii), times its leverage.
    deleted_residual = residual[rows] / np.maximum(1 - leverage, 1e-6)[:, None]
    m = fitted[rows] + near_residual + (near_leverage - leverage)[:, None] * deleted_residual
    # A respondent that alone fixes a slope, as in a rare category, has only its neighbours.
    alone = np.flatnonzero(leverage > 0.9)
    alone = alone[np.isin(rows[alone], respondents) & (near[alone] >= 0).any(axis=1)]
    m[alone] = mean_over(near[alone], y)
    return m, fitted[rows]


def nearby(
    problem: Problem, columns: tuple[int, ...], respondents: np.ndarray, rows: np.ndarray, seed: int
) -> np.ndarray:
    """Each row's nearest other respondents, with -1 in the places that hold none."""
    if len(respondents) > _MANY and len(columns) == problem.z.shape[1]:
        first = np.clip(
            respondents.searchsorted(rows) - NEARBY // 2, 0, len(respondents) - NEARBY - 1
        )
        near = sliding_window_view(respondents.astype(np.int32), NEARBY + 1)[first]
    else:
        # The rows pose as recipients with nothing to balance, to reuse the search for donors.
        pool = Pool(np.arange(len(rows)), respondents, columns)
        bare = problem.on(np.zeros(0, np.int64))
        mask = np.zeros((len(rows), 0), np.bool_)
        search = replace(bare, recipients=rows, d=np.ones(len(rows)), mask=mask, pools=(pool,))
        near = Neighbours(search, seed).cells(NEARBY + 1).donors.copy()
    itself = near == rows[:, None]
    near[itself] = -1
    near[~itself.any(axis=1), NEARBY:] = -1
    return near


@kernel
def mean_over(near: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean of `values` (n, levels) over each list of rows in `near`, or 0 if it is empty."""
    out = np.zeros((len(near), values.shape[1]))
    for r in range(len(near)):
        count = 0
        for other in near[r]:
            if other >= 0:
                count += 1
                for s in range(values.shape[1]):
                    out[r, s] += values[other, s]
        for s in range(values.shape[1]):
            out[r, s] /= max(count, 1)
    return out
