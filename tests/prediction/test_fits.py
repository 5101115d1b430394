"""The fits behind predictive distance, against their textbook forms."""

import numpy as np
import pandas as pd
import pytest
from fitting import class_departures, cross_fitted, fill_missing
from scipy import stats

from bknn_opt._prediction import class_slopes, fits
from bknn_opt._prediction import missing as missing_values
from bknn_opt._prediction.features import Features


def matrix_of(**columns):
    n = len(next(iter(columns.values())))
    features = Features(n, 0)
    for name, values in columns.items():
        features.add(name, values)
    return features.matrix(list(columns), np.ones(n, bool))


def test_the_ridge_has_the_penalty_of_generalised_cross_validation():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 6)) + 2
    y = 5 + x @ [0.5, 0.3, 0, 0, 0, 0] + rng.normal(size=40)
    centred = x - x.mean(axis=0)

    def solver(penalty):
        return np.linalg.solve(centred.T @ centred + penalty * np.eye(6), centred.T)

    def score(penalty):
        hat = centred @ solver(penalty)
        return np.sum((y - y.mean() - hat @ y) ** 2) / (39 - 1.4 * np.trace(hat)) ** 2

    slopes = solver(min(40 * np.geomspace(1e-5, 1e2, 22), key=score)) @ y
    fit = fits.ridge(x.T, y[:, None], np.zeros(6, bool))
    assert fit.slopes[:, 0] == pytest.approx(slopes, abs=1e-4)
    assert fit.intercept[0] == pytest.approx(y.mean() - x.mean(axis=0) @ slopes, abs=1e-3)


def test_predictions_keep_their_level_where_respondents_are_unlike_the_rest():
    x = np.linspace(0, 10, 300)
    matrix = matrix_of(x=x)
    y = 2 * x[matrix.rows, None] - 3
    responds = x[matrix.rows] > 4
    predictions = cross_fitted(matrix, y * responds[:, None], responds)
    assert predictions == pytest.approx(y, abs=0.05)


def residuals_in_classes():
    rng = np.random.default_rng(0)
    classes = rng.permutation(np.repeat([0, 1, 2, 3], [70, 30, 16, 4]))
    x = rng.normal(size=(120, 2)) + classes[:, None]
    e = rng.normal(size=(120, 2)) + (x[:, :1] - classes[:, None]) * (classes[:, None] - 0.7)
    return x, e, classes


def within(values, classes):
    return values - pd.DataFrame(values).groupby(classes).transform("mean").to_numpy()


def test_a_classs_slopes_are_a_ridge_fit_to_its_respondents_in_the_other_folds():
    x, e, classes = residuals_in_classes()
    responds = np.arange(120) % 5 > 0
    penalty = np.array([2.0, 7.0])
    found = class_slopes._fitted(
        x.T, np.arange(x.shape[1]), e, responds, classes, penalty
    ).departures
    x = within(x, classes)
    fold = np.arange(120) // 12
    for row in range(120):
        used = responds & (classes == classes[row]) & (fold != fold[row])
        slopes = np.linalg.solve(x[used].T @ x[used] + np.diag(penalty), x[used].T @ e[used])
        assert found[row] == pytest.approx(x[row] @ slopes, abs=1e-5)


def test_slopes_are_compared_by_a_score_test_in_the_classes_that_are_large_enough():
    x, e, classes = residuals_in_classes()
    chances, variances = class_slopes._differences(x.T, e, classes)
    x = within(x, classes)
    e = within(e, classes)
    for feature, values in enumerate(x.T):
        terms = pd.DataFrame(values[:, None] * e)
        scores = terms.groupby(classes).sum()[:3].to_numpy()
        noise = (terms**2).groupby(classes).sum()[:3].to_numpy()
        spread = np.bincount(classes, values**2)[:3]
        squares = scores**2 / noise
        least = min(stats.chi2.sf(squares.sum(), 6), 6 * stats.chi2.sf(squares.max(), 1))
        assert chances[feature] == pytest.approx(2 * least)
        excess = (scores**2 - noise).mean(axis=1) / spread
        assert variances[feature] == pytest.approx(excess.sum() / spread.sum())


