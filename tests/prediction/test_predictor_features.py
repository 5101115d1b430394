"""How predictors are encoded, filled and fitted, against plain statements of each."""

import numpy as np
import pytest
from fitting import class_departures, cross_fitted, fill_missing
from scipy import stats

from bknn_opt._prediction import class_slopes, fits
from bknn_opt._prediction import missing as missing_values
from bknn_opt._prediction.features import Features, Matrix


def encoded(values, categorical=False):
    """The features of one variable, (features, rows), in the rows' own order."""
    features = Features(len(values), 0)
    features.add("x", np.array(values, float), range(999) if categorical else None)
    return in_order(features, "x", len(values))


def in_order(features, name, n):
    matrix = features.matrix([name], np.ones(n, bool))
    return matrix.x[:, np.argsort(matrix.rows)]


def matrix_of(x, curved=None):
    """A feature for each row of x, with NaN where it is missing."""
    missing = np.isnan(x)
    curved = np.zeros(len(x), bool) if curved is None else curved
    x = np.nan_to_num(x).astype(np.float32)
    return Matrix(np.arange(x.shape[1]), x, np.arange(len(x)), curved, missing, missing)


def test_a_level_is_twice_its_centred_dummy_and_zero_where_missing():
    found = encoded([0, 1, 1, 2, 2, 2, 2, 2, np.nan], categorical=True)
    dummies = np.array([0, 1, 1, 2, 2, 2, 2, 2]) == np.array([[2], [1], [0]])
    assert found[:, :8] == pytest.approx(2 * (dummies - [[5 / 8], [2 / 8], [1 / 8]]))
    assert not found[:, 8].any()


@pytest.mark.parametrize(("levels", "features"), [(2, 1), (3, 3), (100, 100), (101, 100)])
def test_the_commonest_hundred_levels_have_a_feature(levels, features):
    assert len(encoded(np.arange(levels), categorical=True)) == features


@pytest.mark.parametrize(("values", "features"), [(2, 1), (3, 2), (8, 7), (9, 2)])
def test_up_to_eight_values_can_each_have_a_level(values, features):
    """Nine even steps have a normal score that is nearly straight, and so only its square."""
    assert len(encoded(np.arange(360) % values)) == features


def test_an_amount_bends_by_its_normal_score_and_half_its_square():
    values = np.exp(np.linspace(0, 6, 40))
    score = stats.norm.ppf((np.arange(40) + 0.5) / 40)
    basis, sizes = np.linalg.qr(np.column_stack([np.ones(40), values, score, score**2 / 2]))
    found = encoded([*values, np.nan])
    assert found[0, :40] == pytest.approx(stats.zscore(values, ddof=1), abs=1e-5)
    assert found[1:, :40] == pytest.approx((basis * sizes.diagonal()).T[2:], abs=1e-4)
    assert not found[:, 40].any()


@pytest.mark.parametrize(("new", "kept"), [(0.028, False), (0.032, True)])
def test_a_bend_is_kept_if_it_adds_three_parts_in_a_hundred(new, kept):
    score = stats.norm.ppf((np.arange(40) + 0.5) / 40)
    powers = np.linspace(0.01, 1, 400)
    left = [1 - np.corrcoef(np.exp(power * score), score)[0, 1] ** 2 for power in powers]
    found = encoded(np.exp(np.interp(new, left, powers) * score))
    explained = found.T @ np.linalg.lstsq(found.T, score)[0]
    assert np.allclose(explained, score, atol=1e-4) == kept


def test_a_constant_has_one_feature_of_zeros():
    assert encoded([4, 4, 4, np.nan]).tolist() == [[0, 0, 0, 0]]


def test_a_rare_value_outside_the_sample_still_has_a_feature(monkeypatch):
    monkeypatch.setattr("bknn_opt._prediction.features._SAMPLE", 3)
    for place in range(10):
        values = np.eye(10)[place]
        found = encoded(values)[0]
        assert found[place] > found[place - 1] + 1


