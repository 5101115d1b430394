"""The tables of plans, draws and diagnoses, on data that can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from tiny import balances_at, in_classes, line, out_of_reach

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
NEAREST = {"k": 1, "on_infeasible": "knn", "rng": 1}


def rows(table, *names):
    return table[list(names)].to_numpy().tolist()


def test_balance_gives_the_totals_wanted_expected_and_achieved():
    data = in_classes(a=line([0, 4], [1], w=[1, 1, 3]), b=line([0, 10], [6], w=[1, 1, 2]))
    options = {"weights": "w", "classes": "c", "k": 2, "selection": "cube", "rng": 1}
    result = bk.impute(data, "y", "x", **options)
    achieved = [3, 2] * data["x"][result.donors["donor"]].to_numpy()
    gaps = achieved - [3, 12]
    units = data.groupby("c")["x"].std().to_numpy() * [3, 2]
    table = result.balance
    assert table["wanted"].tolist() == [3, 12]
    assert table["expected"].tolist() == pytest.approx([3, 12])
    assert table["achieved"].tolist() == achieved.tolist()
    assert table["gap"].tolist() == gaps.tolist()
    assert table["std_gap"].tolist() == pytest.approx(np.abs(gaps) / units)
    assert table["rounding_bound"].tolist() == [3 * 4, 2 * 10]
    assert bk.impute(data, "y", "x", max_uses=1, **options).balance["rounding_bound"].isna().all()


def test_the_papers_variance_is_given_only_for_copied_values():
    data = line([1, 2, 4, 8], [3, 3]).assign(y=lambda table: table["y"] ** 2)
    options = {"k": 4, "on_infeasible": "knn", "selection": "cube", "rng": 1}
    assert bk.impute(data, "y", "x", **options).variance["paper"]["y"] > 0
    assert np.isnan(bk.impute(data, "y", "x", scale_by="x", **options).variance["paper"]["y"])


@pytest.mark.parametrize(("exact_limit", "repaired"), [(0, False), (1, True), (2, True)])
def test_a_variance_is_marked_if_any_class_may_be_repaired(exact_limit, repaired):
    data = in_classes(a=line([0, 4], [2]), b=line([0, 4], [2, 2]))
    result = bk.impute(data, "y", "x", classes="c", exact_limit=exact_limit, rng=1)
    assert result.variance["before_repair"]["y"] == repaired


def test_the_totals_of_draws_are_weighted_and_in_scope():
    data = line([1, 5, 9], [2, 6], w=[1, 2, 3, 4, 5])
    draws = bk.calibrate(data, "y", "x", weights="w", exclude=[2], **NEAREST).draw_many(2)
    assert draws.totals["y"].tolist() == [10 + 2 * 50 + 4 * 10 + 5 * 50] * 2
    assert draws.donor_rows.to_dict("list") == {3: [0, 0], 4: [1, 1]}


def test_fractional_imputation_repeats_each_recipient_for_its_possible_donors():
    data = line([1, 5, 9], [2], w=[1, 2, 3, 8], z=[7, 8, 9, 6])
    plan = bk.calibrate(data, ["y", "z"], "x", weights="w", exclude=[2], k=2, rng=1)
    table = plan.fractional()
    assert table.index.tolist() == [0, 1, 3, 3]
    assert rows(table, "y", "z", "donor") == [[10, 7, None], [50, 8, None], [10, 6, 0], [50, 6, 1]]
    assert table["fractional_weight"].tolist() == pytest.approx([1, 2, 6, 2])
    scaled = bk.calibrate(data, "y", "x", scale_by="x", **NEAREST).fractional()
    assert scaled["y"].tolist() == [10, 50, 90, 20]


def test_the_ledger_names_no_donor_for_a_deduced_part():
    data = line([1, 5], [2, 6], rest=[1, 2, 3, np.nan], total=[11, 52, 20, 104])
    ledger = bk.impute(data, ["y", "rest"], "x", parts_of="total", **NEAREST).ledger
    assert rows(ledger, "column", "recipient", "donor", "how", "donor_row") == [
        ["y", 2, None, "deduced", -1],
        ["y", 3, 1, "prorated", 1],
        ["rest", 3, 1, "prorated", 1],
    ]


def test_culprits_are_listed_with_their_terms_and_shares_after_those_without_a_donor():
    data = in_classes(
        a=line([1, 3], [2, 5, 4], w=[1, 1, 1, 1, 6]),
        b=line([], [1], w=1),
        c=line([1, 3], [2, 2, 2, 2, 2, 2, 2], w=1),
    )
    culprits = bk.diagnose(data, "y", "x", weights="w", classes="c", rng=1).culprits
    assert culprits["recipient"].tolist() == [5, 4, 3]
    assert rows(culprits[1:], "contribution", "share") == [[-6, 0.75], [-2, 0.25]]
    crowded = bk.diagnose(line([1, 3], [2, 2, 2]), "y", "x", max_uses=1).culprits
    assert rows(crowded, "row", "reason") == [[row, "shares too few donors"] for row in (2, 3, 4)]


def test_conflicts_and_the_direction_hold_only_the_variables_concerned():
    data = line([1, 2, 3], [9], u=[0, 1, 0, 0.8], v=[0, 0, 1, 0.8], same=1)
    diagnosis = bk.diagnose(data, "y", ["same", "x", "u", "v"], rng=1)
    assert rows(diagnosis.conflicts, "variable", "reachable", "conflict") == [
        ["x", False, 1],
        ["u", True, 2],
        ["v", True, 2],
    ]
    assert diagnosis.direction["variable"].tolist() == ["x", "u", "v"]
    assert len(diagnosis.ranges) == 4


def test_only_the_first_fifty_rows_without_a_donor_are_given_their_rule():
    culprits = bk.diagnose(out_of_reach(3, 52), "y", "x", rules="donor.x >= x").culprits
    assert culprits["reason"].str.contains("`donor.x >= x`").tolist() == [True] * 50 + [False] * 2


def test_a_draw_repeats_no_warning_of_its_plan():
    plan = bk.calibrate(out_of_reach(), "y", "x", **NEAREST)
    with pytest.warns(bk.BknnWarning) as caught:
        result = plan.draw(selection="exact")
    assert [each.category for each in caught] == [bk.SelectionWarning]
    assert [type(each) for each in result.warnings] == [bk.ImbalanceWarning, bk.SelectionWarning]
    assert caught[0].filename == __file__


def test_a_completion_joins_the_conditions_of_the_steps_of_one_column():
    data = in_classes(a=balances_at(2), b=balances_at(3))
    steps = [bk.Step("y", "x", where=f"c == '{name}'") for name in "ab"]
    done = bk.complete(data, steps=steps, rng=1)
    row = done.columns.set_index("column").loc["y"]
    assert row[["missing", "imputed", "applies", "k"]].tolist() == [2, 2, "c == 'a' or c == 'b'", 3]
    assert rows(done.ledger, "step", "recipient") == [[1, 5], [2, 12]]
    pd.testing.assert_frame_equal(done.imputed, data.isna())
