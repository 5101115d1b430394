"""The prediction m of a target: a linear fit plus the mean residual of nearby respondents.

A respondent is left out of its own prediction, so that residuals are not too small.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._neighbours import Metric, Neighbours
from bknn_opt._problem import Pool, Problem

_NEARBY = 10
_ROWS_PER_SLOPE = 3  # with fewer respondents than this, slopes are mostly noise


def predict(
    problem: Problem,
    columns: tuple[int, ...],
    respondents: np.ndarray,
    rows: np.ndarray,
    y: np.ndarray,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """m at `rows` from some distance columns, and its linear part: (rows, outcomes) each.

    `y` (n, outcomes) is read at the `respondents`.
    """
    metric = Metric.fit(problem.z, columns)
    slopes = len(metric.columns) * (len(respondents) > _ROWS_PER_SLOPE * len(metric.columns) + 1)
    known, wanted = (
        np.column_stack([np.ones(len(each)), metric.whiten(each)[:, :slopes]])
        for each in (respondents, rows)
    )
    # In this basis the hat matrix is a plain product of rows.
    basis, residual = np.zeros((len(y), slopes + 1)), np.zeros(y.shape)
    with single_threaded_blas():
        values, vectors = np.linalg.eigh(known.T @ known)
        rotation = vectors / np.sqrt(np.where(values > 1e-10 * values[-1], values, np.inf))
        basis[respondents], basis[rows] = known @ rotation, wanted @ rotation
        fitted = basis @ (basis[respondents].T @ y[respondents])
    residual[respondents] = (y - fitted)[respondents]

    near, share = _nearby(problem, columns, respondents, rows, seed)
    near_residual, near_leverage = np.zeros((len(rows), y.shape[1])), np.zeros(len(rows))
    for other, part in zip(near.T, share.T, strict=True):
        near_residual += part[:, None] * residual[other]
        near_leverage += part * np.einsum("is,is->i", basis[rows], basis[other])
    leverage = np.einsum("is,is->i", basis[rows], basis[rows])
    # Leaving row i out moves each fitted value by this, e_i / (1 - h_ii), times its leverage.
    deleted_residual = residual[rows] / np.maximum(1 - leverage, 1e-6)[:, None]
    m = fitted[rows] + near_residual + (near_leverage - leverage)[:, None] * deleted_residual
    # A respondent that alone fixes a slope, as in a rare category, has only its neighbours.
    alone = (leverage > 0.9) & np.isin(rows, respondents) & (share.sum(axis=1) > 0)
    m[alone] = np.einsum("ic,ict->it", share[alone], y[near[alone]])
    return m, fitted[rows]


def _nearby(
    problem: Problem, columns: tuple[int, ...], respondents: np.ndarray, rows: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest other respondents, and their shares in its mean."""
    pool = Pool(np.arange(len(rows)), respondents, columns)
    bare = problem.on(np.zeros(0, np.int64))
    mask = np.zeros((len(rows), 0), np.bool_)
    search = replace(bare, recipients=rows, d=np.ones(len(rows)), mask=mask, pools=(pool,))
    near = Neighbours(search, seed).cells(_NEARBY + 1).donors
    used = near != rows[:, None]
    used &= used.cumsum(axis=1) <= _NEARBY
    return near, used / np.maximum(used.sum(axis=1, keepdims=True), 1)
