"""Which remedies are offered, with what options and words, on tables with one obvious cause."""

from itertools import pairwise

import numpy as np
import pytest
from tiny import balances_at, in_classes, line, out_of_reach

import bknn_opt as bk
from bknn_opt._engine import finder, remedies, trials
from bknn_opt._messages.remedies import cost_text

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


@pytest.fixture
def offered(monkeypatch):
    """The remedies of one kind. The others are not sought, which saves most of the time."""

    def of_kind(kind, data, target="y", auxiliaries="x", **options):
        monkeypatch.setattr(finder, "_KINDS", [kind])
        diagnosis = bk.diagnose(data, target, auxiliaries, rng=1, **options)
        assert not diagnosis.feasible
        return diagnosis.remedies

    return of_kind


def test_each_kind_has_a_method_that_seeks_it():
    finders = finder.Finder.__subclasses__()
    assert [kind for kind in finder._KINDS if not any(hasattr(e, kind) for e in finders)] == []


def changes(found):
    return [each.options for each in found]


def words(found):
    return [(each.description, each.flags) for each in found]


def test_k_is_raised_to_what_the_neediest_class_needs(offered):
    data = in_classes(a=balances_at(3), b=balances_at(7))
    assert words(offered("raise_k", data, classes="c", k=2)) == [("Raise k to 7", "--k 7")]
    assert words(offered("raise_k", data, classes="c", max_k=2)) == [
        ("Raise max_k to 7", "--max-k 7")
    ]
    assert not offered("raise_k", in_classes(a=balances_at(3), b=out_of_reach()), classes="c", k=2)


def test_the_search_beyond_max_k_shares_its_limit_among_the_recipients(offered, monkeypatch):
    data = in_classes(a=balances_at(7), b=balances_at(7))
    # Two recipients, and at least five columns are counted for each.
    monkeypatch.setattr(remedies, "_SEARCH_VALUES", 2 * 5 * 7)
    assert changes(offered("raise_k", data, classes="c", max_k=3)) == [{"max_k": 7}]
    assert not offered("raise_k", data, classes="c", max_k=4)
    monkeypatch.setattr(remedies, "_SEARCH_VALUES", 2 * 5 * 7 - 1)
    assert not offered("raise_k", data, classes="c", max_k=3)


@pytest.mark.parametrize(("recipients", "cap"), [(3, 2), (5, 3), (9, 5), (14, 7)])
def test_the_cap_is_raised_as_little_as_will_do(offered, recipients, cap):
    data = in_classes(a=line([1, 3], [2] * recipients), b=line([1, 3], [2]))
    found = offered("max_uses", data, classes="c", max_uses=1)
    assert words(found) == [(f"Let a donor give {cap} times", f"--max-uses {cap}")]


def test_no_cap_is_offered_if_balance_fails_without_one(offered):
    assert not offered("max_uses", out_of_reach(), max_uses=1)
    assert not offered("max_uses", out_of_reach(2, 5), max_uses=1)


def test_scaling_keeps_the_ratios_that_can_balance(offered):
    data = line([1, 2, 3, 4, 5, 6], [20])
    data["within"] = data["x"] * [1, 3, 1, 3, 1, 3, 2]
    data["beyond"] = data["x"] * [1, 2, 2, 1, 1, 2, 0.1]
    found = offered("scale_by", data, auxiliaries=["x", "within"])
    assert words(found) == [("Impute the donor's ratio to x", "--scale-by x")]
    found = offered("scale_by", data, auxiliaries=["x", "beyond", "within"])
    assert changes(found) == [{"scale_by": "x", "balance_on": ["x", "within"]}]
    assert found[0].description == "Impute the donor's ratio to x, and stop balancing beyond"
    assert found[0].cost["variable"] == "beyond"
    assert not offered("scale_by", data.assign(y=data["y"] % 20))


def test_as_few_variables_as_possible_stop_being_balanced(offered):
    # u and v can each be balanced but not both, and x not at all.
    data = line([1, 2, 3, 4], [9], u=[0, 1, 0, 0, 0.8], v=[0, 0, 1, 0, 0.8], same=1)
    found = offered("balance_on", data, auxiliaries=["x", "u", "v", "same"])
    assert changes(found) == [{"balance_on": ["u", "same"]}]
    assert found[0].description == "Stop balancing x, v"
    assert found[0].cost["variable"] == "x"
    assert words(offered("balance_on", data, balance_on=["x", "u"])) == [
        ("Stop balancing x", "--balance-on '' --balance-on u")
    ]
    assert words(offered("balance_on", data)) == [
        ("Stop balancing x, which leaves plain kNN imputation", "--balance-on ''")
    ]


