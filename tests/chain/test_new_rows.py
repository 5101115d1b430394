"""`Completion.apply`: other rows, filled from the fits and the donors of a completed table."""

import pickle
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._prediction import features, fits, missing
from bknn_opt.sklearn import BalancedKNNImputer

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
NAN = np.nan


def population(seed, n):
    """y rises with x in the north and falls in the south. Only owners have a worth."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "region": rng.choice(["north", "south"], n)})
    data["z"] = data["x"] + 0.3 * rng.normal(size=n)
    data["y"] = np.where(data["region"] == "north", 2, -2) * data["x"] + 0.2 * rng.normal(size=n)
    data["owns"] = (data["x"] + rng.normal(size=n) > 0) * 1.0
    data["worth"] = (100 + 10 * data["z"]).where(data["owns"] == 1)
    return data


def without(data, seed, *names):
    rng = np.random.default_rng(seed)
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < 0.25) for name in names})


@pytest.fixture(scope="module")
def old():
    return without(population(0, 600), 1, "y", "worth")


@pytest.fixture(scope="module")
def done(old):
    return bk.complete(old, classes="region", guess=[], rng=1)  # worth follows from z


@pytest.fixture(scope="module")
def truth():
    return population(2, 300).set_axis(range(1000, 1300))


def test_each_value_comes_from_the_observed_cell_that_the_ledger_names(old, done, truth):
    new = without(truth, 3, "y", "z", "worth").assign(note="kept")
    before = new.copy()
    applied = done.apply(new)
    pd.testing.assert_frame_equal(new, before)
    pd.testing.assert_frame_equal(applied.data.mask(applied.imputed), new)
    assert applied.data.isna().equals(truth.assign(note="").isna())
    ledger = applied.ledger
    assert len(ledger) == applied.imputed.sum(axis=None) == applied.columns["imputed"].sum()
    assert (new.index[ledger["recipient_row"]] == ledger["recipient"]).all()
    assert (old.index[ledger["donor_row"]] == ledger["donor"]).all()
    for name, cells in ledger.groupby("column"):
        given = applied.data[name][cells["recipient"]].to_numpy()
        assert (given == old[name][cells["donor"]].to_numpy()).all()
        assert (new["region"][cells["recipient"]].values == old["region"][cells["donor"]]).all()


@pytest.mark.parametrize("names", [["y"], ["z"], ["x", "y"]])
def test_new_rows_are_predicted_with_their_classs_slope_even_in_a_column_that_was_complete(
    done, truth, names
):
    applied = done.apply(without(truth, 3, *names))
    errors = (applied.data[names] - truth[names])[applied.imputed[names]]
    # x and z predict each other to 0.3. y is known to 0.2 from x, and to 0.6 from z alone. A
    # donor's residual adds to the recipient's, and a quarter more allows for chance and distance.
    residual = pd.Series({"x": 0.3, "z": 0.3, "y": 0.6 if "x" in names else 0.2})[names]
    assert ((errors**2).mean() ** 0.5 < 1.25 * np.sqrt(2) * residual).all()


def test_new_rows_are_balanced_among_themselves(old, truth):
    done = bk.complete(old, steps=[bk.Step("y", ["x", "z"], k=20, selection="cube")], rng=1)
    new = without(truth, 3, "y")
    totals = [old["x"][done.apply(new, rng=seed).ledger["donor"]].sum() for seed in range(30)]
    error = np.std(totals, ddof=1) / np.sqrt(30)
    assert np.mean(totals) == pytest.approx(new["x"][new["y"].isna()].sum(), abs=4 * error)
    assert np.std(totals) < 0.5


def test_an_answered_follow_up_settles_a_filter_that_was_never_missing_before(done, truth):
    applied = done.apply(truth.assign(owns=NAN))
    assert (applied.data["owns"][truth["worth"].notna()] == 1).all()
    assert applied.data["worth"].notna().equals(applied.data["owns"] == 1)


class Counted:
    """Least squares, counting its fits."""

    fits: ClassVar[list] = []

    def fit(self, x, y):
        self.fits.append(len(x))
        self.slopes = np.linalg.lstsq(np.column_stack([np.ones(len(x)), x]), y)[0]

    def predict(self, x):
        return self.slopes[0] + x @ self.slopes[1:]


def test_what_was_fitted_is_not_fitted_again_and_the_rest_only_once(old, truth):
    done = bk.complete(old, distance=Counted(), guess=[], rng=1)
    Counted.fits.clear()
    done.apply(without(truth, 3, "y", "worth"))
    assert not Counted.fits
    done.apply(without(truth, 3, "z"))
    done.apply(without(truth, 4, "z", "y"))
    assert Counted.fits == [480] * 5  # the folds of the old rows


def test_the_adapter_fits_nothing_in_transform(monkeypatch, truth):
    names = ["x", "z", "y", "region"]
    imputer = BalancedKNNImputer(random_state=1).fit(population(0, 200)[names])
    for owner, name in (
        (fits, "_ridge"),
        (missing, "_normal_model"),
        (features.Curve, "fit"),
        (features.Dummies, "fit"),
    ):
        monkeypatch.setattr(owner, name, None)
    assert imputer.transform(without(truth[names], 3, *names)).notna().all(axis=None)


def test_the_same_rows_get_the_same_donors_also_after_pickling(done, truth):
    new = without(truth, 3, "y")
    first = done.apply(new)
    for source in (done, first, pickle.loads(pickle.dumps(done))):
        assert source.apply(new).ledger.equals(first.ledger)
    assert done.apply(new, rng=first.seed).ledger.equals(first.ledger)
    assert not done.apply(new, rng=first.seed + 1).ledger.equals(first.ledger)
    assert done.apply(new[1:]).seed != first.seed
    stored_otherwise = new.astype({"owns": "Int8", "y": "Float64", "region": "category"})
    assert done.apply(stored_otherwise).seed == first.seed


def test_an_unseen_level_stays_and_counts_as_missing(old, truth):
    done = bk.complete(old, rng=1)
    new = without(truth[:40], 3, "y")
    with pytest.warns(bk.UnknownValueWarning, match=r"'region' is 'east' in 40 rows \(1000, "):
        unseen = done.apply(new.assign(region="east"), rng=1)
    assert set(unseen.data["region"]) == {"east"}
    assert unseen.data["y"].notna().all()
    encoding = features.Dummies.fit(np.array([0, 1, 1.0]), ["a", "b"])
    recoded = encoding.recoded(np.array([0, 1, 2, NAN]), ["b", "c", "a"])
    np.testing.assert_array_equal(recoded, [1, NAN, 0, NAN])


def test_an_unseen_class_borrows_its_donors(done, truth):
    applied = done.apply(truth[:5].assign(region="east", y=NAN))
    assert applied.data["y"].notna().all()
    assert "some came from a wider class in class east" in applied.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: new.drop(columns=["x", "y"]), "no column 'x', 'y', which the steps use"),
        (lambda new: new.assign(x="high"), r"'x' holds text in the new rows \(high\), but numbers"),
        (lambda new: new.assign(region=1), "'region' holds numbers in the new rows"),
        (lambda new: new[:0], "no rows"),
    ],
)
def test_rows_that_do_not_fit_the_table_are_refused(done, truth, change, message):
    with pytest.raises(bk.InputError, match=message):
        done.apply(change(truth))


def test_what_would_need_the_donors_table_is_refused(done, truth, tmp_path):
    applied = done.apply(without(truth, 3, "y"))
    with pytest.raises(bk.InputError, match="complete both tables as one"):
        applied.estimate("mean")
    with pytest.raises(bk.InputError, match="cannot repeat apply"):
        applied.write_job(tmp_path / "job.toml")
    bk.report.write(applied, tmp_path / "report.html")
    assert "of 300 rows" in (tmp_path / "report.html").read_text("utf-8")


def test_complete_rows_come_back_as_they_are(done, truth):
    applied = done.apply(truth)
    pd.testing.assert_frame_equal(applied.data, truth)
    assert applied.ledger.empty


NEAREST = {"k": 1, "balance_on": [], "rng": 1}


def test_neither_new_nor_excluded_nor_imputed_rows_give_and_names_may_repeat():
    old = pd.DataFrame({"x": [1, 2, 3, 9], "y": [10, NAN, 30, 90]})
    done = bk.complete(old, steps=[bk.Step("y", "x")], exclude=[0], **NEAREST)
    applied = done.apply(pd.DataFrame({"x": [1, 1], "y": [NAN, 11]}))
    assert applied.data["y"].tolist() == [30, 11]
    assert applied.ledger[["recipient", "donor", "donor_row"]].values.tolist() == [[0, 2, 2]]


def test_totals_and_their_parts_are_computed_for_the_new_rows():
    old = pd.DataFrame({"staff": [1, 10], "total": [8, 50], "a": [2, 50], "b": [6, 0]})
    steps = [
        bk.Step("total", "staff", scale_by="staff"),
        bk.Step(["a", "b"], "staff", parts_of="total"),
    ]
    new = pd.DataFrame({"staff": [2, 9], "total": [NAN, 40], "a": [NAN, 15], "b": NAN})
    applied = bk.complete(old, steps=steps, **NEAREST).apply(new)
    assert applied.data.values.tolist() == [[2, 16, 4, 12], [9, 40, 15, 25]]
    assert sorted(applied.ledger["how"]) == ["deduced", "prorated", "prorated", "scaled"]


@pytest.mark.parametrize("distance", ["mahalanobis", "predictive"])
def test_a_new_unit_is_not_the_old_one_of_the_same_name(distance):
    homes = np.arange(40).repeat(2)
    old = pd.DataFrame({"home": homes, "x": homes, "rent": 10.0 * homes})
    old.loc[::2, "rent"] = NAN
    step = bk.Step("rent", "x", unit="home", distance=distance, on_infeasible="knn")
    new = pd.DataFrame({"home": [0, 0, 1, 1], "x": [30, 30, 5, 5], "rent": [NAN, NAN, NAN, 7]})
    applied = bk.complete(old, steps=[step], **NEAREST).apply(new)
    assert applied.data["rent"].tolist() == [300, 300, 7, 7]


def test_a_skipped_cell_of_a_new_row_stays_empty():
    old = pd.DataFrame({"x": [1, 2, 3], "y": [10, NAN, 30]})
    new = pd.DataFrame({"x": [1, 1], "y": NAN, "off": [True, False]})
    new.attrs["skipped"] = {"y": "off"}
    applied = bk.complete(old, steps=[bk.Step("y", "x")], **NEAREST).apply(new)
    assert applied.data["y"].fillna(0).tolist() == [0, 10]


@pytest.mark.parametrize(
    ("old", "new", "wanted"),
    [
        ([1, 2], pd.array([None, 5], "Int8"), pd.array([1, 5], "Int8")),
        ([1.5, 2], pd.array([None, 5], "Int8"), pd.array([1.5, 5], "Float64")),
        ([True, False], [NAN, 0.0], [1.0, 0.0]),
        (["a", "b"], [NAN, NAN], ["a", "b"]),
        (["a", "b"], pd.Categorical([None, "c"]), pd.Categorical(["a", "c"], ["c", "a"])),
        (pd.Categorical(["a", "b"]), [None, "c"], ["a", "c"]),
    ],
)
def test_a_column_keeps_its_type_if_that_can_hold_the_donors_value(old, new, wanted):
    done = bk.complete(pd.DataFrame({"x": [1, 2], "y": old}), steps=[bk.Step("y", "x")], **NEAREST)
    found = done.apply(pd.DataFrame({"x": [1, 2], "y": new})).data["y"]
    pd.testing.assert_series_equal(found, pd.Series(wanted, name="y"))


def test_a_step_without_a_fallback_is_diagnosed_on_the_new_rows():
    old = pd.DataFrame({"x": [1, 2, 3], "y": [10, NAN, 30]})
    done = bk.complete(old, steps=[bk.Step("y", "x")], rng=1)
    with pytest.raises(bk.InfeasibleError, match=r"(?s)In step 1 \(y\).*no k can work") as raised:
        done.apply(pd.DataFrame({"x": [9, 20], "y": [NAN, 1]}, ["far", "further"]))
    assert raised.value.diagnosis.culprits["recipient"].tolist() == ["far"]
    assert "make the change there" in raised.value.__notes__[-1]
    assert "raise_k" not in {each.kind for each in raised.value.diagnosis.remedies}


@pytest.mark.parametrize("classes", [None, "region"])
def test_new_rows_tie_with_the_donors_that_have_their_predictors(old, truth, classes):
    def in_categories(data):
        return data[["region", "y"]].assign(band=np.where(data["x"] > 0, "high", "low"))

    step = bk.Step("y", ["band", "region"], classes=classes, distance="predictive", k=3)
    first = in_categories(old).assign(y=old["y"] + 3 * (old["x"] > 0))
    new = in_categories(truth[:3]).assign(y=NAN)
    applied = bk.complete(first, steps=[step], rng=1).apply(new)
    assert applied.columns["std_gap"].max() < 1e-9
    assert first["band"][applied.ledger["donor"]].tolist() == new["band"].tolist()


def test_the_ledger_names_the_member_of_a_unit_that_answered():
    homes = np.arange(10).repeat(2)
    old = pd.DataFrame({"home": homes, "x": homes, "rent": 10.0 * homes})
    old.loc[::2, "rent"] = NAN
    done = bk.complete(old, steps=[bk.Step("rent", "x", unit="home")], **NEAREST)
    applied = done.apply(pd.DataFrame({"home": [50], "x": [3], "rent": NAN}))
    assert applied.ledger["donor_row"].tolist() == [7]


def test_a_predictor_that_no_step_fills_is_named(old, truth):
    done = bk.complete(old, steps=[bk.Step("y", ["x", "z"], distance="predictive")], rng=1)
    with pytest.warns(bk.IncompleteDataWarning, match="Missing values stay in z, which no step"):
        done.apply(without(truth, 3, "z"))


@pytest.mark.parametrize(
    ("new", "kind"),
    [
        (pd.to_datetime(["2020-01-02"], utc=True), "dates with a time zone"),
        (pd.to_timedelta([2], "D"), "durations"),
        (pd.period_range("2020-01", periods=1, freq="M"), "periods"),
    ],
)
def test_times_of_another_kind_are_refused(new, kind):
    old = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=3), "y": [10, NAN, 30]})
    done = bk.complete(old, steps=[bk.Step("y", "day")], **NEAREST)
    with pytest.raises(bk.InputError, match=f"'day' holds {kind}.* but dates in the completed"):
        done.apply(pd.DataFrame({"day": new, "y": NAN}))
