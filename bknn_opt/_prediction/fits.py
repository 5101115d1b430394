"""Cross-fitted predictions: each fold of rows is predicted from the respondents of the others.

So no respondent's value enters its own prediction, and donors and recipients are predicted alike.
Leaving out one row at a time would not do: among equal rows it would make the prediction a
function of the row's own value, and the nearest donors would be those with the most typical one.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._prediction.class_slopes import ClassSlopes, class_slopes
from bknn_opt._prediction.features import Matrix

MOST_ROWS = 30_000  # respondents in a ridge fit; more add nothing that matching can use
_FOLDS = 10
_ESTIMATOR_FOLDS = 5  # the user's estimator may be slow
_PENALTIES = np.geomspace(1e-5, 1e2, 22)  # for each row in the fit
_BENDS = (1.0, 0.2, 0.0)  # scales tried for the curved features; 0 leaves them out
_PROBE = 2000  # rows searched for repeats


class SharedPredictions(NamedTuple):
    """One prediction for all rows with the same predictors, so that they tie as donors."""

    hashes: np.ndarray  # (kinds,) of the distinct rows of predictors, sorted
    predictions: np.ndarray  # (kinds, outcomes)
    within_classes: bool  # rows of different classes are never the same

    def replacing(self, own: np.ndarray, x: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """Other rows' `own` predictions, or the shared one where their predictors have one."""
        hashes = _hashed(x, classes if self.within_classes else None)
        kind = np.searchsorted(self.hashes, hashes).clip(max=len(self.hashes) - 1)
        return np.where((self.hashes[kind] == hashes)[:, None], self.predictions[kind], own)


@dataclass(frozen=True)
class Predictor:
    """What cross-fitting leaves for other rows: the mean of the folds' fits."""

    folds: list[Callable[[np.ndarray], np.ndarray]]  # each from x (p, n) to (n, outcomes)
    by_class: ClassSlopes | None = None
    shared: SharedPredictions | None = None

    def __call__(self, x: np.ndarray, classes: np.ndarray) -> np.ndarray:
        predictions = np.mean([fold(x) for fold in self.folds], axis=0)
        if self.by_class:
            predictions = predictions + self.by_class.at(x, classes)
        return self.shared.replacing(predictions, x, classes) if self.shared else predictions


def cross_fit(
    matrix: Matrix,
    y: np.ndarray,
    responds: np.ndarray,
    estimator: Any = None,
    classes: np.ndarray | None = None,
) -> tuple[np.ndarray, Predictor]:
    """Predictions (n, outcomes) of `y`, which is read where a row `responds`; and their fits.

    With `classes` (n,), the ridge gives each its own slopes as far as its size allows.
    """
    x = matrix.x
    known = np.flatnonzero(responds)
    predictions, folds = _pooled(matrix, y, known, estimator)
    by_class = None
    if classes is not None and estimator is None and len(x):
        by_class = class_slopes(x, y - predictions, responds, classes)
    slope_classes = classes if by_class else None  # None where all share the pooled slopes
    if by_class and slope_classes is not None:
        # To the first pooled fit these differences were noise, and blurred its other slopes.
        predictions, folds = _pooled(matrix, y - by_class.departures, known, None)
        if by_class := class_slopes(x, y - predictions, responds, slope_classes):
            predictions = predictions + by_class.departures
            by_class = by_class._replace(departures=np.zeros(0))  # too large to keep
    shared = None
    if np.ptp(predictions, axis=0).any():
        predictions, shared = _equal_for_equal_rows(x, slope_classes, predictions)
    return predictions, Predictor(folds, by_class, shared)


def _pooled(
    matrix: Matrix, y: np.ndarray, known: np.ndarray, estimator: Any
) -> tuple[np.ndarray, list[Any]]:
    """The predictions, and each fold's fit."""
    x = matrix.x
    count = min(_FOLDS if estimator is None else _ESTIMATOR_FOLDS, len(known))
    fits: list[Any] = []
    if count >= 2 and len(x):
        parts = np.array_split(known, count)
        ends = [0, *(part[0] for part in parts[1:]), len(y)]
        folds = [slice(start, stop) for start, stop in itertools.pairwise(ends)]
        if estimator is None:
            fits = _ridges(matrix, y, parts)
        else:
            others = (np.setdiff1d(known, part, assume_unique=True) for part in parts)
            fits = [_FittedEstimator(estimator, x.T[rows], y[rows]) for rows in others]
    if not fits:
        mean = y[known].mean(axis=0)
        return np.tile(mean, (len(y), 1)), [partial(_linear, mean, np.zeros((len(x), len(mean))))]
    return np.concatenate([fit(x[:, fold]) for fit, fold in zip(fits, folds, strict=True)]), fits


