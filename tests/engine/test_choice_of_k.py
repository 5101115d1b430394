"""Which k a run takes, and at which k a diagnosis gives its evidence."""

import numpy as np
import pytest
from tiny import balances_at, in_classes, line, out_of_reach

import bknn_opt as bk
from bknn_opt._engine import run

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def classes(data, **options):
    return bk.calibrate(data, "y", "x", rng=1, **options).classes


def diagnose(data, **options):
    return bk.diagnose(data, "y", "x", rng=1, **options)


@pytest.mark.parametrize(("donors", "k"), [(20, 3), (225, 5), (576, 8), (1600, 10)])
def test_a_prediction_starts_at_a_third_of_the_root_of_the_donors(donors, k):
    data = line(np.arange(donors), np.linspace(0.3, 0.7, 12) * donors + 0.5)
    assert classes(data, distance="predictive", on_infeasible="knn")["k"][0] == k
    assert classes(data)["k"][0] == 2


def test_the_evidence_is_at_the_given_k_or_else_at_the_last_one_tried():
    wanted = ["verdict", "k", "minimal_k"]
    for options, expected in (
        ({}, ["feasible", 6, 6]),
        ({"k": 8}, ["feasible", 8, 6]),
        ({"k": 3}, ["needs_larger_k", 3, 6]),
        ({"max_k": 4}, ["needs_more_than_max_k", 4, 0]),
    ):
        row = diagnose(balances_at(6), **options).classes.fillna({"minimal_k": 0}).loc[0]
        assert row[wanted].tolist() == expected
    ranges = diagnose(balances_at(6), k=7).ranges
    assert ranges[["wanted", "low", "high"]].to_numpy().tolist() == [[20, 17.5, 80]]


def test_the_smallest_k_of_a_table_is_that_of_its_neediest_class():
    data = in_classes(a=balances_at(3), b=balances_at(5), c=balances_at(2))
    assert diagnose(data, classes="c").minimal_k == 5


def test_the_curve_of_gaps_passes_the_smallest_k_and_the_one_before():
    data = line([*(50 - np.arange(1, 23) / 2), *range(80, 140)], [50])
    gaps = diagnose(data, k=17).gaps.set_index("k")["gap"]
    assert {1, 17, 22, 23} < set(gaps.index)
    assert gaps.index[-1] == 2 * 23 + 2
    assert gaps.tolist() == pytest.approx(np.where(gaps.index < 23, 0.5 / data["x"].std(), 0))
    assert diagnose(out_of_reach(40), max_k=30).gaps["k"].max() == 30
    assert diagnose(out_of_reach(6), max_k=30).gaps["k"].max() == 6


@pytest.mark.parametrize(
    ("donors", "options", "tied"),
    [
        ([19, 18, 25, 40, 40], {"k": 2}, False),
        ([19, 18, 25, 25, 40], {"k": 2}, True),
        ([19, 18, 17, 17, 40], {"max_k": 3}, True),
        ([19, 19, 18, 17, 40], {"max_k": 3}, False),
        ([19, 18, 25, 40, 40], {"k": 2, "max_k": 4}, False),
    ],
)
def test_ties_matter_only_at_the_k_that_decides(donors, options, tied):
    assert diagnose(line(donors, [20]), **options).classes["seed_dependent"][0] == tied


@pytest.mark.parametrize(
    ("fallback", "k", "status", "used"),
    [("knn", "auto", "knn", 3), ("relax", "auto", "relaxed", 6), ("relax", 4, "relaxed", 4)],
)
def test_under_a_cap_a_fallback_takes_the_k_that_serves_all_or_twice_that(
    fallback, k, status, used
):
    row = classes(out_of_reach(20, 3), max_uses=1, on_infeasible=fallback, k=k).loc[0]
    assert (row["status"], row["k"]) == (status, used)


def test_under_overall_balance_no_class_has_a_shorter_list_than_it_needs_alone():
    data = in_classes(a=line([1, 2], [2.5]), b=line([0, 10], [5]), c=balances_at(9))
    found = classes(data, classes="c", overall=True)
    assert set(found["status"]) == {"overall"}
    assert found["k"][2] >= 9
    assert classes(data, classes="c", overall=True, k=3)["k"].tolist() == [2, 2, 3]
    assert set(classes(data, classes="c", overall=True, solver="cvxpy")["solver"]) == {"cvxpy"}


def test_overall_balance_is_judged_by_class_if_all_balance_or_one_has_no_donor():
    for data in (
        in_classes(a=balances_at(2), b=balances_at(3)),
        in_classes(a=out_of_reach(0), b=balances_at(3)),
    ):
        assert "(all)" not in set(diagnose(data, classes="c", overall=True).ranges["class"])


def test_each_of_many_draws_has_its_number_and_too_many_are_refused(monkeypatch):
    plan = bk.calibrate(line([0, 4], [1, 2, 3]), "y", "x", rng=1)
    monkeypatch.setattr(run, "_MAX_DRAWN_CELLS", 12)
    assert plan.draw_many(4, selection="cube").classes["draw"].tolist() == [0, 1, 2, 3]
    with pytest.raises(bk.InputError, match="5 draws for 3 recipients"):
        plan.draw_many(5)
