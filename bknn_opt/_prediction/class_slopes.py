"""Each class's own slopes, as departures from the fit over all classes.

    e_i = b_cᵀ x_i + noise,    b_cf ~ N(0, τ_f²)

e is what the pooled fit leaves, and c the class of row i. A feature f enters only if its slopes
differ between classes beyond chance. The b_c are ridge estimates, so a small class stays near the
pooled slopes and a large one gets its own.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

_FOLDS = 10
_ROUNDS = 4  # a strong difference can hide a weaker one until it has been fitted
_NEW_FEATURES = 5  # the most that one round adds
_CHANCE = 0.01  # that a round adds a feature although all classes have the same slopes
_TESTED_ROWS = 100_000
_TESTED_OUTCOMES = 8
_FEWEST = 5  # respondents in a class, for it to have a say in the test


class ClassSlopes(NamedTuple):
    departures: np.ndarray  # (n, outcomes) to add to the pooled predictions, cross-fitted like them
    features: np.ndarray  # (m,) those whose slopes differ between classes
    centres: np.ndarray  # (classes, m)
    slopes: np.ndarray  # (classes, m, outcomes) the mean over the folds

    def at(self, x: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """The departures of other rows, x (p, n). A class of -1 is a new one, and has none."""
        centred = (x[self.features].T - self.centres[classes]) * (classes >= 0)[:, None]
        return np.einsum("im,iml->il", centred, self.slopes[classes])


def class_slopes(
    x: np.ndarray, residuals: np.ndarray, responds: np.ndarray, classes: np.ndarray
) -> ClassSlopes | None:
    """None if the classes do not differ.

    `x` is (p, n) with its rows in random order, and `classes` (n,) counts from 0.
    """
    fit = None
    tested = np.flatnonzero(responds)[:_TESTED_ROWS]
    variances = np.zeros(len(x))
    for _ in range(_ROUNDS):
        left = (residuals - (fit.departures if fit else 0))[tested, :_TESTED_OUTCOMES]
        chances, found = _differences(x[:, tested], left, classes[tested])
        chances[variances > 0] = 1.0
        new = np.argsort(chances, kind="stable")[:_NEW_FEATURES]
        new = new[(chances[new] < _CHANCE / len(x)) & (found[new] > 0)]
        if not len(new):
            break
        variances[new] = found[new]
        used = np.flatnonzero(variances)
        penalty = left.var(axis=0).mean() / variances[used]
        fit = _fitted(x, used, residuals, responds, classes, penalty)
    return fit


def summing(groups: np.ndarray, size: int) -> Any:
    """The matrix whose product with rows of values sums them by group."""
    from scipy import sparse

    n = len(groups)
    return sparse.csr_array((np.ones(n), (groups, np.arange(n))), (size, n))


def centred_in_classes(values: np.ndarray, classes: np.ndarray, by_class: Any) -> np.ndarray:
    return values - _class_means(values, by_class)[classes]


def _class_means(values: np.ndarray, by_class: Any) -> np.ndarray:
    return by_class @ values / np.maximum(by_class.sum(axis=1), 1)[:, None]


def _differences(
    x: np.ndarray, residuals: np.ndarray, classes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each feature, the p-value of a score test that all b_cf are zero, and τ_f² by moments.

    The test looks for many small departures, and for one large one.
    """
    from scipy.special import chdtrc

    by_class = summing(classes, classes.max() + 1)
    x = centred_in_classes(x.T, classes, by_class)
    x_squared = x**2
    spread = by_class @ x_squared
    counted = (spread > 1e-6) & (np.bincount(classes) >= _FEWEST)[:, None]
    chi_squares = []
    excess = np.zeros(x.shape[1])
    for e in centred_in_classes(residuals, classes, by_class).T:
        scores = (by_class @ (x * e[:, None])) * counted
        # Summed row by row, the variance allows for errors that grow with the size.
        noise = (by_class @ (x_squared * e[:, None] ** 2)) * counted
        chi_squares.append(scores**2 / np.maximum(noise, 1e-12))
        excess += ((scores**2 - noise) / np.maximum(spread, 1e-6)).sum(axis=0)
    tests = np.maximum(counted.sum(axis=0) * len(chi_squares), 1)
    many = chdtrc(tests, np.sum(chi_squares, axis=(0, 1)))
    one = chdtrc(1, np.max(chi_squares, axis=(0, 1))) * tests
    variances = excess / len(chi_squares) / np.maximum((spread * counted).sum(axis=0), 1e-6)
    return 2 * np.minimum(many, one), variances


def _fitted(
    x: np.ndarray,
    features: np.ndarray,
    e: np.ndarray,
    responds: np.ndarray,
    classes: np.ndarray,
    penalty: np.ndarray,
) -> ClassSlopes:
    """Each row's b_cᵀx comes from the respondents in the other folds of its class."""
    n_classes = classes.max() + 1
    x = x[features].T.astype(float)
    centres = _class_means(x, summing(classes, n_classes))
    x = x - centres[classes]
    fold = np.arange(len(x)) * _FOLDS // len(x)
    by_part = summing(classes * _FOLDS + fold, n_classes * _FOLDS)
    both = np.hstack([x, e])
    products = np.stack([by_part @ (both * (each * responds)[:, None]) for each in x.T], axis=1)
    products = products.reshape(n_classes, _FOLDS, *products.shape[1:])
    others = products.sum(axis=1, keepdims=True) - products
    m = len(penalty)
    slopes = np.linalg.solve(others[..., :m] + np.diag(penalty + 1e-6), others[..., m:])
    departures = np.zeros(e.shape)
    for feature, values in enumerate(x.T):
        departures += values[:, None] * slopes[classes, fold, feature]
    return ClassSlopes(departures, features, centres, slopes.mean(axis=1))