def test_k_is_set_free_only_if_the_remedy_needs_it(offered):
    data = balances_at(3).assign(z=[1, 2, 3, 4, 5, 6, 99])
    options = {"balance_on": ["x", "z"]}
    assert changes(offered("balance_on", data, k=3, **options)) == [{"balance_on": ["x"]}]
    assert changes(offered("balance_on", data, k=2, **options)) == [
        {"balance_on": ["x"], "k": "auto"}
    ]
    # Where a larger k would do by itself, that is another remedy.
    assert changes(offered("balance_on", data, k=2)) == [{"balance_on": []}]


def test_overall_balance_is_offered_with_a_solver_that_can_reach_it(offered):
    data = in_classes(a=out_of_reach(), b=line([1, 5, 30], [4]))
    (found,) = offered("overall", data, classes="c")
    assert (found.options, found.flags) == ({"overall": True}, "--overall")
    assert (found.cost["overall_gap"], found.cost["variable"]) == (0, "x")
    assert changes(offered("overall", data, classes="c", solver="raking")) == [
        {"overall": True, "solver": "newton"}
    ]


def test_borrowing_is_offered_from_the_fewest_donors_that_help(offered):
    rich = line(np.arange(40) / 2, [3])
    for donors, least in ((2, 3), (3, 10), (10, 30)):
        data = in_classes(a=out_of_reach(donors), b=rich)
        (found,) = offered("min_donors", data, classes="c")
        assert found.description == f"Let a class with fewer than {least} donors borrow"
        assert found.options == {"min_donors": least}
    # All the donors that can balance class a's recipient are borrowed.
    data = in_classes(a=line([1, 2], [60]), b=line([50, 61, 70, 80], [70]))
    assert offered("min_donors", data, classes="c")[0].cost["other_classes"] == pytest.approx(0.5)


def test_borrowing_comes_with_overall_balance_if_it_is_not_enough(offered):
    data = in_classes(a=line([], [10]), b=line([1, 2, 9], [2]))
    (found,) = offered("min_donors", data, classes="c")
    assert found.options == {"min_donors": 3, "overall": True}
    assert found.description.endswith("borrow, and balance over all classes together")


def barred():
    """Most respondents lack `often`, and one lacks `seldom`."""
    data = line([1, 2, 3, 8, 9, 10], [7], seldom=[1, 1, 1, 1, 1, np.nan, 1])
    return data.assign(often=[1, 1, 1, np.nan, np.nan, np.nan, 1])


def test_the_auxiliaries_that_bar_the_most_donors_are_dropped_first(offered):
    names = ["x", "seldom", "often"]
    found = offered("auxiliaries", barred(), auxiliaries=names)
    assert changes(found) == [{"auxiliaries": ["x", "seldom"]}]
    assert (found[0].description, found[0].cost["variable"]) == ("Do without often", None)
    assert changes(offered("auxiliaries", barred(), balance_on=names)) == [
        {"balance_on": ["x", "seldom"]}
    ]
    data = barred().assign(x=[1, 2, 3, 4, 5, 10, 7])
    assert changes(offered("auxiliaries", data, auxiliaries=names)) == [{"auxiliaries": ["x"]}]


def test_a_prediction_is_offered_where_donors_are_barred(offered):
    data = line(np.arange(30), [20], often=[*[1, 2] * 5, *[np.nan] * 20, 1])
    found = offered("distance", data, auxiliaries=["x", "often"])
    assert changes(found) == [{"distance": "predictive"}]


def test_a_prediction_is_offered_where_it_can_be_balanced_and_the_auxiliaries_cannot(offered):
    idle = [*[0, 1] * 15, 9, 9]  # the recipients are out of reach in a variable that says nothing
    data = line(np.arange(30), [10.2, 20.2], idle=idle)
    (found,) = offered("distance", data, auxiliaries=["x", "idle"])
    assert found.options == {"distance": "predictive"}
    assert found.cost["variable"] == "idle"
    (found,) = offered("distance", data, auxiliaries=["x", "idle"], balance_on="idle")
    assert found.flags == "--distance predictive --balance-on ''"
    assert not offered("distance", out_of_reach(30))


