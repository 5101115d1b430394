"""One target's figures and donors, when other columns have missing values too."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk


@pytest.fixture
def movers():
    rng = np.random.default_rng(0)
    moved = np.where(rng.random(400) < 0.2, np.nan, rng.random(400) < 0.6)
    age = np.where(moved == 1, rng.integers(18, 80, 400), np.nan)
    return pd.DataFrame({"x": rng.normal(size=400), "moved": moved, "age_at_move": age})


@pytest.mark.parametrize("as_words", [False, True])
def test_a_follow_up_that_selects_the_filters_donors_gives_a_warning(movers, as_words):
    if as_words:
        movers["moved"] = movers["moved"].map({0: "no", 1: "yes"})
    with pytest.warns(bk.IncompleteDataWarning, match="unlike the rest.*impute moved on its own"):
        bk.calibrate(movers, ["moved", "age_at_move"], "x", rng=1)


@pytest.mark.parametrize(("yes", "no", "unknown"), [(1470, 130, 400), (8, 7, 5)])
def test_an_answer_that_no_donor_has_gives_a_warning(yes, no, unknown):
    data = pd.DataFrame({"moved": [1] * yes + [0] * no + [None] * unknown, "x": 1.0})
    data["age"] = np.where(data["moved"] == 1, 30, np.nan)
    with pytest.warns(bk.IncompleteDataWarning, match="moved is 0 for 0% of them"):
        bk.calibrate(data, ["moved", "age"], "x", rng=1)


def test_the_advice_on_a_condition_leads_to_sound_values(movers):
    with pytest.raises(bk.InputError, match="Impute 'moved' first, on its own"):
        bk.impute(movers, ["moved", "age_at_move"], "x", where="moved == 1")
    first = bk.impute(movers, "moved", "x", rng=1)
    assert 0.4 < first.data["moved"][movers["moved"].isna()].mean() < 0.8
    done = bk.impute(first.data, "age_at_move", "x", where="moved == 1", rng=1).data
    assert (done["age_at_move"].notna() == (done["moved"] == 1)).all()


def test_gaps_in_an_auxiliary_that_leave_few_or_unlike_donors_give_a_warning():
    data, names = oracles.random_survey(0, 900, 2)
    few = data.assign(x1=data["x1"].where(data.index % 3 == 0))
    with pytest.warns(
        bk.IncompleteDataWarning, match="can donate, mostly for missing values in x1. Leave"
    ):
        bk.calibrate(few, "y", names, rng=1)
    unlike = data.assign(x1=data["x1"].mask(data["y"] > data["y"].quantile(0.75)))
    with pytest.warns(bk.IncompleteDataWarning, match="unlike the rest: y is at most"):
        bk.calibrate(unlike, "y", names, balance_on=[], rng=1)
    harmless = data.assign(x1=data["x1"].mask(data.index % 4 == 0))
    assert bk.calibrate(harmless, "y", names, rng=1).warnings == ()


def test_one_class_with_few_donors_is_named():
    data, names = oracles.random_survey(0, 900, 2)
    data["c"] = np.where(data.index < 60, "small", "large")
    data["x1"] = data["x1"].mask((data.index < 60) & (data.index % 5 > 0))
    with pytest.warns(bk.IncompleteDataWarning, match="can donate in class small"):
        bk.calibrate(data, "y", names, classes="c", balance_on=[], rng=1)


def test_each_targets_gap_is_over_its_own_recipients_weight():
    data, names = oracles.random_survey(1, 300, 2)
    data["rare"] = data["x0"].mask(data.index.isin([3, 50, 90]))
    options = {"weights": "w", "k": 20, "selection": "cube", "rng": 1}
    result = bk.impute(data, ["y", "rare"], names, **options)
    for row in result.balance.itertuples():
        unit = data["w"][data[row.target].isna()].sum() * data[row.variable].std()
        assert row.std_gap == pytest.approx(abs(row.gap) / unit)
    assert result.classes["gap_after"][0] == pytest.approx(result.balance["std_gap"].max())
    exact = result.plan.draw(selection="exact", tolerance=0.01, rng=1).balance.query(
        "target != 'y'"
    )
    units = data["w"][[3, 50, 90]].sum() * data[names].std().to_numpy()
    assert (exact["gap"].abs() / units <= 0.01 + 1e-8).all()


def test_skipped_cells_neither_give_nor_receive_but_their_rows_do():
    data, names = oracles.random_survey(2, 300, 2)
    data["other"] = data["x0"].mask(data.index % 7 == 0)
    data["y_skipped"] = data["y"].isna() & (data.index % 2 == 0)
    assert bk.impute(data, "y", names, rng=1).data["y"].notna().all()  # a name alone is no mark
    data.attrs["skipped"] = {"y": "y_skipped"}
    result = bk.impute(data, ["y", "other"], names, weights="w", k=10, rng=1)
    assert result.data["y"].isna().equals(data["y_skipped"])
    assert result.data["other"].notna().all()
    totals = result.plan.draw_many(1, rng=1).totals
    assert totals["y"][0] == pytest.approx((result.data["y"] * data["w"]).sum())
    with pytest.raises(bk.InputError, match="no longer in the table"):
        bk.impute(data.drop(columns="y_skipped"), "y", names)


def test_a_condition_on_a_later_target_is_refused_too(movers):
    with pytest.raises(bk.InputError, match="Impute 'moved' first, on its own"):
        bk.impute(movers, ["age_at_move", "moved"], "x", where="moved == 1")
