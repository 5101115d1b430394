"""What counts in each class's problem and in the whole, with several targets, scopes and rules."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._prediction.features import Features
from bknn_opt._survey import classes
from bknn_opt._survey.build import InChain, build_survey, survey_of
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._table.columns import Columns

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.errors.BknnWarning")
PLAIN = {"k": 3, "on_infeasible": "knn", "selection": "independent", "rng": 1}


@pytest.fixture
def two_targets():
    """Three classes. Some rows lack y, some v and some both; row 0 also lacks x1."""
    data = oracles.random_survey(0, 45)[0]
    row = data.index
    data["y"] = (data["x0"] + data["x1"]).mask(row % 5 == 0)
    data["v"] = (data["x0"] - data["x1"] ** 2).mask(row % 4 == 0)
    data["c"] = row % 3
    data.loc[0, "x1"] = NAN
    return data


@pytest.mark.parametrize("overall", [False, True])
def test_a_gap_is_over_the_recipients_that_lack_the_target_and_have_the_variable(
    two_targets, overall
):
    data = two_targets
    options = PLAIN | {"weights": "w", "classes": "c", "overall": overall}
    result = bk.impute(data, ["y", "v"], ["x0", "x1"], **options)
    donor = result.donors.set_index("recipient_row")["donor_row"]

    def standardised(rows, target, variable):
        own = rows[rows[target].isna()]
        change = data[variable][donor[own.index]].to_numpy() - own[variable]
        return abs((own["w"] * change).sum()) / own["w"].sum() / rows[variable].std()

    # Two targets and two variables, in each of three classes and overall.
    assert (len(result.balance), len(result.overall_balance)) == (12, 4)
    for row in result.balance.rename(columns={"class": "c"}).itertuples():
        rows = data[data["c"] == row.c]
        assert row.std_gap == pytest.approx(standardised(rows, row.target, row.variable))
    for row in result.overall_balance.itertuples():
        assert row.std_gap == pytest.approx(standardised(data, row.target, row.variable))


def test_a_variable_that_none_of_a_targets_recipients_has_is_not_balanced_for_it():
    data = pd.DataFrame({"x": [1, 2, 3, 4.0], "z": [NAN, 1, 2, 3], "y": [NAN, 1, 2, 3]})
    data["v"] = [1, NAN, 2, 3]
    table = bk.impute(data, ["y", "v"], ["x", "z"], **PLAIN).balance
    assert (table["target"] + table["variable"]).tolist() == ["yx", "vx", "vz"]


@pytest.mark.parametrize("options", [{}, {"scale_by": "x0"}])
def test_each_targets_variance_counts_its_own_recipients_by_their_weight(two_targets, options):
    data = two_targets
    result = bk.impute(data, ["y", "v"], "x0", weights="w", **PLAIN, **options)
    cells = result.plan.probabilities
    j, i = cells["recipient_row"].to_numpy(), cells["donor_row"].to_numpy()
    size = data["x0"].to_numpy() if options else np.ones(45)
    for name in ("y", "v"):
        given = pd.Series(data[name].to_numpy()[i] * size[j] / size[i] * data["w"].to_numpy()[j])
        mean, square = ((cells["probability"] * given**n).groupby(j).sum() for n in (1, 2))
        each = (square - mean**2)[data[name].isna()]
        assert result.variance["total"][name] == pytest.approx(each.sum())


def test_the_whole_keeps_each_classs_rules_and_short_lists():
    data = oracles.random_survey(1, 40, 1)[0]
    data["c"] = np.repeat([0, 1, 2], [18, 4, 18])
    data["y"] = data["y"].fillna(1).mask(data.index % 3 == 0)
    data["tag"] = np.arange(40) % 23
    rule = "abs(donor.tag - tag) != 1"
    survey = build_survey(data, bk.Step("y", "x0", classes="c", overall=True, rules=rule, rng=1))
    whole = survey.whole
    problem = survey.whole.problem
    assert whole.recipients.tolist() == list(range(0, 40, 3))
    pairs = set()
    for pool in problem.pools:
        for j in problem.recipients[pool.recipients]:
            admitted = pool.admits(np.array([j]), pool.donors) if pool.admits else slice(None)
            pairs |= {(whole.rows[j], i) for i in whole.rows[pool.donors[admitted]]}
    tag = data["tag"]
    home = data["c"]
    assert pairs == {
        (j, i)
        for j in range(0, 40, 3)
        for i in range(40)
        if i % 3 and home[i] == home[j] and abs(tag[i] - tag[j]) != 1
    }
    options = {"classes": "c", "overall": True, "rules": rule, "on_infeasible": "relax"}
    result = bk.impute(data, "y", "x0", k=20, selection="cube", rng=1, **options)
    assert set(zip(result.donors["recipient"], result.donors["donor"], strict=True)) <= pairs


def test_a_pairwise_rule_holds_in_the_whole_of_large_classes():
    data = pd.DataFrame({"x": np.arange(80.0), "c": np.arange(80) // 40})
    data["y"] = data["x"].mask(data.index % 2 == 0)
    step = bk.Step("y", "x", classes="c", overall=True, rules="abs(y - x) > 2", rng=1)
    whole = build_survey(data, step).whole
    for pool in whole.problem.pools:
        own = whole.problem.recipients[pool.recipients][:, None]
        wanted = np.abs(whole.rows[own] - whole.rows[pool.donors]) > 2
        assert np.array_equal(pool.admits(own, pool.donors), wanted)


@pytest.mark.parametrize("options", [{}, {"classes": "c", "overall": True}])
def test_with_predictive_distance_the_cube_keeps_the_targets_total_too(options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "c": np.arange(400) // 200})
    data["y"] = (data["x"] + rng.normal(size=400)).mask(data.index % 2 == 0)
    options = {"distance": "predictive", "k": 8, "on_infeasible": "relax", "rng": 1} | options
    plan = bk.calibrate(data, "y", "x", **options)
    cube, independent = (
        plan.draw_many(10, selection=each, rng=1).variance["total"]["y"]
        for each in ("cube", "independent")
    )
    assert cube < 0.1 * independent


def test_with_predictive_distance_each_class_gets_its_own_slope():
    row = np.arange(200)
    data = pd.DataFrame({"x": np.linspace(-1, 1, 200), "c": row % 2})
    data["y"] = (data["x"] * (2 * data["c"] - 1)).mask(np.isin(row, [180, 181]))
    table = bk.impute(data, "y", "x", classes="c", distance="predictive", **PLAIN).balance
    assert table["wanted"].tolist() == pytest.approx([-0.8, 0.8], abs=0.1)


@pytest.mark.parametrize(
    ("options", "in_a_chain", "steered"),
    [
        ({}, False, False),
        ({}, True, True),
        ({"distance": "predictive"}, False, True),
        ({"distance": "predictive", "scale_by": "x"}, False, False),
        ({"distance": "predictive", "target": ["owns", "v"]}, False, False),
    ],
)
def test_follow_ups_steer_one_copied_target_that_is_predicted_or_in_a_chain(
    options, in_a_chain, steered
):
    data = pd.DataFrame({"owns": [0, 1, NAN, NAN], "worth": [NAN, 5, 5, NAN], "x": [1, 2, 3, 4]})
    step = bk.Step("owns", "x", rules="missing(worth) or owns == 1", rng=1).but(**options)
    survey = survey_of(
        Columns(data.assign(v=1.0), None), step, InChain(Features(4, 1)) if in_a_chain else None
    )
    assert (survey.rules.assigned is not None) == steered


def test_a_rounded_sum_has_one_relation_in_all_classes_under_overall_balance():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 2)), columns=["a", "b"])
    data["total"] = data["a"] + data["b"] + 1e-6 * rng.normal(size=40)
    data["y"] = np.where(data.index % 5, 1, NAN)
    step = bk.Step("y", ["a", "b", "total"], classes="c", overall=True, rng=1)
    x = build_survey(data.assign(c=data.index // 10), step).whole.problem.x
    assert np.linalg.svd(x - x.mean(axis=0))[1][-1] < 1e-10


def test_the_order_in_which_a_large_class_is_held_changes_no_probability(two_targets, monkeypatch):
    def probabilities():
        options = {"classes": "c", "min_donors": 12, "k": 5, "on_infeasible": "knn", "rng": 1}
        return bk.calibrate(two_targets.round(), ["y", "v"], "x0", **options).probabilities

    plain = probabilities()
    monkeypatch.setattr(classes, "_FITS_IN_CACHE", 3)
    pd.testing.assert_frame_equal(probabilities(), plain)


def test_a_row_that_where_cannot_decide_is_in_scope_unless_it_is_excluded():
    table = Columns(pd.DataFrame({"x": [1, 0, NAN, NAN, 1], "y": 1}), None)
    step = bk.Step("y", "x", where="x == 1", exclude=[3, 4])
    assert rows_in_scope(table, step).tolist() == [True, False, True, False, False]


def test_a_skipped_row_is_neither_in_scope_nor_undecided():
    data = pd.DataFrame({"x": [1, 1, 1, NAN], "y": [NAN, 2, NAN, NAN]})
    data["skipped"] = [False, False, True, True]
    data.attrs["skipped"] = {"y": "skipped"}
    result = bk.impute(data, "y", "x", where="x == 1", k=1, rng=1)
    assert result.data["y"].fillna(0).tolist() == [2, 2, 0, 0]
    assert not result.warnings


def test_where_may_name_the_target_if_its_missing_cells_are_settled():
    data = pd.DataFrame({"x": [1, 1, 1, 1], "y": [NAN, 2, 9, 2], "z": [1, 1, 1, NAN]})
    result = bk.impute(data, "y", "x", where="missing(y) or y < 5 * z", rng=1)
    assert result.data["y"][0] == 2
    with pytest.raises(bk.InputError, match=r"1 row \(0\).* start with 'missing\(y\) or'"):
        bk.impute(data, "y", "x", where="y < 5 * z")


def test_only_respondents_to_a_wanted_target_are_named_as_barred():
    data = pd.DataFrame({"x": [1, 1, 1, NAN, NAN, NAN], "z": 1, "whole": 1})
    data["y"] = [NAN, 1, 1, 1, NAN, 1]
    data["v"] = [1, 1, 1, NAN, NAN, 1]
    plan = bk.calibrate(data, ["y", "v", "whole"], ["x", "z"], rng=1)
    assert "in the auxiliaries: 2 respondents (3, 5)" in plan.summary()


def test_a_rule_is_tested_on_the_scaled_value():
    data = pd.DataFrame({"x": [0, 1, 2], "size": [4, 1, 8], "y": [NAN, 3, 20]})
    options = {"scale_by": "size", "rules": "y <= 10", "balance_on": [], "k": 1, "rng": 1}
    assert bk.impute(data, "y", "x", **options).data["y"][0] == 10


def test_a_warning_of_imbalance_names_the_target_only_among_several():
    data = pd.DataFrame({"x": [9, 1, 2], "y": [NAN, 1, 2], "v": 1})
    for targets, name in ((["y"], "in x;"), (["y", "v"], "in x (for y);")):
        assert name in str(bk.impute(data, targets, "x", **PLAIN).warnings[0])


def test_lists_and_probabilities_of_the_classes_are_stacked_with_their_own_padding():
    data = pd.DataFrame(
        {"x": np.arange(7.0), "y": [NAN, 1, NAN, 1, 1, NAN, 1], "c": list("aabbbcc")}
    )
    whole = build_survey(data, bk.Step("y", "x", classes="c", overall=True, rng=1)).whole
    lists = [np.array([[1]]), np.array([[2, 1]]), np.array([[1, -1]])]
    assert whole.stacked_lists(lists).tolist() == [[1, -1], [4, 3], [6, -1]]
    psi = [np.array([[1.0]]), np.array([[0.5, 0.5]]), np.array([[1.0, 0]])]
    assert whole.stacked(psi).tolist() == [[1, 0], [0.5, 0.5], [1, 0]]


def test_a_skipped_cell_is_no_donor_although_its_row_is_in_scope_for_another_target():
    data = pd.DataFrame(
        {"x": [0, 1, 5], "y": [NAN, NAN, 7], "v": 1, "skipped": [False, True, False]}
    )
    data.attrs["skipped"] = {"y": "skipped"}
    assert bk.impute(data, ["y", "v"], "x", **PLAIN).plan.probabilities["donor"].tolist() == [2]


def test_a_class_column_gives_each_class_its_level_in_the_prediction():
    row = np.arange(60)
    data = pd.DataFrame({"x": np.sin(row), "c": row % 3})
    data["y"] = (data["c"] ** 2).mask(row < 3)
    table = bk.impute(data, "y", "x", classes="c", distance="predictive", **PLAIN).balance
    assert table["wanted"].tolist() == pytest.approx([0, 1, 4], abs=0.05)


@pytest.mark.parametrize(("unit", "shared"), [(None, True), ("home", False)])
def test_a_step_uses_the_features_of_its_chain_unless_it_is_about_units(unit, shared):
    data = pd.DataFrame({"home": range(4), "x": [1, 2, 3, 4], "y": [NAN, 1, 2, 3]})
    step = bk.Step("y", "x", distance="predictive", unit=unit, rng=1)
    features = Features(4, 1)
    survey_of(Columns(data, None), step, InChain(features))
    assert ("x" in features) == shared


def test_a_class_column_that_is_an_auxiliary_too_predicts_once():
    data = pd.DataFrame({"c": [0, 0, 1, 1], "y": [NAN, 1, 2, 3]})
    step = bk.Step("y", "c", classes="c", distance="predictive", rng=1)
    assert build_survey(data, step).matching.predictors == ("c",)


def test_the_whole_keeps_the_standardised_target_beside_its_prediction():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=180), "c": np.arange(180) // 3})
    data["y"] = (data["x"] + rng.normal(size=180)).mask(data.index % 3 == 0)
    options = {"classes": "c", "overall": True, "distance": "predictive", "rng": 1}
    whole = build_survey(data, bk.Step("y", "x", **options)).whole
    own = data["y"].to_numpy()[whole.rows]
    responds = ~np.isnan(own)
    standardised = (own - np.nanmean(own)) / np.nanstd(own)
    assert whole.extended.x[responds, -1] == pytest.approx(standardised[responds])


def test_merged_classes_take_the_place_of_the_first_of_them():
    data = pd.DataFrame({"c": list("aabbcc"), "x": 1, "y": [NAN, 1] * 3})
    plan = bk.calibrate(data, "y", "x", classes="c", merge=[["c", "a"]], rng=1)
    assert plan.classes["class"].tolist() == ["a+c", "b"]


@pytest.mark.parametrize(("overall", "count"), [(True, 2), (True, 1), (False, 2)])
def test_there_is_a_whole_only_for_overall_balance_over_several_classes(overall, count):
    data = pd.DataFrame({"c": np.arange(4) % count, "x": 1, "y": [NAN, NAN, 1, 2]})
    survey = build_survey(data, bk.Step("y", "x", classes="c", overall=overall, rng=1))
    assert (survey.whole is not None) == (overall and count == 2)


def test_a_target_may_be_an_auxiliary_only_beside_another_and_needs_a_respondent():
    data = pd.DataFrame({"y": [NAN, 1, 2], "v": [1, 1, 2], "empty": NAN})
    assert bk.impute(data, ["y", "v"], ["y", "v"], k=1, rng=1).data["y"][0] == 1
    with pytest.raises(bk.InputError, match="'y' is the only target"):
        bk.impute(data, "y", ["y", "v"])
    with pytest.raises(bk.InputError, match="'empty' is missing everywhere"):
        bk.impute(data, "empty", "v")


def test_a_missing_predictor_bars_no_donor():
    data = pd.DataFrame({"x": [1, NAN, 2, 3], "y": [NAN, 1, 2, 3]})
    plan = bk.calibrate(data, "y", "x", distance="predictive", k=3, on_infeasible="knn", rng=1)
    assert sorted(plan.probabilities["donor"]) == [1, 2, 3]
