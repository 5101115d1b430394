"""What the summaries and warnings of a run say, on tables that can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from tiny import NEAREST, balances_at, in_classes, line, out_of_reach

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def impute(data, target="y", auxiliaries="x", **options):
    return bk.impute(data, target, auxiliaries, **{"rng": 1} | options)


def lines(result):
    return result.summary().splitlines()


def warned(result, kind=bk.BknnWarning):
    return [str(each) for each in result.warnings if isinstance(each, kind)]


def test_a_summary_gives_the_rows_the_donors_and_the_worst_total():
    data = line([1, 5, 9], [2, 2, 6], z=[0, 1, 2, 0, 0, 1])
    gap = 3 / 3 / data["x"].std()
    assert lines(impute(data, balance_on=["z", "x"], **NEAREST))[:6] == [
        "Imputed y in 3 of 6 rows (3, 4, 5)",
        "Neighbours: k = 1 (asked 1)",
        "Donors: 2, each used at most 2 times; selection: cube",
        f"Balance of this draw: largest standardised gap {gap:.2g}, for x (recipients total 10, "
        "their donors 7)",
        "Checks of plausibility: passed",
        "Seed: 1",
    ]
    assert lines(impute(data, balance_on=[], **NEAREST))[3] == "Balance: no variable was balanced"


def test_a_summary_of_classes_gives_the_range_of_k_and_the_worst_class():
    data = in_classes(a=balances_at(2), b=balances_at(4), c=line([1], []))
    assert lines(impute(data, classes="c"))[1] == (
        "Neighbours: k = 2 to 4 in 2 classes (chosen automatically)"
    )
    data = in_classes(a=line([1, 9], [2]), b=line([1, 9], [6]))
    assert lines(impute(data, classes="c", **NEAREST))[3].endswith(
        "for x in class b (recipients total 6, their donors 9)"
    )
    overall, in_class = lines(impute(data, classes="c", overall=True, **NEAREST))[3:5]
    assert overall.startswith("Balance of this draw, overall: ")
    assert overall.endswith("for x (recipients total 8, their donors 10)")
    assert in_class.startswith("In the classes: ")
    assert in_class.endswith("in class b (recipients total 6, their donors 9)")


def test_a_summary_says_when_nothing_is_missing():
    assert lines(impute(line([1, 2], []))) == ["Nothing is missing in y", "Seed: 1"]
    assert lines(impute(line([1, 2], [5]), where="x < 3"))[:2] == [
        "Nothing is missing in y among the rows in scope",
        "Out of scope: 1 row neither gave nor received",
    ]


def test_a_summary_accounts_for_every_row_that_did_not_take_part():
    data = line([1, 5, 9, 7], [2, 3, 4], other=1)
    data.loc[3, "x"] = np.nan
    data["skip"] = data.index == 6
    data.attrs["skipped"] = {"y": "skip"}
    said = lines(impute(data, ["y", "other"], exclude=[5], **NEAREST))
    assert said[:2] == [
        "Imputed y in 1 of 5 rows (4)",
        "Nothing is missing in other among the rows in scope",
    ]
    assert said[3:6] == [
        "Out of scope: 1 row neither gave nor received",
        "Skipped: 1 cell of y neither gave nor received",
        "Not donors, for missing values in the auxiliaries: 1 respondent (3)",
    ]


def test_a_summary_counts_units_and_the_cells_that_needed_no_donor():
    data = line([1, 5, 9], [1, 6, 6, 7], home=[0, 1, 2, 0, 3, 3, 4])
    said = lines(impute(data, unit="home", exclude=[6], **NEAREST))
    assert said[0] == "Imputed y in 3 of 6 rows (3, 4, 5)"
    assert said[2:5] == [
        "Units: 6 rows form 4 units of home, and each counts once in balance and estimates",
        "Shared from another member of the unit, with no donor: 1 cell",
        "Out of scope: 1 row neither gave nor received",
    ]


def test_a_summary_says_how_values_were_computed():
    data = line([1, 5, 9], [2, 6], rest=[1, 2, 3, 4, np.nan], total=[11, 52, 93, 20, 60])
    said = lines(impute(data, ["y", "rest"], parts_of="total", **NEAREST))
    assert "Deduced from the total, with no donor: 1 cell" in said
    assert "The donors' values are prorated to each recipient's total" in said
    said = lines(impute(data, scale_by="total", **NEAREST))
    assert "The donors' values are scaled to each recipient's total" in said


def test_a_lottery_is_summed_up_over_the_classes():
    # In a, two opposite errors cancel. In b, one recipient is always 2 away.
    a, b = line([0, 4], [2, 2]), line([0, 4], [2])
    gap = 2 / b["x"].std()
    result = impute(in_classes(a=a, b=b), classes="c", k=2, selection="lottery")
    assert (
        f"Lottery: expected gap {gap / 2:.2g}, and a chance of 50% to meet the tolerance, in a "
        "class on average; proved optimal in 2 of 2"
    ) in lines(result)
    assert (
        f"Lottery: expected gap {gap:.2g}, and a chance of 0% to meet the tolerance; proved "
        "optimal in 1 of 1"
    ) in lines(impute(b, k=2, selection="lottery"))


def test_repairs_are_counted_and_warned_of():
    # The middle donor is the only one that balances, and the cube draws it a third of the time.
    # With 40 classes, some need a repair and some do not, whatever the seed.
    data = in_classes(**{f"c{number}": line([0, 2, 4], [2]) for number in range(40)})
    result = impute(data, classes="c", k=3)
    changed = result.classes.loc[result.classes["changed"] > 0, "class"].tolist()
    assert 1 < len(changed) < 40
    assert f"exact in {len(changed)} classes" in lines(result)[2]
    assert f"cube in {40 - len(changed)} class" in lines(result)[2]
    assert lines(result)[2].endswith(f" ({len(changed)} changed from the cube's draw)")
    (warning,) = warned(result)
    assert warning.startswith(f"To meet the tolerance in {len(changed)} classes ({changed[0]}, ")
    assert f"changed {len(changed)} donors" in warning
    assert not warned(impute(data, classes="c", k=3, selection="exact"))


def test_a_missed_tolerance_is_warned_of_with_the_largest_gap_only_if_it_was_promised():
    a, b = line([0, 4], [2]), line([0, 4], [1])
    data = in_classes(a=a, b=b, c=line([0, 4], [2, 2]))
    assert warned(impute(data, classes="c", selection="exact", tolerance=0.01)) == [
        "The tolerance of 0.01 was missed in 2 classes (a, b): no choice of donors meets it. The "
        f"draw is valid, with a standardised gap of up to {2 / a['x'].std():.3g}."
    ]
    assert not warned(impute(data, classes="c", tolerance=0.01))


@pytest.mark.parametrize(
    ("fallback", "used", "short"),
    [("relax", "the closest attainable balance", 4), ("knn", "equal probabilities", 4.5)],
)
def test_an_imbalance_is_warned_of_with_its_largest_gap(fallback, used, short):
    worst = out_of_reach().assign(z=0)
    data = in_classes(a=line([1, 6], [6.5], z=0), b=worst, c=balances_at(2).assign(z=0))
    options = {"classes": "c", "k": 2, "on_infeasible": fallback, "balance_on": ["z", "x"]}
    (warning,) = warned(impute(data, **options), bk.ImbalanceWarning)
    assert warning.startswith("Balance is infeasible in 2 classes (a, b), so donors are drawn with")
    assert used in warning
    gaps = [
        short / worst["x"].std(),
        (0.5 if fallback == "relax" else 3) / np.std([1, 6, 6.5], ddof=1),
    ]
    assert f"up to {max(gaps):.3g} remains, in x;" in warning
    data = in_classes(a=worst, b=worst)
    (warning,) = warned(impute(data, overall=True, **options), bk.ImbalanceWarning)
    assert warning.startswith("Balance is infeasible over all classes together,")
    assert f"up to {short / data['x'].std():.3g} remains" in warning


def test_a_k_beyond_the_donors_names_the_classes_and_the_fewest():
    data = in_classes(a=line([1, 4], [2]), b=line([1, 4, 5], [2]), c=line([1, 4, 5, 6], [2]))
    (warning,) = warned(impute(data, classes="c", k=4), bk.CappedKWarning)
    assert " in 2 classes (a, b). " in warning
    assert warning.endswith("as few as 2.")
    data = line([1, 2, 3, 4], [1, 3])
    (warning,) = warned(impute(data, k=4, rules="donor.x >= x"), bk.CappedKWarning)
    assert warning.endswith("as few as 2.")


def test_a_missing_class_is_warned_of_only_where_it_holds_recipients_that_cannot_borrow():
    data = in_classes(a=line([1, 4], [2]), b=line([1, 4], [2]))
    data.loc[3:, "c"] = np.nan
    (warning,) = warned(impute(data, classes="c"), bk.IncompleteDataWarning)
    assert warning.startswith("The class column 'c' is missing in 3 rows (3, 4, 5), which form")
    assert not warned(impute(data[:5], classes="c"))
    borrowing = impute(data, classes="c", min_donors=3)
    assert not warned(borrowing, bk.IncompleteDataWarning)
    assert "Donors were borrowed from a wider class in 2 classes" in borrowing.summary()


def test_only_recipients_are_named_for_having_no_auxiliary():
    data = line([1, 4, 7], [2, np.nan])
    data.loc[2, "x"] = np.nan
    result = impute(data)
    assert warned(result, bk.IncompleteDataWarning) == [
        "No auxiliary is known for 1 recipient (4). Each gets a random donor of its class."
    ]


def test_a_plan_and_its_draws_sum_up_their_balance():
    data = in_classes(a=line([1, 9], [2]), b=line([1, 9], [6]))
    worst = 3 / np.std([1, 9, 6], ddof=1)
    options = {"classes": "c", "k": 1, "on_infeasible": "knn", "rng": 1}
    plan = bk.calibrate(data, "y", "x", **options)
    assert lines(plan)[:3] == [
        "Donor probabilities for 2 recipients of y",
        "Neighbours: k = 1 in 2 classes (asked 1)",
        f"Balance in expectation, under ψ: largest standardised gap {worst:.2g}",
    ]
    assert lines(bk.calibrate(data, "y", "x", overall=True, **options))[2].endswith(
        f"gap {1 / data['x'].std():.2g} overall, and {worst:.2g} in a class"
    )
    draws = plan.draw_many(3, selection="cube", rng=7)
    mean = (worst + 1 / np.std([1, 9, 2], ddof=1)) / 2
    assert lines(draws)[:3] == [
        "3 draws for 2 recipients by selection 'cube'",
        f"A draw's largest standardised gap: {mean:.2g} (mean)",
        "Seed: 7",
    ]
    assert "Seed: 7, draw 2 (neighbours: 1)" in lines(draws[2])
    assert "Seed: 7 (neighbours: 1)" in lines(draws[0])


def questionnaire():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=80), "owns": np.arange(80) % 2})
    data["worth"] = rng.normal(size=80)
    data["worth"] = data["worth"].mask((data["owns"] == 0) | (data.index < 6))
    data["y"] = data["x"].mask(data.index.isin([10, 11]))
    return data.assign(comment=[None, *(f"text {n}" for n in range(79))])


def test_a_completion_has_a_line_for_each_column():
    done = bk.complete(questionnaire(), k=3, rng=1)
    assert lines(done)[:9] == [
        "Filled 5 cells in 2 columns of 80 rows, in 3 sweeps",
        "  x        complete",
        "  owns     complete",
        "  worth    filled 3 (k = 3); 40 stay empty; applies where owns == 1 (a guess)",
        "  y        filled 2 (2 deduced)",
        "  comment  left as it is: is free text or an identifier (1 missing value)",
        "Check each guess. To fill all of a column's missing values, give --applies 'worth: True', "
        "or in Python applies={'worth': None}.",
        "Rules that the filled cells follow:",
        "  y == x  (a guess; holds in 78 rows, with no exception)",
    ]
    assert warned(done, bk.IncompleteDataWarning)[-1].startswith("Missing values stay in comment, ")
    told = bk.complete(
        questionnaire().assign(comment=1),
        columns="worth",
        applies={"worth": "owns == 1"},
        ignore="comment",
        k=3,
        rng=1,
    )
    assert lines(told)[3:6] == [
        "  worth    filled 3 (k = 3); 40 stay empty; applies where owns == 1",
        "  y        2 stay empty",
        "  comment  left as it is: was to be ignored",
    ]
    assert "guess" not in told.summary()


def test_imbalances_of_a_completion_are_gathered_with_the_worst_first():
    data = line([1, 2, 6], [7, 10]).assign(z=[1, 2, 3, 4, np.nan])
    steps = [bk.Step("z", "x"), bk.Step("y", "x")]
    done = bk.complete(data, steps=steps[::-1], k=1, on_infeasible="knn", rng=1)
    unit = data["x"].std()
    (warning,) = warned(done, bk.ImbalanceWarning)
    assert warning.startswith(
        f"Balance is infeasible for z ({3 / unit:.2g}), y ({2.5 / unit:.2g})."
    )
    assert done.columns.set_index("column")["std_gap"][["y", "z"]].tolist() == pytest.approx(
        [2.5 / unit, 3 / unit]
    )


def test_rows_with_nothing_known_are_named_although_they_have_a_weight():
    data = questionnaire()[["x", "y", "owns"]].assign(w=1 + np.arange(80) % 3)
    data.loc[3, ["x", "y", "owns"]] = np.nan
    (warning,) = (
        each for each in warned(bk.complete(data, weights="w", rng=1)) if "No col" in each
    )
    assert warning.startswith("No column is known in 1 row (3), ")


def test_estimates_warn_of_an_imputed_domain_with_its_share_of_the_weight():
    data = line(range(8), [], kind=[*"aaabbb", None, None], w=[1, 1, 1, 1, 1, 1, 2, 9])
    done = bk.complete(data, steps=[bk.Step("kind", "x")], weights="w", exclude=[7], **NEAREST)
    with pytest.warns(bk.IncompleteDataWarning, match="in 1 row, with 25% of the weight"):
        done.estimate("mean", columns="y", by="kind")


def test_estimates_warn_of_replicate_weights_that_predicted():
    data = line(range(6), [2.2], r1=[2, 0, 2, 0, 2, 0, 1], r2=[0, 2, 0, 2, 0, 2, 1])
    result = impute(data, auxiliaries=["x", "r1"], **NEAREST)
    with pytest.warns(bk.IncompleteDataWarning, match="weights r1 served as predictors"):
        result.estimate(replicates=["r1", "r2"], replicate_method="brr")
