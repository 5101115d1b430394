"""Which rows a small class borrows as donors."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._survey import borrowing

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.errors.BknnWarning")


@pytest.fixture
def towns():
    """The recipient, row 0, has 2 donors in its town, 4 in its region and 7 in the file."""
    return pd.DataFrame(
        {
            "region": list("NNNNNSSS"),
            "town": list("aaabbaac"),
            "x": [3.0, 1, 5, 2, 4, 0, 6, 7],
            "y": [np.nan, 1, 2, 3, 4, 5, 6, 7],
        }
    )


def donors_of(data, target="y", auxiliaries="x", **options):
    """Every donor that each recipient may draw."""
    options = {"classes": ["region", "town"], "k": 50, "balance_on": [], "rng": 1} | options
    cells = bk.calibrate(data, target, auxiliaries, **options).probabilities
    return cells.groupby("recipient_row")["donor_row"].apply(sorted).to_dict()


@pytest.mark.parametrize(("fewest", "donors"), [(2, 2), (3, 4), (4, 4), (5, 7), (20, 7)])
def test_a_class_widens_until_it_has_the_fewest_donors(towns, fewest, donors):
    assert donors_of(towns, min_donors=fewest) == {0: list(range(1, donors + 1))}


def test_a_row_that_cannot_donate_does_not_count(towns):
    towns.loc[3, "x"] = np.nan
    assert donors_of(towns, min_donors=3) == {0: [1, 2, 4]}
    assert donors_of(towns, min_donors=4) == {0: [1, 2, 4, 5, 6, 7]}


@pytest.mark.parametrize(("fewest", "donors"), [(2, [0, 3, 4]), (4, [0, 3, 4, 5, 6, 7])])
def test_the_scarcest_target_decides_and_borrowed_rows_only_give(towns, fewest, donors):
    towns["z"] = [1, np.nan, np.nan, 1, 1, 1, 1, 1]
    found = donors_of(towns, ["y", "z"], min_donors=fewest)
    assert found[1] == found[2] == donors
    assert found[0] == [1, 2, *donors[1:]]


@pytest.mark.parametrize(
    ("rule", "donors"),
    [("y >= 2", [2]), ("y >= 3", [3, 4]), ("y >= 6", [6, 7]), ("y > x + 0.5", [4])],
)
def test_a_class_widens_until_the_rules_leave_a_donor(towns, rule, donors):
    assert donors_of(towns, min_donors=1, rules=rule) == {0: donors}


def test_a_recipient_that_no_donor_suits_does_not_widen_its_class(towns):
    options = {"classes": ["region", "town"], "min_donors": 1, "rules": "y > 99", "rng": 1}
    classes = bk.diagnose(towns, "y", "x", **options).classes
    assert classes.loc[classes["recipients"] > 0, "donors"].tolist() == [2]


def test_merged_classes_borrow_from_the_wider_class_of_each(towns):
    towns.loc[8] = ["W", "a", 3.0, 8.0]
    merge = [[("N", "a"), ("S", "c")]]
    assert donors_of(towns, min_donors=4, merge=merge) == {0: list(range(1, 8))}


def test_a_missing_region_is_a_region_of_its_own(towns):
    towns["region"] = towns["region"].replace("N", None)
    assert donors_of(towns, min_donors=3) == {0: [1, 2, 3, 4]}


@pytest.mark.parametrize(
    ("most", "k", "fewest", "lent"), [(40, 3, 2, 40), (39, 3, 2, 3), (39, 3, 5, 5), (39, 50, 2, 40)]
)
def test_beyond_a_limit_only_the_nearest_in_standard_units_are_lent(
    monkeypatch, most, k, fewest, lent
):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(500, 100, 41), "z": rng.normal(-3, 0.1, 41), "y": 1.0})
    data["c"] = data.index > 0
    data.loc[0, "y"] = np.nan
    monkeypatch.setattr(borrowing, "_MOST_BORROWED", most)
    options = {"classes": "c", "min_donors": fewest, "k": k, "balance_on": [], "rng": 1}
    plan = bk.calibrate(data, "y", ["x", "z"], **options)
    assert plan.classes.loc[plan.classes["recipients"] > 0, "donors"].tolist() == [lent]
    both = data[["x", "z"]]
    distance = (((both[1:] - both.loc[0]) / both[1:].std()) ** 2).sum(axis=1)
    assert set(plan.probabilities["donor_row"]) <= set(distance.nsmallest(lent).index)


@pytest.mark.parametrize("most", [0, 1000])
def test_with_several_targets_a_row_lends_and_borrows_what_it_can(towns, monkeypatch, most):
    """Row 3 has only y, and row 0 lacks only y."""
    monkeypatch.setattr(borrowing, "_MOST_BORROWED", most)
    towns["z"] = [1, 1, 1, np.nan, 1, 1, 1, 1]
    assert donors_of(towns, ["y", "z"], min_donors=1, rules="y >= 3", k=3)[0] == [3, 4]


def test_a_rule_that_is_checked_pair_by_pair_widens_a_class_too():
    """Twenty recipients with different limits; the town's only donor suits none."""
    data = pd.DataFrame({"x": np.arange(22.0), "y": [*[np.nan] * 20, 10, 99]})
    data = data.assign(region="N", town=["a"] * 21 + ["b"])
    assert donors_of(data, min_donors=1, rules="abs(y - x) > 15") == {
        row: [21] for row in range(20)
    }


def test_a_large_file_borrows_the_same_nearest_donors(monkeypatch):
    data = oracles.random_survey(0, 200, 1)[0]
    data["x0"] = 100 + 30 * data["x0"]
    data["c"] = data.index < 4
    data.loc[:3, "y"] = [1, np.nan, np.nan, np.nan]

    def plan():
        options = {"classes": "c", "min_donors": 3, "k": 4, "on_infeasible": "knn", "rng": 1}
        return bk.calibrate(data, "y", "x0", **options)

    everyone = plan()
    monkeypatch.setattr(borrowing, "_MOST_BORROWED", 0)
    nearby = plan()
    assert nearby.classes["donors"][1] <= 13 < everyone.classes["donors"][1]
    assert nearby.probabilities["donor"].tolist() == everyone.probabilities["donor"].tolist()