def test_each_infeasible_class_is_merged_with_the_nearest_that_helps(offered):
    helps, useless = line([1, 50], [5]), line([1, 3], [3])
    data = in_classes(a=helps, b=useless, c=out_of_reach(), d=useless, e=useless, f=helps)
    found = offered("merge_classes", data, classes="c")
    assert words(found) == [("Merge the classes a + c", "--merge a,c")]
    data = in_classes(a=out_of_reach(), b=helps, c=out_of_reach(), d=useless, e=useless)
    (found,) = offered("merge_classes", data, classes="c", merge=[["d", "e"]])
    assert found.options == {"merge": [["d", "e"], ["b", "a", "c"]]}
    assert found.description == "Merge the classes b + a + c"


def test_class_columns_are_dropped_from_the_right(offered):
    data = in_classes(a=out_of_reach(), b=line([1, 50], [5]), c=line([9, 11], [9.5]))
    assert {"classes": ["left"]} in changes(
        offered("merge_classes", data.assign(left=0), classes=["left", "c"])
    )
    many = in_classes(**{f"c{n}": out_of_reach(2) for n in range(10)}, z=line([1, 99], [5]))
    many = many.assign(left=0, right=many["c"])
    for classes, kept, dropped in (
        (["left", "c"], ["left"], "c"),
        (["c", "left"], ["left"], "c"),
        (["left", "c", "right"], ["left"], "c, right"),
        (["c"], [], "c"),
    ):
        (found,) = offered("merge_classes", many, classes=classes)
        assert found.options == {"classes": kept}
        assert found.description == f"Merge the classes across {dropped}"
    (found,) = offered("merge_classes", many, classes="c", merge=[["c0", "z"]])
    assert (found.options["classes"], found.options["merge"]) == ([], [])


def test_one_rule_is_dropped_if_that_is_enough_and_else_all(offered):
    data = line([1, 3], [2])
    assert words(offered("drop_rule", data, rules=["y > 0", "y < 20"])) == [
        ("Drop the rule `y < 20`", "--rule '' --rule 'y > 0'")
    ]
    assert words(offered("drop_rule", data, rules=["y > 20", "y < 20"])) == [
        ("Drop all the rules", "--rule ''")
    ]


def test_the_fewest_recipients_are_treated_by_hand(offered):
    data = line([1, 2, 3, 4], [2, 3, 20, 4.5, 30])
    (found,) = offered("exclude", data, exclude=[0])
    assert (found.options, found.description) == (
        {"exclude": [0, 6, 8]},
        "Treat 2 recipients by hand",
    )
    assert found.cost["left_out"] == 2
    assert len(offered("exclude", out_of_reach(3, 20))[0].options["exclude"]) == 20
    assert not offered("exclude", out_of_reach(3, 21))
    assert not offered("exclude", data.set_axis([0, 1, 2, 3, 4, 5, 6, 7, 0]))


def test_all_members_of_a_unit_are_treated_by_hand(offered):
    data = line([1, 3], [2, 9, 9], home=[0, 1, 2, 3, 3])
    assert words(offered("exclude", data, unit="home")) == [
        ("Treat 2 rows by hand", "--exclude 3,4")
    ]


def test_with_a_fallback_only_rows_without_a_donor_are_treated_by_hand(offered):
    data = line([1, 3], [0, 9, 90])
    options = {"rules": "x < 50 or y > 99", "on_infeasible": "relax"}
    assert changes(offered("exclude", data, **options)) == [{"exclude": [4]}]
    assert not offered("relax", data, **options)


def test_relaxing_leaves_out_the_rows_that_have_no_donor(offered):
    assert words(offered("relax", out_of_reach())) == [
        ("Accept the closest balance", "--on-infeasible relax")
    ]
    (found,) = offered("relax", line([1, 3], [9, 90]), rules="x < 50 or y > 99")
    assert found.options == {"exclude": [3], "on_infeasible": "relax"}
    assert found.description == "Accept the closest balance, and treat 1 recipient by hand"
    assert not offered("relax", line([1, 3], [2, 90]), rules="x < 50 or y > 99")


