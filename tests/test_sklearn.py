import numpy as np
import oracles
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import bknn_opt as bk
from bknn_opt.sklearn import BalancedKNNImputer

CANNOT_HOLD = {
    "check_sample_weight_equivalence_on_dense_data": "a design weight of zero is an error",
}


@pytest.mark.filterwarnings(
    "ignore::bknn_opt.BknnWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
def test_check_estimator():
    results = check_estimator(
        BalancedKNNImputer(), expected_failed_checks=CANNOT_HOLD, on_fail=None
    )
    failed = {each["check_name"]: each["status"] for each in results if "fail" in each["status"]}
    assert failed == dict.fromkeys(CANNOT_HOLD, "xfail")
    assert len(results) > 40


@pytest.fixture
def table():
    return oracles.random_survey(0, 400, 2)[0].set_axis(range(1000, 1400))


def test_transform_copies_from_the_training_rows(table):
    train, new = table.drop(columns="w")[:300], table.drop(columns="w")[300:]
    before = new.copy()
    imputer = BalancedKNNImputer(random_state=1).set_output(transform="pandas").fit(train)
    out = imputer.transform(new)
    pd.testing.assert_frame_equal(out.where(new.notna()), before)
    pd.testing.assert_frame_equal(new, before)
    assert out["y"][new["y"].isna()].isin(train["y"].dropna()).all()
    assert imputer.get_feature_names_out().tolist() == ["x0", "x1", "y"]
    pd.testing.assert_frame_equal(imputer.transform(new), out)
    with pytest.raises(ValueError, match="feature names"):
        imputer.transform(new[["y", "x0", "x1"]])


@pytest.mark.filterwarnings("ignore::bknn_opt.PlausibilityWarning")
def test_sample_weight_reaches_the_recipients(table):
    # The target names its donor, and recipients with large x0 weigh far more.
    X = np.column_stack([table["x0"], table["x0"].where(table["y"].notna())])
    gaps, weights = np.isnan(X[:, 1]), 1 + 30.0 * (X[:, 0] > 1.3)

    def mean_gap(sample_weight):
        imputers = (BalancedKNNImputer(k=120, random_state=seed) for seed in range(20))
        filled = np.mean(
            [each.fit_transform(X, sample_weight=sample_weight) for each in imputers], axis=0
        )
        return abs(np.average((filled[:, 1] - X[:, 0])[gaps], weights=weights[gaps]))

    assert mean_gap(weights) < 0.003 < 0.03 < mean_gap(None)


def test_in_a_pipeline_with_gaps_in_every_column():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(600, 1)) + 0.3 * rng.normal(size=(600, 4))
    X = np.where(rng.random(full.shape) < 0.08, np.nan, full)
    model = make_pipeline(
        BalancedKNNImputer(random_state=np.random.RandomState(0)), LinearRegression()
    )
    model.fit(X, full.sum(axis=1), balancedknnimputer__sample_weight=rng.uniform(1, 2, 600))
    assert model.score(X, full.sum(axis=1)) > 0.98


def test_what_cannot_be_balanced_is_never_silent(table):
    imputer = BalancedKNNImputer().fit(table.to_numpy())
    far = np.array([[99, 99, 1, np.nan]])
    with pytest.warns(bk.ImbalanceWarning):
        assert not np.isnan(imputer.transform(far)).any()
    with pytest.raises(bk.InfeasibleError):
        imputer.set_params(on_infeasible="raise").transform(far)
    with pytest.raises(bk.InputError, match="No row of X is complete"):
        imputer.fit(far)


@pytest.mark.filterwarnings("ignore::bknn_opt.PlausibilityWarning")
def test_a_single_column_gets_random_donors():
    with pytest.warns(bk.IncompleteDataWarning):
        out = BalancedKNNImputer(random_state=0).fit_transform([[1], [2]] + [[np.nan]] * 30)
    assert set(out[2:, 0]) == {1, 2}


def test_no_row_needs_to_be_complete_and_no_donor_carries_the_file():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(1000, 1)) + 0.5 * rng.normal(size=(1000, 30))
    X = np.where(
        (rng.random(full.shape) < 0.25) | np.eye(30)[np.arange(1000) % 30].astype(bool),
        np.nan,
        full,
    )
    imputer = BalancedKNNImputer(random_state=1)
    out, gaps = imputer.fit_transform(X), np.isnan(X)
    assert not len(imputer.donors_)
    assert np.unique(out[gaps], return_counts=True)[1].max() < 10
    assert np.sqrt(((out - full)[gaps] ** 2).mean()) < 0.8  # two residuals of 0.5 differ by 0.71
    new = imputer.transform(X[:200] + 1e-3)
    assert all(np.isin(new[gaps[:200, s], s], X[:, s]).all() for s in range(30))


def in_regions():
    """x tells the region exactly, and the regions' alphabetical order is not that of x."""
    row = np.arange(120)
    full = pd.DataFrame({"x": row % 3 * 10 + row / 500, "n": row % 4})
    full["region"] = np.array(["south", "west", "east"])[row % 3]
    return full, full.assign(region=full["region"].mask(row % 7 == 0))


@pytest.mark.filterwarnings("ignore::bknn_opt.ImbalanceWarning")
@pytest.mark.parametrize("dtype", [object, "string", "category", pd.ArrowDtype(pa.string())])
def test_text_is_imputed_as_a_category(dtype):
    full, data = (each.astype({"region": dtype}) for each in in_regions())
    imputer = BalancedKNNImputer(k=3, random_state=1).set_output(transform="pandas")
    pd.testing.assert_frame_equal(imputer.fit_transform(data), full)
    assert data["region"].isna().sum() == 18


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
def test_text_in_arrays_and_new_batches():
    full, data = in_regions()
    imputer = BalancedKNNImputer(k=3, random_state=1)
    for X in (data.to_numpy(), data.to_numpy().tolist(), data.to_numpy().astype(str)):
        assert imputer.fit_transform(X)[:, 2].tolist() == full["region"].tolist()
    imputer.fit(data)
    new = pd.DataFrame({"x": [10.1, 20.1, 10.1], "n": 1, "region": [None, None, "north"]})
    for dtype in (object, "category"):
        out = imputer.transform(new.astype({"region": dtype}))
        assert out["region"].tolist() == ["west", "east", "north"]
    assert imputer.transform(new.assign(region=np.nan))["region"][1] == "east"
    out = imputer.transform(new.assign(x=np.nan, region=["east", "south", "west"]))
    assert (out["x"] // 10).tolist() == [2, 0, 1]
    with pytest.raises(bk.InputError, match="'n' of X holds text"):
        imputer.transform(new.assign(n="one"))


def test_numbers_spoilt_by_a_word_are_no_category():
    data = in_regions()[1].astype({"x": object})
    data.loc[5, "x"] = "n/a"
    with pytest.raises(bk.InputError, match=r"'x' holds text that is no number \('n/a'\)"):
        BalancedKNNImputer().fit(data)


@pytest.mark.parametrize("option", BalancedKNNImputer().get_params())
def test_a_bad_option_is_refused_in_fit(option):
    imputer = BalancedKNNImputer(**{option: -1})
    with pytest.raises(bk.InputError, match=f"^{option} "):
        imputer.fit([[1.0, 2.0], [3.0, 4.0]])
    assert not hasattr(imputer, "n_features_in_")
