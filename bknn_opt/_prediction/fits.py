"""Cross-fitted predictions: each fold of rows is predicted from the respondents of the others.

So no respondent's value enters its own prediction, and donors and recipients are predicted alike.
Leaving out one row at a time would not do: among equal rows it would make the prediction a
function of the row's own value, and the nearest donors would be those with the most typical one.
"""

from __future__ import annotations

import copy
import itertools
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._prediction.class_slopes import class_departures
from bknn_opt._prediction.features import Matrix

MOST_ROWS = 30_000  # respondents in a ridge fit; more add nothing that matching can use
_FOLDS, _ESTIMATOR_FOLDS = 10, 5  # the user's estimator may be slow
_PENALTIES = np.geomspace(1e-5, 1e2, 22)  # for each row in the fit
_BENDS = (1.0, 0.2, 0.0)  # scales tried for the curved features; 0 leaves them out
_PROBE = 2000  # rows searched for repeats


def cross_fitted(
    matrix: Matrix,
    y: np.ndarray,
    responds: np.ndarray,
    estimator: Any = None,
    classes: np.ndarray | None = None,
) -> np.ndarray:
    """Predictions (n, outcomes) of `y`, which is read where a row `responds`.

    With `classes` (n,), the ridge gives each its own slopes as far as its size allows.
    """
    x, known = matrix.x, np.flatnonzero(responds)
    predictions = _pooled(matrix, y, known, estimator)
    if classes is not None and estimator is None and len(x):
        departures = class_departures(x, y - predictions, responds, classes)
        if departures.any():
            # To the first pooled fit these differences were noise, and blurred its other slopes.
            predictions = _pooled(matrix, y - departures, known, None)
            predictions = predictions + class_departures(x, y - predictions, responds, classes)
            x = np.vstack([x, classes], dtype=np.float32)
    varies = np.ptp(predictions, axis=0).any()
    return _equal_for_equal_rows(x, predictions) if varies else predictions


def _pooled(matrix: Matrix, y: np.ndarray, known: np.ndarray, estimator: Any) -> np.ndarray:
    x = matrix.x
    count = min(_FOLDS if estimator is None else _ESTIMATOR_FOLDS, len(known))
    if count < 2 or not len(x):
        return np.tile(y[known].mean(axis=0), (len(y), 1))
    ends = [0, *(part[0] for part in np.array_split(known, count)[1:]), len(y)]
    folds = [slice(start, stop) for start, stop in itertools.pairwise(ends)]
    if estimator is not None:
        parts = [_by_estimator(estimator, x.T, y, known, fold) for fold in folds]
    else:
        rows = (part[: MOST_ROWS // count] for part in np.array_split(known, count))
        moments = [_moments(x.take(each, axis=1), y[each]) for each in rows]
        whole = sum(moments[1:], moments[0])
        penalty = _penalty(whole, matrix.curved)
        if penalty.min() >= whole[0, 0] * _PENALTIES[-1]:  # the folds would differ only by noise
            return np.tile(y[known].mean(axis=0), (len(y), 1))
        fits = (_ridge(whole - each, penalty) for each in moments)
        parts = [
            (fit.slopes.T.astype(np.float32) @ x[:, fold]).T + fit.intercept
            for fit, fold in zip(fits, folds, strict=True)
        ]
    return np.concatenate(parts)


class Ridge(NamedTuple):
    intercept: np.ndarray  # (outcomes,)
    slopes: np.ndarray  # (p, outcomes)
    normal: np.ndarray  # (p, p) the centred XᵀX plus the penalty


def ridge(x: np.ndarray, y: np.ndarray, curved: np.ndarray) -> Ridge:
    """One fit to all of x (p, n) and y (n, outcomes)."""
    moments = _moments(x, y)
    return _ridge(moments, _penalty(moments, curved))


def _moments(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The products of (1, x, y) with itself."""
    both = np.vstack([np.ones(len(y)), x, y.T], dtype=np.float32)
    return (both @ both.T).astype(float)


def _centred(moments: np.ndarray) -> np.ndarray:
    return moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / moments[0, 0]


def _ridge(moments: np.ndarray, penalty: np.ndarray) -> Ridge:
    p, products, means = len(penalty), _centred(moments), moments[0, 1:] / moments[0, 0]
    normal = products[:p, :p] + np.diag(penalty)
    slopes = np.linalg.solve(normal, products[:p, p:])
    return Ridge(means[p:] - means[:p] @ slopes, slopes, normal)


def _penalty(moments: np.ndarray, curved: np.ndarray) -> np.ndarray:
    """Each feature's ridge penalty, by generalised cross-validation (Golub, Heath, Wahba, 1979)."""
    p, n, products = len(curved), moments[0, 0], _centred(moments)
    best, found = np.inf, np.full(p, n * _PENALTIES[-1])
    for bend in _BENDS if curved.any() else _BENDS[:1]:
        scale = np.where(curved, bend, 1.0)
        values, vectors = np.linalg.eigh(products[:p, :p] * np.outer(scale, scale))
        signal = ((vectors.T @ (scale[:, None] * products[:p, p:])) ** 2).sum(axis=1)
        values, lam = np.maximum(values, 0), n * _PENALTIES[:, None]
        explained = (signal * (values + 2 * lam) / (values + lam) ** 2).sum(axis=1)
        # Counting each degree of freedom 1.4 times guards against fitting noise in few rows.
        left = np.maximum(n - 1 - 1.4 * (values / (values + lam)).sum(axis=1), 1e-9)
        score = np.maximum(np.trace(products[p:, p:]) - explained, 1e-6 * n) / left**2
        if score.min() < best * (1 - 1e-9):
            best, found = (
                score.min(),
                lam[len(score) - 1 - score[::-1].argmin()] / np.maximum(scale, 1e-6) ** 2,
            )
    return found


def _by_estimator(
    estimator: Any, x: np.ndarray, y: np.ndarray, known: np.ndarray, fold: slice
) -> np.ndarray:
    """A classifier is fitted to the levels, and any other estimator to each outcome."""
    train = known[(known < fold.start) | (known >= fold.stop)]

    def fitted(values: np.ndarray) -> Any:
        model = copy.deepcopy(estimator)
        model.fit(x[train], values)
        return model

    if not hasattr(estimator, "predict_proba"):
        return np.column_stack([np.ravel(fitted(each).predict(x[fold])) for each in y[train].T])
    kinds, codes = np.unique(y[train], axis=0, return_inverse=True)
    if len(kinds) == 1:
        return np.tile(kinds, (len(x[fold]), 1))
    return np.asarray(fitted(codes.ravel()).predict_proba(x[fold])) @ kinds


def _equal_for_equal_rows(x: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """Rows with the same predictors share their mean prediction, so that they tie as donors."""

    def hashed(rows: slice) -> np.ndarray:
        code = np.zeros(len(predictions[rows]), np.uint64)
        for feature in x[:, rows]:
            code = (code + feature.view(np.uint32)) * np.uint64(0x9E3779B97F4A7C15)
        return code

    probe = hashed(slice(_PROBE))
    if len(np.unique(probe)) == len(probe):
        return predictions
    _, kind, counts = np.unique(hashed(slice(None)), return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(kind, each) / counts for each in predictions.T])[kind]
