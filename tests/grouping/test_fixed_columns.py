"""Columns that are constant in their groups, or move by a step."""

import numpy as np
import pandas as pd
import pytest
from panels import clustered, complete, found, panel, said, with_missing

import bknn_opt as bk
from bknn_opt._grouping.fixed import is_constant


def test_known_members_settle_the_rest_in_any_order_and_with_uneven_waves():
    full = panel(0, 100)[["person", "year", "x", "born", "age"]].query("year != 2003")
    full = full.sample(frac=0.9, random_state=0)
    data = with_missing(full, ["born", "age"], 0.5)
    done = complete(data, groups="person", time="year", guess=False)
    assert (found(done, "constant"), found(done, "fixed step")) == (["born"], ["age"])
    for name, how in (("born", "shared"), ("age", "deduced")):
        known = data[name].notna().groupby(data["person"]).transform("any")
        assert not known.all()
        assert done.data[name][known].equals(full[name][known])
        cells = done.ledger.query("column == @name")
        assert set(cells["how"][known[cells["recipient"]].to_numpy()]) == {how}
    filled = done.data.assign(age=done.data["age"] - done.data["year"])
    assert (filled.groupby("person")[["born", "age"]].nunique(dropna=False) == 1).all(axis=None)


def test_a_group_without_a_value_gets_one_donor_that_suits_its_members():
    full = clustered(0, [8] * 150)
    full["x"] += 2 * full["budget"]
    gone = full["school"] % 3 == 0
    done = complete(full.assign(budget=full["budget"].mask(gone)))
    assert (done.ledger.groupby(done.ledger["recipient"] // 8)["donor"].nunique() == 1).all()
    # One member's x alone would give 0.8, and the mean of eight gives 0.97.
    assert done.data["budget"][gone].corr(full["budget"][gone]) > 0.92


def test_a_size_that_no_member_gave_is_the_number_of_rows():
    sizes = np.random.default_rng(0).integers(1, 6, 400)
    full = clustered(0, sizes, "household").assign(members=sizes.repeat(sizes) * 1.0)
    done = complete(full.assign(members=full["members"].mask(full["household"] % 4 == 0)))
    assert done.data["members"].equals(full["members"])


def test_a_contradiction_is_named_and_the_majority_or_the_last_wave_decides():
    data = clustered(0, [8] * 60)
    usual = data.loc[0, "budget"]
    data.loc[:1, "budget"] = [99, np.nan]
    done = complete(data)
    assert "budget is constant within school, but 7 rows (0, 2, 3," in said(done, bk.RuleWarning)
    assert done.data.loc[:1, "budget"].tolist() == [99, usual]

    data = panel(0, 60)[["person", "year", "x", "born"]]
    data.loc[:5, "born"] = [None, "north", "north", "north", "south", None]
    done = complete(data)
    assert done.data.loc[[0, 5], "born"].tolist() == ["north", "south"]
    assert done.structure.query("kind == 'constant'")["exception_rows"].item() == [1, 2, 3, 4]


def test_a_households_column_is_fixed_in_each_wave_and_follows_its_last_one():
    full = panel(0, 400, 4)[["person", "year", "x", "y"]]
    full["home"] = full["person"] // 2
    full["y"] = full.groupby(["home", "year"])["y"].transform("first")
    data = with_missing(full, ["y"], 0.6)
    done = complete(data, groups=["home", "person"], time="year")
    assert "y is constant within home and year" in done.structure["rule"].tolist()
    assert (done.data.groupby(["home", "year"])["y"].nunique(dropna=False) == 1).all()
    lags = [each["y"].corr(each.groupby("person")["y"].shift()) for each in (full, done.data)]
    assert lags[1] == pytest.approx(lags[0], abs=0.05)


def test_a_rule_binds_every_member_of_the_group():
    data = clustered(0, [4] * 100)
    data["x"] = data["budget"] - np.tile([3, 3, 3, 0.1], 100)
    data["budget"] = data["budget"].mask(data["school"] % 4 == 0)
    step = bk.Step("budget", "y", distance="predictive", on_infeasible="relax", selection="cube")
    done = complete(data, steps=[step], groups="school", rules=["budget >= x"])
    can_be_met = data["x"].groupby(data["school"]).transform("max") <= data["budget"].max()
    assert (done.data["budget"] >= done.data["x"])[can_be_met].all()


def test_members_in_other_classes_than_their_donor_are_named():
    data = clustered(0, [4] * 40).assign(sex=[0, 1] * 80)
    data.loc[:3, "budget"] = np.nan
    assert "A group gets one donor, from the class of one" in said(complete(data, classes="sex"))


def test_agreement_must_be_beyond_chance_and_errors_few():
    pairs = np.arange(200).repeat(2)
    assert not is_constant(pairs * 1.0, np.arange(400))  # no row has another member
    assert not is_constant(np.array([0.0, 0, 1, 1]), pairs[:4])
    assert is_constant(pairs[:12] % 2 * 1.0, pairs[:12])
    rare = np.zeros(400)
    rare[[0, 10]] = 1  # nearly every pair agrees, but only as it would by chance
    assert not is_constant(rare, pairs)
    for errors, constant in ((5, True), (7, False)):
        values = pairs * 1.0
        values[: 2 * errors : 2] = -1
        assert is_constant(values, pairs) == constant


def test_a_column_that_changes_now_and_then_is_not_fixed():
    data = panel(0, 1000, 2)[["person", "year", "x", "born"]]
    data.loc[1:59:2, "born"] = "moved"
    assert not found(complete(with_missing(data, ["x"])), "constant")


def test_an_age_before_birth_is_named():
    data = panel(0, 60)[["person", "year", "x", "age"]]
    data.loc[:5, "age"] = [np.nan, np.nan, np.nan, 1, 2, 3]
    assert "age: Its fixed step gives a negative value in 2 rows (0, 1)" in said(complete(data))


def test_a_step_keeps_the_type_of_its_column():
    data = panel(0, 60)[["person", "year", "x", "age"]]
    data["year"] = pd.to_datetime(data["year"].astype(str))
    done = complete(with_missing(data, ["age"]).astype({"age": "Int16"}))
    assert done.data["age"].equals(data["age"].astype("Int16"))