def test_computed_and_provisional_values_fill_a_variable_but_keep_what_was_missing():
    features = Features(4, 0)
    features.add("x", np.array([np.nan, 1, 2, 3]))
    features.add("z", np.array([5, 6, np.nan, 7]))
    features.update("x", np.array([9.0, 1, 2, 3]))
    features.start("z", np.full((2, 4), 8.0))
    assert in_order(features, "x", 4)[0] == pytest.approx(
        [7, -1, 0, 1]
    )  # standardised as 1, 2, 3 were
    assert in_order(features, "z", 4)[0].tolist() == [-1, 0, 8, 1]
    matrix = features.matrix(["x", "z"], np.array([True, False, True, True]))
    assert not matrix.empty.any()
    assert [matrix.rows[each].tolist() for each in matrix.missing] == [[0], [2]]
    assert sorted(matrix.rows) == [0, 2, 3]
    assert [features.filled(name) for name in ("x", "z", "other")] == [True, True, False]


def test_first_values_are_drawn_only_for_what_a_later_step_fills():
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], 2000)
    agrees = np.where(rng.random(2000) < 0.9, x, -x)
    agrees[:1000] = np.nan
    features = Features(2000, 0)
    for name, values in {"x": x, "later": agrees, "never": np.roll(agrees, 500)}.items():
        features.add(name, values)
    missing_values.draw_first_values(features, ["x", "later", "never"], ["later"], 2000, 1)
    first = in_order(features, "later", 2000)[0, :1000]
    assert np.cov(first, x[:1000]) == pytest.approx(np.array([[1, 0.8], [0.8, 1]]), abs=0.15)
    assert not features.filled("never")
    missing_values.draw_first_values(features, ["x", "later", "never"], ["later"], 2000, 2)
    assert np.array_equal(in_order(features, "later", 2000)[0, :1000], first)


def test_the_expectations_of_the_normal_model():
    rng = np.random.default_rng(0)
    covariance = np.cov(rng.normal(size=(4, 9)))
    mean = rng.normal(size=4)
    lacks = np.array([[1, 0, 1, 0], [1, 0, 1, 0], [0, 1, 1, 1], [0, 0, 0, 1], [1, 0, 1, 0]], bool)
    x = rng.normal(size=(5, 4)) * ~lacks
    wanted = x.copy()
    hidden = np.zeros((4, 4))
    for row, m in zip(wanted, lacks, strict=True):
        slopes = covariance[np.ix_(m, ~m)] @ np.linalg.inv(covariance[np.ix_(~m, ~m)])
        row[m] = mean[m] + slopes @ (row - mean)[~m]
        hidden[np.ix_(m, m)] += covariance[np.ix_(m, m)] - slopes @ covariance[np.ix_(~m, m)]
    found = missing_values._expectations(np.linalg.inv(covariance), mean, lacks, x)
    assert found[0] == pytest.approx(wanted)
    assert found[1] == pytest.approx(hidden)


@pytest.mark.parametrize(("among_donors", "share"), [(0, 1), (0.6, 0.4), (1, 0)])
def test_recipients_draw_the_share_of_the_variance_that_donors_do_not_lack(among_donors, share):
    rng = np.random.default_rng(0)
    row = np.arange(9000)
    x = rng.normal(2, 1, 9000)
    z = 3 + x + rng.normal(0, 0.7, 9000)
    receives = row % 2 == 0
    missing = row % 40 < np.where(receives, 20, 20 * among_donors)
    filled = fill_missing(matrix_of(np.array([x, np.where(missing, np.nan, z)])), receives, rng)
    noise = filled.x[1] - 3 - x
    assert noise[missing & receives].var() == pytest.approx(0.49 * share, rel=0.15, abs=0.003)
    assert np.abs(noise[missing & ~receives]).max(initial=0) < 0.2
    assert filled.x[1, ~missing] == pytest.approx(z[~missing], abs=1e-5)
    assert filled.variable.tolist() == [0, 1, -1]
    assert filled.curved.tolist() == [False] * 3


