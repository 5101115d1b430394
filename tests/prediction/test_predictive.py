import numpy as np
import oracles
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import bknn_opt as bk
from bknn_opt._neighbours.index import Line
from bknn_opt._prediction.features import Matrix
from bknn_opt._prediction.fits import cross_fit, ridge
from bknn_opt._prediction.missing import solve_on

PREDICTIVE = {"distance": "predictive", "rng": 1}


def survey(n=900, noise=0, seed=0):
    """y is x0 plus a little; the other columns tell nothing."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 1 + noise))).add_prefix("x")
    truth = data["x0"] + 0.3 * rng.normal(size=n)
    return data.assign(y=truth.mask(rng.random(n) < 0.3)), list(data), truth


def error(result, truth):
    return np.sqrt(((result.data["y"] - truth)[result.imputed["y"]] ** 2).mean())


def test_useless_auxiliaries_do_not_push_the_donors_away():
    data, names, truth = survey(noise=15)
    # Two independent residuals of sd 0.3 differ by 0.42.
    assert error(bk.impute(data, "y", names, **PREDICTIVE), truth) < 0.48
    with pytest.warns(bk.PlausibilityWarning, match="y and x0.*use predictive distance"):
        assert error(bk.impute(data, "y", names, k=60, rng=1), truth) > 0.7


@pytest.mark.parametrize("harm", ["rare levels", "collinear", "skewed", "wild", "wide"])
def test_awkward_predictors_do_no_harm(harm):
    data, _, truth = survey(n=300 if harm == "wide" else 600)
    rng, n = np.random.default_rng(1), len(data)
    more = {
        "rare levels": {"c": rng.integers(0, 300, n).astype(str).astype(object) + "a"},
        "collinear": {"a": 2 * data["x0"], "b": data["x0"] + 1e-9 * rng.normal(size=n)},
        "skewed": {"x0": np.exp(3 * data["x0"])},
        "wild": {"x0": data["x0"].mask(data.index == data["y"].idxmax(), 1e12)},
        "wide": {f"v{s}": data["x0"] + 2 * rng.normal(size=n) for s in range(600)},
    }[harm]
    data = pd.concat([data.drop(columns=list(more), errors="ignore"), pd.DataFrame(more)], axis=1)
    result = bk.impute(data, "y", list(data.columns.drop("y")), **PREDICTIVE)
    assert error(result, truth) < 0.6


def test_a_respondents_own_value_is_not_in_its_prediction():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(4, 60)).astype(np.float32), rng.normal(size=(60, 1))
    none = np.zeros((4, 60), bool)
    matrix = Matrix(np.arange(60), x, np.arange(4), np.zeros(4, bool), none, none)
    moved = y + 50 * (np.arange(60) == 7)[:, None]
    before, after = (
        cross_fit(matrix, v, np.ones(60, bool), LinearRegression())[0] for v in (y, moved)
    )
    assert after[7] == before[7]
    assert (after != before).mean() > 0.7
    # A ridge that saw its own rows would fit this noise closely.
    wide = matrix._replace(
        x=rng.normal(size=(200, 60)).astype(np.float32), curved=np.zeros(200, bool)
    )
    assert np.corrcoef(cross_fit(wide, y, np.ones(60, bool))[0].ravel(), y.ravel())[0, 1] < 0.2


def test_with_much_signal_the_ridge_is_least_squares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 5000)).astype(np.float32)
    y = (1 + np.array([1, -2, 0.5]) @ x + 0.1 * rng.normal(size=5000))[:, None]
    fit, plain = ridge(x, y, np.zeros(3, bool)), LinearRegression().fit(x.T, y)
    np.testing.assert_allclose(fit.slopes.T, plain.coef_, atol=1e-3)
    np.testing.assert_allclose(fit.intercept, plain.intercept_, atol=1e-3)


def test_gaps_get_the_conditional_mean_and_covariance_of_a_normal():
    rng = np.random.default_rng(0)
    covariance = np.cov(rng.normal(size=(4, 4)) @ rng.normal(size=(4, 50)))
    lacks, x, inverse = (
        np.array([True, False, True, False]),
        np.array([0, 1, 0, -2.0]),
        np.linalg.inv(covariance),
    )
    slopes = covariance[lacks][:, ~lacks] @ np.linalg.inv(covariance[~lacks][:, ~lacks])
    noise = np.vstack([np.zeros(4), np.eye(4)])
    found = solve_on(inverse, np.tile(lacks, (5, 1)), np.tile(-inverse @ x, (5, 1)), noise)[
        :, lacks
    ]
    np.testing.assert_allclose(found[0], slopes @ x[~lacks])
    rest = covariance[lacks][:, lacks] - slopes @ covariance[~lacks][:, lacks]
    np.testing.assert_allclose((found[1:] - found[0]).T @ (found[1:] - found[0]), rest)


def test_neighbours_on_a_line_are_the_nearest():
    rng = np.random.default_rng(0)
    points, at = rng.normal(size=(50, 1)), 2 * rng.normal(size=(30, 1))
    for width in (1, 7, 50):
        distance, nearest = Line(points).query(at, width)
        np.testing.assert_array_equal(nearest, np.argsort(np.abs(at - points.T))[:, :width])
        np.testing.assert_allclose(distance, np.abs(at - points[nearest, 0]))


def test_tied_predictions_share_the_work_and_keep_the_spread():
    rng = np.random.default_rng(0)
    level = rng.choice(list("abc"), 3000, p=[0.6, 0.395, 0.005])
    y = pd.Series(5.0 * (level == "b") + 20 * (level == "c") + rng.normal(size=3000))
    result = bk.impute(
        pd.DataFrame({"g": level, "y": y.mask(y.index % 3 == 0)}), "y", "g", **PREDICTIVE
    )
    assert result.donors["donor"].nunique() > 700  # 787 are expected
    assert (level[result.donors["donor"]] == level[result.donors["recipient"]]).mean() > 0.995
    assert result.data["y"][result.imputed["y"] & (level == "a")].std() == pytest.approx(1, abs=0.1)


def test_a_gap_in_a_predictor_bars_no_donor_and_shrinks_no_spread():
    data, names, _ = survey(3000, noise=1)
    some = data.assign(x0=data["x0"].mask(data.index % 2 == 0))
    result = bk.impute(some, "y", names, **PREDICTIVE)
    assert not len(result.plan.left_out)
    assert some["x0"][result.donors["donor"]].isna().mean() > 0.2
    together = bk.impute(
        data.assign(x0=data["x0"].where(data["y"].notna())),
        "y",
        names,
        **PREDICTIVE | {"on_infeasible": "raise"},
    )
    assert together.data["y"][data["y"].isna()].std() == pytest.approx(data["y"].std(), rel=0.1)


def test_the_prediction_and_further_columns_are_balanced_and_the_draw_keeps_the_total():
    data, names = oracles.random_survey(0, 600, 3)
    plan = bk.calibrate(data, "y", names[:2], weights="w", balance_on="x2", **PREDICTIVE)
    balance = plan.draw(rng=1).balance
    assert balance["variable"].tolist() == ["x2", "predicted y"]
    np.testing.assert_allclose(balance["expected"], balance["wanted"], rtol=1e-7)
    np.testing.assert_allclose(oracles.weighted_gap(data, ["x2"], plan.probabilities), 0, atol=1e-6)
    cube, loose = (plan.draw_many(300, selection=s, rng=1) for s in ("cube", "independent"))
    assert cube.totals["y"].var() < 0.05 * loose.totals["y"].var()
    long = plan.fractional()
    expected = (long["y"] * long["fractional_weight"]).sum()
    assert abs(cube.totals["y"].mean() - expected) < 4 * cube.totals["y"].sem()


@pytest.mark.parametrize(
    "distance", ["predictive", LogisticRegression(), LinearRegression()], ids=str
)
def test_a_category_has_a_prediction_for_each_level(distance):
    data, names, truth = survey(noise=3)
    level = pd.cut(truth, [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"])
    result = bk.impute(
        data.assign(y=level.where(data["y"].notna())), "y", names, distance=distance, rng=1
    )
    assert set(result.balance["variable"]) == {f"predicted y={n}" for n in ("low", "mid", "high")}
    assert (result.data["y"] == level)[result.imputed["y"]].mean() > 0.65
    assert not hasattr(distance, "coef_")


@pytest.mark.filterwarnings("ignore::bknn_opt.PlausibilityWarning")
def test_the_users_own_model_decides_who_is_near():
    class Ring:
        def fit(self, x, y):
            pass

        def predict(self, x):
            return np.abs(x[:, 0])

    data, names, _ = survey()
    pairs = bk.impute(
        data, "y", names, distance=Ring(), k=20, balance_on=[], on_infeasible="knn", rng=1
    )
    own, theirs = (data["x0"].to_numpy()[pairs.donors[n]] for n in ("recipient", "donor"))
    assert (
        np.corrcoef(np.abs(own), np.abs(theirs))[0, 1]
        > 0.9
        > 0.3
        > abs(np.corrcoef(own, theirs)[0, 1])
    )


@pytest.mark.parametrize(
    ("distance", "message"),
    [
        ("predict", "Did you mean 'predictive'"),
        (LinearRegression, "fit and predict"),
        (LogisticRegression(), "holds amounts"),
    ],
)
def test_a_distance_that_cannot_be_used_is_explained(distance, message):
    with pytest.raises(bk.InputError, match=message):
        bk.impute(survey()[0], "y", "x0", distance=distance)


def test_recipients_beyond_every_prediction_are_diagnosed():
    data, names, truth = survey()
    diagnosis = bk.diagnose(data.assign(y=truth.mask(data["x0"] > 1)), "y", names, **PREDICTIVE)
    assert diagnosis.conflicts["variable"].tolist() == ["predicted y"]
    assert [remedy.kind for remedy in diagnosis.remedies] == ["relax"]
