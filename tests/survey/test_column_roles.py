"""Which columns are taken for identifiers, free text, design weights or replicate weights."""

import numpy as np
import pandas as pd
import pytest

from bknn_opt._chain.usable import unusable
from bknn_opt._survey import weights
from bknn_opt._table.columns import Columns

IDENTIFIER = "looks like an identifier"
TEXT = "is free text or an identifier"


def table_of(columns):
    return Columns(pd.DataFrame(columns), None)


def codes(distinct, rows):
    """Positive whole numbers that do not count the rows."""
    return 1.0 + 2 * (np.arange(rows) % distinct)


def words(distinct, rows):
    return [f"word {row % distinct}" for row in range(rows)]


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("v", [np.nan] * 4, "is empty"),
        ("v", [1, 1, 1, np.nan], "has only one value, so a missing value may mean something else"),
        ("v", [1, 2, np.nan], "has fewer than 3 values"),
        ("v", [1, 2, 2], None),
        ("v", [[1], [2], [3]], "holds lists or the like"),
        ("v", np.arange(51), IDENTIFIER),
        ("v", np.arange(50), None),
        ("v", np.arange(51) + 0.5, None),
        ("v", [*range(60), 61], None),
        ("v", [*range(60), np.nan], None),
        ("id", codes(10, 10), IDENTIFIER),
        ("id", codes(9, 10), None),
        ("id", codes(51, 200), IDENTIFIER),
        ("id", codes(50, 200), None),
        ("id", codes(60, 1199), IDENTIFIER),
        ("id", codes(60, 1200), None),
        ("id", [*codes(10, 10), 0.5], None),
        ("NEWID", codes(10, 10), IDENTIFIER),
        ("PAID", codes(10, 10) - 1, None),
        ("PAID", [*codes(10, 10), np.nan], None),
        ("v", words(11, 11), TEXT),
        ("v", words(10, 10), None),
        ("v", words(41, 50), TEXT),
        ("v", words(40, 50), None),
        ("v", words(501, 1000), TEXT),
        ("v", words(500, 1000), None),
        ("v", pd.date_range("2020-01-01", periods=20), None),
    ],
)
def test_why_a_column_is_left_out(name, values, reason):
    assert unusable(table_of({name: values}), name) == reason


@pytest.mark.parametrize("name", ["ID", "hh_id", "ident", "Identifier", "uuid", "SEQN", "caseId"])
def test_names_of_identifiers(name):
    assert unusable(table_of({name: codes(10, 10) - 1}), name) == IDENTIFIER


@pytest.mark.parametrize("name", ["paid", "idle", "id_cost", "rapid"])
def test_names_that_only_contain_id(name):
    assert unusable(table_of({name: codes(10, 10)}), name) is None


def test_a_column_is_judged_on_the_rows_in_scope():
    table = table_of({"v": [1, 2, 3, np.inf]})
    assert unusable(table, "v").startswith("cannot be used")
    table = table.within(np.array([True, True, True, False]))
    assert unusable(table, "v") is None


def test_names_of_design_weights():
    named = [" Weight ", "wgt", "samp_wt", "design.weight", "hhwgt2", "poids_final", "dweight"]
    named += ["pw", "PWGTP", "FINLWT21", "WTMEC2YR", "wtssall", "_LLCPWT", "pspwght", "DB090"]
    others = ["birthweight", "weight_loss", "wt123", "w", "power"]
    assert weights.named_like_weights(named + others) == named


@pytest.mark.parametrize(
    ("beside", "found"),
    [("height", ["pweight"]), ("adult_BMI", ["pweight"]), ("night", ["weight", "pweight"])],
)
def test_beside_a_height_a_plain_weight_is_a_bodys(beside, found):
    assert weights.named_like_weights(["weight", "pweight", beside]) == found


@pytest.mark.parametrize(
    ("values", "likely"),
    [
        ([0, 1, 2], True),
        ([0.2, 0.3, 0.2], True),
        ([-0.5, 1, 2], False),
        ([2, 2, 2], False),
        ([1, 2, np.nan], False),
        (["a", "b", "c"], False),
    ],
)
def test_a_design_weight_is_complete_varies_and_is_not_negative(values, likely):
    table = table_of({"weight": values})
    assert weights.likely_weights(table, ["weight"]) == ["weight"] * likely
    assert weights.likely_weights(table, []) == []