def penalties_by_cross_validation(x, y, curved):
    centred = x - x.mean(axis=0)
    n = len(x)

    def score(penalty):
        hat = centred @ np.linalg.solve(centred.T @ centred + np.diag(penalty), centred.T)
        return np.sum((y - y.mean(axis=0) - hat @ y) ** 2) / (n - 1 - 1.4 * np.trace(hat)) ** 2

    grid = n * np.geomspace(1e-5, 1e2, 22)
    tried = [each * np.where(curved, more, 1) for more in (1, 25, 1e12) for each in grid]
    return min(tried, key=score)


@pytest.mark.parametrize("bend", [0, 0.1, 0.15, 0.3, 1])
def test_curved_features_are_penalised_alike_or_25_times_as_much_or_left_out(bend):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 8))
    curved = np.arange(8) >= 3
    y = x @ (np.where(curved, bend, 1)[:, None] * [1, -0.5]) + rng.normal(size=(60, 2))
    penalty = penalties_by_cross_validation(x, y, curved)
    centred = x - x.mean(axis=0)
    slopes = np.linalg.solve(centred.T @ centred + np.diag(penalty), centred.T @ y)
    assert fits.ridge(x.T, y, curved).slopes == pytest.approx(slopes, abs=1e-4)


class Mean:
    def fit(self, x, y):
        self.mean = y.mean()

    def predict(self, x):
        return np.full(len(x), self.mean)


@pytest.mark.parametrize(("estimator", "folds"), [(None, 10), (Mean(), 5)])
def test_each_fold_is_predicted_from_the_respondents_of_the_others(estimator, folds):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 2))
    y = x @ [[1], [0.5]] + rng.normal(size=(80, 1))
    responds = np.arange(80) % 2 == 0
    fold = np.arange(80) * folds // 80
    found = cross_fitted(matrix_of(x.T), y, responds, estimator)
    penalty = penalties_by_cross_validation(x[responds], y[responds], np.zeros(2, bool))
    for each in range(folds):
        used = responds & (fold != each)
        centred = x - x[used].mean(axis=0)
        normal = centred[used].T @ centred[used] + np.diag(penalty)
        slopes = np.linalg.solve(normal, centred[used].T @ y[used]) * (estimator is None)
        wanted = y[used].mean() + centred[fold == each] @ slopes
        assert found[fold == each] == pytest.approx(wanted, abs=1e-4)


def test_only_so_many_respondents_of_each_fold_enter_the_fit(monkeypatch):
    monkeypatch.setattr(fits, "MOST_ROWS", 30)
    x = np.random.default_rng(0).normal(size=(1, 100))
    y = np.where(np.arange(100) % 10 < 3, 2 * x, 50).T
    found = cross_fitted(matrix_of(x), y, np.ones(100, bool))
    assert found == pytest.approx(2 * x.T, abs=0.02)


@pytest.mark.parametrize(
    ("x", "responds", "mean"),
    [
        (np.arange(8.0)[None], np.arange(8) == 1, 3),
        (np.zeros((0, 8)), np.arange(8) < 4, 2),
        (np.array([[1.0, 2, 4, 3, 7, 8, 6, 5]]), np.arange(8) >= 0, 2),
    ],
)
def test_without_anything_to_learn_from_all_get_the_respondents_mean(x, responds, mean):
    y = np.array([[1.0, 3, 1, 3, 3, 1, 3, 1]]).T
    assert cross_fitted(matrix_of(x), y, responds) == pytest.approx(np.full((8, 1), mean))


def test_two_respondents_predict_each_other():
    x = np.array([[1.0, 2]])
    y = np.array([[5.0], [7]])
    assert cross_fitted(matrix_of(x), y, np.ones(2, bool), Mean()).tolist() == [[7], [5]]