def test_classes_get_slopes_of_their_own_only_where_these_differ():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 900))
    classes = np.arange(900) % 3
    noise = 0.3 * rng.normal(size=(900, 1))
    responds = np.arange(900) % 4 > 0
    assert not class_departures(x, noise, responds, classes).any()
    truth = ((classes - 1) * (3 * x[0] + 0.4 * x[2]))[:, None]
    found = class_departures(x, truth + noise, responds, classes)
    assert within(found - truth, classes).std() < 0.1


def test_gaps_that_depend_on_another_column_lie_on_the_regression_line():
    rng = np.random.default_rng(0)
    first = rng.normal(size=2000)
    second = np.where(first < 0.5, first + rng.normal(size=2000), np.nan)
    matrix = matrix_of(first=first, second=second)
    straight = ~matrix.curved
    matrix = matrix._replace(
        x=matrix.x[straight], variable=matrix.variable[straight], curved=matrix.curved[straight]
    )
    empty = matrix.empty[1]
    line = np.polyfit(matrix.x[0, ~empty], matrix.x[1, ~empty], 1)
    x = fill_missing(matrix, np.zeros(2000, bool), rng).x
    assert x[1, empty] == pytest.approx(np.polyval(line, x[0, empty]), rel=0.05)
    assert x[2] == pytest.approx(2 * (empty - empty.mean()))


def test_only_gaps_beyond_the_donors_rate_are_unshared():
    receives = np.arange(30) < 10
    empty = np.zeros((3, 30), bool)
    empty[0, :5] = True
    empty[1, 2:14] = True
    empty[2, 9:] = True
    rates = (missing_values.empty_rates(empty, rows) for rows in (receives, ~receives))
    assert missing_values.excess_share(*rates) == pytest.approx([1, 0.75, 0])


def test_the_precision_is_shrunk_only_where_features_are_collinear():
    x = np.random.default_rng(0).normal(size=(2, 100))
    np.testing.assert_allclose(missing_values.precision(x), np.linalg.inv(x @ x.T / 100))
    assert np.linalg.eigvalsh(missing_values.precision(x[[0, 0]]))[-1] == pytest.approx(
        1 / (0.02 + 2 / 100)
    )


def test_refilled_features_are_the_donors_and_the_other_gaps_open_again():
    values = np.array([np.nan, np.nan, 1, 2, 4, 8])
    features = Features(6, 0)
    features.add("x", values)
    assert not features.filled("x")
    features.copy_from_donors("x", np.array([0, 1]), np.array([2, 3]))
    features.copy_from_donors("x", np.array([1]), np.array([5]))
    matrix = features.matrix(["x"], np.ones(6, bool))
    x = matrix.x[0, np.argsort(matrix.rows)]
    assert x[:2].tolist() == [0, x[5]]
    assert matrix.rows[matrix.empty[0]].tolist() == [0]
    assert features.missing("x").tolist() == np.isnan(values).tolist()
    assert features.filled("x")


def test_a_skewed_amount_can_bend_like_its_logarithm():
    logs = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    matrix = matrix_of(x=np.exp(logs))
    x = np.column_stack([np.ones(400), matrix.x.T])
    wanted = logs[matrix.rows]
    assert matrix.curved.tolist() == [False, True, True]
    assert (wanted - x[:, :3] @ np.linalg.lstsq(x[:, :3], wanted)[0]).std() < 0.07
    assert (wanted**2 - x @ np.linalg.lstsq(x, wanted**2)[0]).std() < 0.3


def test_one_wild_value_leaves_the_others_standardised():
    values = np.append(np.random.default_rng(0).normal(50, 4, 300), 1e12)
    matrix = matrix_of(x=values)
    straight = matrix.x[0, np.argsort(matrix.rows)]
    assert straight[:-1] == pytest.approx(stats.zscore(values[:-1], ddof=1), abs=0.02)
    assert straight[-1] == 30


def test_a_number_with_few_values_can_give_each_its_own_level():
    codes = np.arange(200.0) % 5
    matrix = matrix_of(x=codes)
    y = np.array([3.0, -1, 4, 0, 2])[codes[matrix.rows].astype(int), None]
    assert cross_fitted(matrix, y, np.ones(200, bool)) == pytest.approx(y, abs=0.01)
