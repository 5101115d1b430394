"""Predictions where columns are missing together, and where classes differ in their slopes."""

import numpy as np
import pandas as pd
import pytest
from fitting import class_departures
from scipy.special import expit

import bknn_opt as bk
from bknn_opt._prediction import missing as missing_values

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.ImbalanceWarning")


def blood_tests(seed, n=3000):
    """The true table, and the one in which heavier people often missed the examination."""
    rng = np.random.default_rng(seed)
    mass, sex = rng.normal(size=n), rng.integers(0, 2, n)
    level = mass + 0.7 * rng.normal(size=n)
    truth = pd.DataFrame(
        {name: level + 0.1 * rng.normal(size=n) for name in ("ldl", "chol", "apo")}
    )
    data = truth.mask(pd.Series(rng.random(n) < expit(1.2 * mass - 0.6)), axis=0)
    return truth, data.assign(mass=mass, sex=sex)


@pytest.mark.parametrize(
    "fill",
    [
        lambda data: bk.complete(data, rng=1),
        lambda data: bk.complete(data, sweeps=1, rng=1),
        lambda data: bk.complete(data, columns="chol", rng=1),
        lambda data: bk.impute(data, "chol", ["mass", "ldl", "apo"], distance="predictive", rng=1),
    ],
    ids=["sweeps", "one sweep", "one column", "impute"],
)
def test_columns_that_are_missing_together_keep_their_mean_and_spread(fill):
    truth, data = blood_tests(0)
    assert data["chol"].mean() < truth["chol"].mean() - 0.3
    filled = fill(data).data["chol"]
    assert filled.mean() == pytest.approx(truth["chol"].mean(), abs=0.07)
    assert filled.std() == pytest.approx(truth["chol"].std(), rel=0.07)


def test_a_block_is_predicted_from_a_cause_that_a_later_step_fills():
    """The cause has more gaps than the block, but only in rows that have the block."""
    truth, data = blood_tests(1)
    data = data.iloc[:, [0, 1, 3]]
    steps = [
        bk.Step(name, [other for other in data if other != name], distance="predictive", k=5)
        for name in data
    ]
    data["mass"] = data["mass"].mask(data["ldl"].notna() & (data.index % 10 == 0))
    done = bk.complete(data, steps=steps, sweeps=3, on_infeasible="relax", rng=1)
    assert done.data["ldl"].mean() == pytest.approx(truth["ldl"].mean(), abs=0.07)


def test_the_normal_model_is_andersons_estimate_for_a_monotone_pattern(monkeypatch):
    """With gaps in y alone, maximum likelihood regresses y on x among the respondents."""
    monkeypatch.setattr(missing_values, "_SETTLED", 1e-9)
    monkeypatch.setattr(missing_values, "_EM_ROUNDS", 500)
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 2000))
    y, seen = 0.8 * x + 0.6 * noise, rng.random(2000) < expit(-x)
    slope, intercept = np.polyfit(x[seen], y[seen], 1)
    left = np.var(y[seen] - slope * x[seen])
    expected = x.var() * np.outer([1, slope], [1, slope]) + np.diag([0, left])
    features, observed = np.array([x, y * seen], np.float32), np.array([seen | True, seen])
    mean, inverse = missing_values._normal_model(features, observed, np.flatnonzero(~seen))
    np.testing.assert_allclose(mean, [x.mean(), intercept + slope * x.mean()], atol=1e-5)
    np.testing.assert_allclose(np.linalg.inv(inverse), expected, atol=1e-5)


def industries(seed, sizes, slopes, noise_columns=0):
    rng = np.random.default_rng(seed)
    industry = np.repeat(np.arange(len(sizes)), sizes)
    n = len(industry)
    staff, capital = rng.normal(size=(2, n))
    sales = np.take(slopes, industry) * staff + 1.5 * capital + 0.5 * rng.normal(size=n)
    truth = pd.DataFrame({"industry": industry, "staff": staff, "capital": capital, "sales": sales})
    truth = truth.join(pd.DataFrame(rng.normal(size=(n, noise_columns))).add_prefix("noise"))
    return truth, truth.assign(sales=truth["sales"].mask(rng.random(n) < 0.3))


@pytest.mark.parametrize(
    ("sizes", "slopes", "noise_columns"),
    [([700, 300], [2, -2], 0), ([400] * 3, [0, 1, 3], 25), ([60] * 20, np.linspace(-2, 2, 20), 0)],
    ids=["opposite", "among noise", "many small"],
)
def test_a_class_keeps_its_own_slope(sizes, slopes, noise_columns):
    truth, data = industries(0, sizes, slopes, noise_columns)
    done = bk.complete(data, classes="industry", rng=1)
    error = (done.data["sales"] - truth["sales"])[done.imputed["sales"]]
    # Two draws of the noise differ by 0.71, and the pooled slope would leave 1.8 or more.
    assert error.std() < 1.1


def test_classes_with_the_same_slopes_seldom_get_their_own():
    """The errors grow with a skewed size, which would mislead a test that assumes they do not."""
    departed = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        size = rng.lognormal(0, 0.8, 600)
        x = np.vstack([size, rng.normal(size=(5, 600))]).astype(np.float32)
        residuals = (size * rng.normal(size=600))[:, None]
        found = class_departures(x, residuals, rng.random(600) < 0.7, rng.integers(0, 8, 600))
        departed += found.any()
    assert departed <= 5


def test_a_small_class_stays_nearer_the_pooled_slope_and_no_row_predicts_itself():
    rng = np.random.default_rng(0)
    classes = rng.permutation(np.repeat([0, 1, 2], [2000, 2000, 12]))
    x = rng.normal(size=(1, len(classes))).astype(np.float32)
    residuals = (np.take([0.3, -0.3, 0.3], classes) * x[0] + 2 * rng.normal(size=len(classes)))[
        :, None
    ]
    responds = np.ones(len(classes), bool)
    found = class_departures(x, residuals, responds, classes)[:, 0]

    def slope(values, number):
        return np.polyfit(x[0, classes == number], values[classes == number], 1)[0]

    assert slope(found, 0) == pytest.approx(slope(residuals[:, 0], 0), rel=0.05)
    assert abs(slope(found, 2)) < abs(slope(residuals[:, 0], 2)) / 2
    row = np.flatnonzero(classes == 2)[0]
    residuals[row] += 5  # this moves the penalty a little; a fit to the row would move by 0.1
    assert class_departures(x, residuals, responds, classes)[row, 0] == pytest.approx(
        found[row], abs=0.03
    )