def _ridges(matrix: Matrix, y: np.ndarray, parts: list[np.ndarray]) -> list[Any]:
    """A fit without each part of the respondents; none if they would differ only by noise."""
    rows = (part[: MOST_ROWS // len(parts)] for part in parts)
    moments = [_moments(matrix.x.take(each, axis=1), y[each]) for each in rows]
    whole = sum(moments[1:], moments[0])
    penalty = _penalty(whole, matrix.curved)
    if penalty.min() >= whole[0, 0] * _PENALTIES[-1]:
        return []
    fits = (_ridge(whole - each, penalty) for each in moments)
    return [partial(_linear, fit.intercept, fit.slopes) for fit in fits]


def _linear(intercept: np.ndarray, slopes: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (slopes.T.astype(np.float32) @ x).T + intercept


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
    p = len(penalty)
    products = _centred(moments)
    means = moments[0, 1:] / moments[0, 0]
    normal = products[:p, :p] + np.diag(penalty)
    slopes = np.linalg.solve(normal, products[:p, p:])
    return Ridge(means[p:] - means[:p] @ slopes, slopes, normal)


def _penalty(moments: np.ndarray, curved: np.ndarray) -> np.ndarray:
    """Each feature's ridge penalty, by generalised cross-validation (Golub, Heath, Wahba, 1979)."""
    p = len(curved)
    n = moments[0, 0]
    products = _centred(moments)
    best = np.inf
    found = np.full(p, n * _PENALTIES[-1])
    for bend in _BENDS if curved.any() else _BENDS[:1]:
        scale = np.where(curved, bend, 1.0)
        values, vectors = np.linalg.eigh(products[:p, :p] * np.outer(scale, scale))
        signal = ((vectors.T @ (scale[:, None] * products[:p, p:])) ** 2).sum(axis=1)
        values = np.maximum(values, 0)
        lam = n * _PENALTIES[:, None]
        explained = (signal * (values + 2 * lam) / (values + lam) ** 2).sum(axis=1)
        # Counting each degree of freedom 1.4 times guards against fitting noise in few rows.
        left = np.maximum(n - 1 - 1.4 * (values / (values + lam)).sum(axis=1), 1e-9)
        score = np.maximum(np.trace(products[p:, p:]) - explained, 1e-6 * n) / left**2
        if score.min() < best * (1 - 1e-9):
            best = score.min()
            heaviest_best = len(score) - 1 - score[::-1].argmin()
            found = lam[heaviest_best] / np.maximum(scale, 1e-6) ** 2
    return found


class _FittedEstimator:
    """Copies of the user's estimator: a classifier of the levels, or else one for each outcome."""

    def __init__(self, estimator: Any, x: np.ndarray, y: np.ndarray) -> None:
        self._kinds = None  # the distinct rows of y, for a classifier
        wanted = list(y.T)
        if hasattr(estimator, "predict_proba"):
            self._kinds, codes = np.unique(y, axis=0, return_inverse=True)
            wanted = [codes.ravel()] if len(self._kinds) > 1 else []
        self._models = [copy.deepcopy(estimator) for _ in wanted]
        for model, values in zip(self._models, wanted, strict=True):
            model.fit(x, values)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self._kinds is None:
            return np.column_stack([np.ravel(model.predict(x.T)) for model in self._models])
        if not self._models:
            return np.tile(self._kinds, (x.shape[1], 1))
        return np.asarray(self._models[0].predict_proba(x.T)) @ self._kinds


def _equal_for_equal_rows(
    x: np.ndarray, classes: np.ndarray | None, predictions: np.ndarray
) -> tuple[np.ndarray, SharedPredictions | None]:
    """Rows with the same predictors share their mean prediction. Very many kinds are not kept."""
    probe = _hashed(x[:, :_PROBE], None if classes is None else classes[:_PROBE])
    if len(np.unique(probe)) == len(probe):
        return predictions, None
    hashes, kind, counts = np.unique(_hashed(x, classes), return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(kind, each) / counts for each in predictions.T])
    if len(hashes) > MOST_ROWS:
        return means[kind], None
    return means[kind], SharedPredictions(hashes, means, classes is not None)


def _hashed(x: np.ndarray, classes: np.ndarray | None) -> np.ndarray:
    """(n,) a number that is the same for rows with the same predictors and class."""
    hashes = np.zeros(x.shape[1], np.uint64)
    for feature in x if classes is None else [*x, classes]:
        bits = np.asarray(feature, np.float32).view(np.uint32)
        hashes = (hashes + bits) * np.uint64(0x9E3779B97F4A7C15)
    return hashes