def test_rows_with_equal_predictors_share_their_mean_prediction():
    x = np.array([[1.0, 2, 1, 2, 3], [2, 1, 2, 2, 1]])
    y = np.array([[4.0], [4], [8], [12], [16]])
    found = cross_fitted(matrix_of(x), y, np.ones(5, bool), Mean())
    assert found.ravel().tolist() == [9.5, 10, 9.5, 8, 7]


def test_equal_rows_of_different_classes_keep_their_classes_slopes():
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], (2, 600))
    classes = rng.integers(2, size=600)
    y = (x[0] * (6 * classes - 3) + 0.2 * x[1])[:, None]
    found = cross_fitted(matrix_of(x), y, np.ones(600, bool), classes=classes)
    assert np.abs(found - y).max() < 0.3
    assert len(np.unique(found)) == 8
    # The pooled slope of the second feature is fitted again once the first no longer blurs it.
    assert np.polyfit(x[1], (found - y).ravel(), 1)[0] == pytest.approx(0, abs=0.02)
    by_model = cross_fitted(matrix_of(x), y, np.ones(600, bool), Mean(), classes)
    assert np.ptp(by_model) < 0.5


def features_with_slopes(monkeypatch, rounds):
    """The features that are fitted by class, and their penalties, given each round's tests."""
    rounds = iter(rounds)
    seen = []

    def differences(x, residuals, classes):
        return tuple(np.array(each, float) for each in next(rounds))

    def fitted(x, features, e, responds, classes, penalty):
        seen.append(dict(zip(features.tolist(), penalty, strict=True)))
        return class_slopes.ClassSlopes(e / 2, features, None, None)

    monkeypatch.setattr(class_slopes, "_differences", differences)
    monkeypatch.setattr(class_slopes, "_fitted", fitted)
    x = np.tile(np.arange(25.0)[:, None], 4)
    residuals = np.array([[2.0, 4], [-2, -4], [2, 4], [-2, -4]])
    class_departures(x, residuals, np.ones(4, bool), np.array([0, 0, 1, 1]))
    return seen


def test_a_feature_gets_slopes_below_one_chance_in_a_hundred_over_all_features(monkeypatch):
    """The penalty is the variance that is left, 10 at first, over that of the slopes."""
    chances = [0.0099 / 25, 0.0101 / 25, 0, *[1] * 22]
    first = chances, [0.5, 1, -1, *[1] * 22]
    second = [0, 0, *[1] * 23], [9, 0.1, *[1] * 23]
    seen = features_with_slopes(monkeypatch, [first, second, second])
    assert seen == [{0: 20}, {0: 5, 1: 25}]


def test_four_rounds_add_the_five_clearest_features_each(monkeypatch):
    tests = 1e-9 * np.arange(25, 0, -1), np.ones(25)
    seen = features_with_slopes(monkeypatch, [tests] * 9)
    assert [list(each) for each in seen] == [list(range(first, 25)) for first in (20, 15, 10, 5)]


@pytest.mark.parametrize(("rows", "counts"), [(4, False), (5, True)])
def test_a_class_has_a_say_from_five_respondents(rows, counts):
    x = np.arange(rows, dtype=float)[None]
    _, variances = class_slopes._differences(x, x.T, np.zeros(rows, np.int64))
    assert (variances[0] > 0) == counts


@pytest.mark.parametrize(("outcome", "found"), [(7, True), (8, False)])
def test_the_first_eight_outcomes_are_tested(outcome, found):
    x = np.tile([[-1.0, 1]], 50)
    classes = np.arange(100) // 2 % 2
    residuals = np.zeros((100, 9))
    residuals[:, outcome] = x[0] * (2 * classes - 1)
    assert class_departures(x, residuals, np.ones(100, bool), classes).any() == found