WEIGHT = np.repeat([1.3, 2.7, 4.1, 5.9], 2)


def replicated(weight=WEIGHT, count=4, spread=0.5, level=1.0, stem="r"):
    """Factors of level ± spread, whose mean is `level` in every row and in every replicate."""
    signs = (-1.0) ** np.arange(len(weight))
    return {f"{stem}{r}": weight * (level + spread * signs * (-1) ** r) for r in range(count)}


def tracked(replicates, weight=WEIGHT, name="weight", given=None):
    found = weights.replicate_weights(table_of({name: weight} | replicates), given)
    assert found in ({}, dict.fromkeys(replicates, name))
    return bool(found)


@pytest.mark.parametrize(
    ("options", "found"),
    [
        ({"count": 4}, True),
        ({"count": 3}, False),
        ({"spread": 0.16}, True),
        ({"spread": 0.14}, False),
        # The standard error of a row's mean factor is spread / √3, so 1.3 of it + 0.02 is 0.170.
        ({"spread": 0.2, "level": 1.167}, True),
        ({"spread": 0.2, "level": 1.173}, False),
        ({"spread": 0.2, "level": 0.833}, True),
        ({"spread": 0.2, "level": 0.827}, False),
        # Here the rows pass, and the totals decide.
        ({"level": 1.19}, True),
        ({"level": 1.21}, False),
        ({"level": 0.81}, True),
        ({"level": 0.79}, False),
    ],
)
def test_replicates_vary_about_their_weight(options, found):
    assert tracked(replicated(**options)) == found


def test_a_jackknife_varies_little_but_drops_rows():
    weight = np.linspace(1.1, 3, 60)
    kept = 1 - np.eye(60)
    assert tracked({f"r{r}": weight * kept[r] * 60 / 59 for r in range(60)}, weight)


@pytest.mark.parametrize(
    ("count", "stem", "given", "found"),
    [(16, "W", None, True), (15, "W", None, False), (16, "r", None, False), (4, "r", "size", True)],
)
def test_many_replicates_may_track_a_column_of_any_name(count, stem, given, found):
    assert tracked(replicated(count=count, stem=stem), name="size", given=given) == found


@pytest.mark.parametrize(("weight", "found"), [(19.5, False), (20.5, True), (4.0, True)])
def test_whole_replicates_need_a_weight_that_is_whole_or_large(weight, found):
    weight = np.full(8, weight)
    rounded = {name: values.round() for name, values in replicated(weight).items()}
    assert tracked(rounded, weight) == found


@pytest.mark.parametrize(
    ("weight", "found"),
    [([*WEIGHT, 0], True), ([*WEIGHT, -0.1], False), ([0.3, 0.3, 0], True), ([0.3, 0, 0], False)],
)
def test_a_tracked_weight_may_be_zero_but_not_negative(weight, found):
    weight = np.array(weight)
    assert tracked(replicated(weight), weight) == found


def test_a_family_needs_four_complete_members():
    replicates = replicated()
    replicates["r0"][0] = np.nan
    assert not tracked(replicates)


def test_the_given_weight_is_no_member_of_its_own_family():
    assert tracked(replicated(), name="r9", given="r9")


def test_replicates_are_known_by_name_alone_and_are_not_offered_as_the_weight():
    names = ["repwt1", "REPWGT_12", "wt_rep3", "PWGTP80", "replicate_weight2"]
    table = table_of(dict.fromkeys([*names, "repwt", "report1"], WEIGHT))
    assert weights.replicate_weights(table, None) == dict.fromkeys(names)
    table = table_of({"weight": WEIGHT} | replicated(stem="wt"))
    assert weights.likely_weights(table, list(table.data)) == ["weight"]


def test_an_incomplete_member_is_passed_over_and_one_odd_total_does_not_matter():
    replicates = replicated(count=6)
    replicates["r0"] = replicates["r0"] * 2.5
    table = table_of({"weight": WEIGHT, "r9": [np.nan, *WEIGHT[1:]]} | replicates)
    assert weights.replicate_weights(table, None) == dict.fromkeys(replicates, "weight")


def test_one_weight_with_decimals_and_a_small_median_rule_out_whole_replicates():
    weight = np.array([4, 4, 4, 4, 4.5, 4.5, 400, 400])
    rounded = {name: values.round() for name, values in replicated(weight).items()}
    assert not tracked(rounded, weight)
