"""Which columns are taken for labels and for the time, and which are not."""

import numpy as np
import pandas as pd
import pytest
from panels import clustered, complete, found, panel, said, with_missing

from bknn_opt._grouping.guess import guess_groups
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import Groups


def guessed(data, **given):
    groups = guess_groups(Columns(data, None), Groups(**given), list(data))
    return groups.labels, groups.time


def nameless(data):
    return data.set_axis([f"v{n}" for n in range(data.shape[1])], axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_a_panel_is_found_in_any_order_and_without_its_names(seed):
    data = with_missing(panel(seed), ["y", "born"]).sample(frac=0.9, random_state=seed)
    assert guessed(data) == (("person",), "year")
    assert guessed(nameless(data)) == (("v0",), "v1")


def test_likeness_alone_shows_a_group():
    assert guessed(nameless(clustered(0, [5] * 200)[["school", "x", "y"]])) == (("v0",), None)


def test_nested_groups_come_outermost_first():
    data = clustered(0, [40] * 30)
    data["class"] = np.arange(len(data)) // 10
    data["teacher"] = np.random.default_rng(0).normal(size=120)[data["class"]]
    assert guessed(data) == (("school", "class"), None)


@pytest.mark.parametrize(("label", "groups", "is_group"), [
    ("school", 20, True), ("school", 10, False), ("v", 80, True), ("v", 50, False),
    ("region", 80, False), ("region_id", 80, True),
])  # fmt: skip
def test_a_label_needs_many_values_and_more_if_its_name_says_nothing(label, groups, is_group):
    assert guessed(clustered(0, [10] * groups, label))[0] == (label,) * is_group


@pytest.mark.parametrize("seed", range(5))
def test_amounts_codes_and_labels_that_mean_nothing_are_no_groups(seed):
    rng = np.random.default_rng(seed)
    n = 3000
    years = rng.integers(0, 100, n)
    trade = rng.integers(0, 100, n)
    data = pd.DataFrame(
        {
            "years": years,
            "decade": years // 10,
            "wealth": years + rng.normal(0, 10, n),
            "trade": [f"t{code}" for code in trade],
            "major": [f"m{code // 20}" for code in trade],
            "batch": rng.integers(0, 300, n),
            "noise": rng.normal(size=n),
        }
    )
    assert guessed(nameless(data)) == ((), None)


@pytest.mark.parametrize("name", ["num_employees", "farm_area", "household_rent", "AMOUNT_PAID"])
def test_an_amount_is_no_label_for_one_word_of_its_name(name):
    rng = np.random.default_rng(0)
    amount = rng.lognormal(3, 0.8, 1500).round()
    data = pd.DataFrame({name: amount, "y": amount * rng.lognormal(0, 0.2, 1500)})
    assert guessed(data) == ((), None)


def test_a_couples_sexes_and_one_groups_amounts_are_no_time():
    assert guessed(clustered(0, [2] * 100).assign(sex=[0, 1] * 100))[1] is None
    assert guessed(clustered(0, [50]), labels=("school",))[1] is None


def test_a_members_number_is_no_time():
    data = clustered(0, np.random.default_rng(0).integers(1, 7, 300), "household")
    data["member"] = data.groupby("household").cumcount()
    assert guessed(data) == (("household",), None)


def test_a_number_within_the_household_is_an_inner_label_if_a_column_is_fixed_in_it():
    data = panel(0)[["person", "year", "x", "y", "born"]]
    data = data.assign(household=data["person"] // 3, person=data["person"] % 3)
    assert guessed(data) == (("household", "person"), "year")
    assert guessed(data.drop(columns="born")) == (("household",), None)


def test_a_few_stray_rows_do_not_hide_a_guess_and_are_named():
    data = with_missing(panel(0, 100)[["person", "year", "x", "y"]], ["y"]).astype(
        {"person": float}
    )
    data.loc[7, "person"] = np.nan
    data.loc[20, "year"] = 2001
    done = complete(data)
    assert found(done, "time") == ["year"]
    assert "or a wave is repeated, in 2 rows (7, 20)" in said(done)
    assert done.data["y"].notna().all()


def test_a_class_may_be_the_time_but_is_no_label():
    data = with_missing(panel(0, 100)[["person", "year", "x", "y"]], ["y"])
    assert found(complete(data, classes="year"), "time") == ["year"]
    assert not found(complete(data, classes="person"), "group")


def test_what_is_declared_is_kept_and_the_rest_is_guessed():
    data = panel(0)
    assert guessed(data, labels=("person",)) == (("person",), "year")
    assert guessed(data, time="year") == (("person",), "year")


def test_a_guess_is_listed_and_can_be_turned_off():
    data = with_missing(clustered(0, [10] * 30), ["y"]).assign(region=np.arange(300) // 100)
    done = complete(data)
    assert done.structure.query("kind == 'group'")["guessed"].tolist() == [True]
    assert "the rows of each school are a group  (a guess; 300 rows)" in done.summary()
    assert done.steps[0].auxiliaries == ("x", "budget", "region")
    assert not found(complete(data, guess=False), "group")
    assert not found(complete(data, ignore="school"), "group")
    assert not found(complete(data, groups=[]), "group")