def test_only_the_bends_of_an_amount_are_curved():
    features = Features(60, 0)
    features.add("level", np.arange(60.0) % 3, "abc")
    features.add("code", np.arange(60.0) % 3)
    matrix = features.matrix(["level", "code"], np.ones(60, bool))
    assert matrix.curved.tolist() == [False, False, False, False, True]
    assert matrix.x[4] == pytest.approx(2 * ((matrix.rows % 3 == 1) - 1 / 3), abs=1e-6)


def test_a_few_common_values_among_rare_ones_are_no_codes():
    assert len(encoded(np.arange(600) % 6)) == 5
    assert len(encoded([*(np.arange(600) % 6), 0.5])) <= 3


def test_em_goes_on_until_every_mean_has_settled():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 3000)) + rng.normal(size=3000)
    observed = np.ones(x.shape, bool)
    observed[2] = x[0] < 0.5
    rows = np.flatnonzero(~observed[2])
    mean, _ = missing_values._normal_model((x * observed).astype(np.float32), observed, rows)
    design = np.column_stack([np.ones(3000), x[:2].T])
    slopes = np.linalg.lstsq(design[observed[2]], x[2, observed[2]])[0]
    assert mean == pytest.approx([*x[:2].mean(axis=1), (design @ slopes).mean()], abs=0.01)


def test_the_pooled_fit_is_made_again_without_the_classes_departures(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1, 50))
    own = rng.normal(size=(50, 1))
    own[0] = 0
    residuals = []

    def departures(x, left, responds, classes):
        residuals.append(left)
        return class_slopes.ClassSlopes(own, None, None, None)

    monkeypatch.setattr(fits, "class_slopes", departures)
    y = 2 * x.T + own
    everyone = np.ones(50, bool)
    found = cross_fitted(matrix_of(x), y, everyone, classes=np.arange(50) % 2)
    assert found == pytest.approx(y, abs=0.01)
    assert residuals[0] == pytest.approx(y - cross_fitted(matrix_of(x), y, everyone))
    assert residuals[1] == pytest.approx(own, abs=0.01)


def test_one_class_among_many_that_departs_is_tested_on_its_own():
    """The first class has a chi-square of 20, one for each row, and the other 49 have none."""
    x = np.tile([[-1.0, 1]], 500)
    classes = np.arange(1000) // 20
    residuals = np.where(classes == 0, x[0], np.tile([1.0, 1, -1, -1], 250))[:, None]
    chances, _ = class_slopes._differences(x, residuals, classes)
    assert chances[0] == pytest.approx(2 * 50 * stats.chi2.sf(20, 1))
    x[0, 500:] = 3
    chances, _ = class_slopes._differences(x, residuals, classes)
    assert chances[0] == pytest.approx(2 * 25 * stats.chi2.sf(20, 1))


def test_in_few_rows_the_intercept_counts_as_a_degree_of_freedom():
    rng = np.random.default_rng(0)
    straight = np.zeros(2, bool)
    for _ in range(6):
        x = rng.normal(size=(7, 2))
        y = x @ [[1], [0.5]] + rng.normal(0, 0.5, (7, 1))
        centred = x - x.mean(axis=0)
        penalty = (fits.ridge(x.T, y, straight).normal - centred.T @ centred).diagonal()
        wanted = penalties_by_cross_validation(x, y, straight)
        assert penalty == pytest.approx(wanted, rel=0.01, abs=1e-5)


def test_a_weak_signal_is_still_used():
    x = np.tile([[-1.0, -1, 1, 1]], 100)
    y = 0.07 * x.T + np.tile([[1.0], [-1]], (200, 1))
    found = cross_fitted(matrix_of(x), y, np.ones(400, bool))
    assert 0.005 < found[2, 0] < 0.035


def test_a_model_is_not_fitted_to_a_single_respondent():
    found = cross_fitted(matrix_of(np.eye(3)), np.full((3, 1), 4.0), np.arange(3) == 1, Mean())
    assert found.tolist() == [[4]] * 3