@pytest.mark.parametrize(("other", "max_k", "k"), [(2, 50, 10), (12, 50, 12), (2, 6, 6)])
def test_relaxing_a_large_class_names_a_k_that_the_others_can_balance_at(
    offered, monkeypatch, other, max_k, k
):
    data = in_classes(a=out_of_reach(6, 2), b=balances_at(other))
    monkeypatch.setattr(remedies, "_RELAX_VALUES", 2 * max_k * 5)
    assert "k" not in offered("relax", data, classes="c", max_k=max_k)[0].options
    monkeypatch.setattr(remedies, "_RELAX_VALUES", 2 * max_k * 5 - 1)
    assert offered("relax", data, classes="c", max_k=max_k)[0].options["k"] == k


def test_a_large_class_is_costed_at_a_k_that_works_but_need_not_be_the_smallest(
    offered, monkeypatch
):
    data = balances_at(3).assign(z=[1, 2, 3, 4, 5, 6, 99])
    assert offered("balance_on", data, balance_on=["x", "z"])[0].cost["k"] == 3
    monkeypatch.setattr(trials, "_QUICK_CELLS", 1)
    assert offered("balance_on", data, balance_on=["x", "z"])[0].cost["k"] == 4
    assert offered("balance_on", data, balance_on=["x", "z"], k=5)[0].cost["k"] == 5


def test_a_gap_in_a_level_is_costed_for_the_recipients_of_its_target(offered):
    data = line([1, 2, 3], [2, 2], kind=[*"aab", "z", "a"])
    data["other"] = [1, 2, 3, 4, np.nan]
    data.loc[4, "y"] = 5
    (found,) = offered("balance_on", data, ["y", "other"], balance_on=["x", "kind"])
    assert found.cost["gap"] == pytest.approx(1 / (data["kind"] == "z").std())
    assert found.cost["variable"] == "kind=z (for y)"


def test_remedies_are_ranked_by_their_harm_and_carry_the_seed_of_their_trial():
    data = in_classes(a=balances_at(3), b=line([19, 21], [20]))
    diagnosis = bk.diagnose(data, "y", "x", classes="c", k=2, rules="y != 205")
    kinds = [each.kind for each in diagnosis.remedies]
    assert kinds.index("raise_k") < kinds.index("relax") < kinds.index("balance_on")
    assert {each.options["rng"] for each in diagnosis.remedies} == {diagnosis.seed}
    lines = diagnosis.summary().splitlines()
    costed = [after.startswith("      ") for a, after in pairwise(lines) if a[:4] == "  - "]
    assert len(kinds) > 4
    assert costed == [True] * 3 + [False] * (len(kinds) - 3)
    lines = bk.diagnose(balances_at(3), "y", "x", k=2, rng=1).summary().splitlines()
    assert sum(e.startswith("      ") for e in lines) == sum(e.startswith("  - ") for e in lines)


def test_a_cost_in_words():
    distances = ["typical_distance", "typical_nearest", "worst_distance", "worst_nearest"]
    cost = dict(zip(distances, [0.2, 0.1, 0.9, 0.8], strict=True))
    cost |= {"k": 4, "gap": 0, "overall_gap": 0, "variable": None}
    cost |= {"other_classes": 0.004, "left_out": 0, "shift": 0.0, "shifted": 0}
    start = "k = 4; donors typically 0.20 away (nearest 0.10), at worst 0.90 (0.80); "
    assert cost_text(cost, classes=True) == start + "no gap"
    assert cost_text(cost | {"gap": 0.5}, classes=False) == start + "gap 0.5"
    cost |= {"gap": 0.5, "overall_gap": 0.1, "variable": "x", "other_classes": 0.3, "left_out": 2}
    assert cost_text(cost, classes=True) == (
        start + "gap 0.5 in x in a class, 0.1 overall; 30% from other classes; 2 rows left out"
    )
    assert cost_text(cost | {"k": 0, "other_classes": 0}, classes=True) == "2 rows left out"
    strained = cost | {"shift": 1.234, "shifted": 52}
    assert "; shifts 52 other recipients' values by up to +123%; " in cost_text(strained, True)
