"""A recipient beyond its donors makes the others pay: the figures, the warning and the remedies."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import firms
from tiny import in_classes, line

import bknn_opt as bk
from bknn_opt._engine import costs, strain

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")

SETUP = {"target": "y", "auxiliaries": ["size", "area"], "on_infeasible": "relax", "rng": 1}


def strained(result):
    return [str(each) for each in result.warnings if isinstance(each, bk.StrainWarning)]


def others_over_truth(result, data, truth):
    others = data["y"].isna() & result.data["y"].notna() & (data.index > 0)
    return result.data["y"][others].sum() / truth["y"][others].sum()


def ladder(beyond, offset=0):
    """Ten recipients sit on donors 11 to 20, and one lies so far beyond the last donor, 60."""
    data = line(range(1, 61), [*range(11, 21), 60 + beyond])
    return data.assign(y=data["y"] + offset)


def test_the_others_make_up_exactly_what_the_giant_lacks():
    data = ladder(beyond=100)
    (row,) = bk.diagnose(data, "y", "x", rng=1).strain.itertuples()
    assert (row.recipient, row.share, row.variable, row.others) == (70, 1, "x", 10)
    assert row.nearest == pytest.approx(10 * sum(range(11, 21)))
    plan = bk.calibrate(data, "y", "x", rng=1)
    own = plan.probabilities.query("recipient == 70")
    lacks = 160 - own["probability"] @ data["x"][own["donor"]].to_numpy()
    assert row.expected - row.nearest == pytest.approx(10 * lacks)
    assert row.shift == pytest.approx(lacks / 155)
    assert strained(plan) == [
        "Balance distorts y. Row 70 lies beyond its donors in x, and 10 other recipients make up "
        f"for it: they get {row.expected / 10:.0f} on average, where their nearest donors have 155 "
        "(1.6 times as much). Treat that row by hand, with --exclude 70 (in Python, exclude=[70]); "
        "or impute ratios to x, with scale_by."
    ]


@pytest.mark.parametrize(("beyond", "warns"), [(28, False), (33, True)])
def test_a_shift_is_large_from_a_fifth_of_the_others_values(beyond, warns):
    assert bool(strained(bk.calibrate(ladder(beyond), "y", "x", rng=1))) == warns


@pytest.mark.parametrize(("beyond", "warns"), [(82, False), (90, True)])
def test_far_from_zero_it_is_large_from_half_a_standard_deviation(beyond, warns):
    """The donors' x has a standard deviation of 17.3, and ten recipients share the shortfall."""
    assert bool(strained(bk.calibrate(ladder(beyond, offset=1e6), "y", "x", rng=1))) == warns


def test_a_shift_within_the_scatter_of_the_donors_is_not_reported():
    data = ladder(beyond=60)
    assert strained(bk.calibrate(data, "y", "x", rng=1))
    noisy = data.assign(y=data["y"] + 140 * (-1) ** data.index.to_numpy())
    assert not strained(bk.calibrate(noisy, "y", "x", rng=1))


def test_balance_that_corrects_one_sided_neighbours_is_no_strain():
    """Each recipient's three nearest donors lie 30% below it, and its fourth above."""
    centres = 4.0 ** np.arange(8)
    donors = (centres[:, None] * [0.68, 0.69, 0.7, 1.4]).ravel()
    data = line(donors, centres)
    plan = bk.calibrate(data, "y", "x", rng=1)
    assert (plan.k, len(plan.strain)) == (4, 0)


def test_the_figures_are_weighted_totals_of_the_probabilities():
    _, data = firms(0, giant=6)
    data["w"] = 1 + data.index % 3
    plan = bk.calibrate(data, **SETUP, weights="w")
    table = plan.strain
    pairs = plan.probabilities[~plan.probabilities["recipient"].isin(table["recipient"])]
    amounts = data["w"][pairs["recipient"]].to_numpy() * data["y"][pairs["donor"]].to_numpy()
    first_three = (pairs.groupby("recipient").cumcount() < 3).to_numpy()
    assert table["recipient"][0] == 0
    assert table["expected"][0] == pytest.approx(amounts @ pairs["probability"])
    assert table["nearest"][0] == pytest.approx(amounts[first_three].sum() / 3)
    pd.testing.assert_frame_equal(bk.diagnose(data, **SETUP, weights="w").strain, table)


@pytest.mark.parametrize("power", [1, 0.6])
def test_a_giant_is_named_and_the_first_remedy_brings_the_others_back(power):
    before = []
    after = []
    for seed in range(6):
        truth, data = firms(seed, giant=8, power=power)
        result = bk.impute(data, **SETUP)
        (warning,) = strained(result)
        assert "Row 0 lies beyond its donors in size" in warning
        mended = bk.impute(data, **SETUP | result.remedies[0].options)
        assert not strained(mended)
        before.append(others_over_truth(result, data, truth))
        after.append(others_over_truth(mended, data, truth))
    assert np.mean(before) > 1.3
    assert np.abs(np.array(after) - 1).mean() < 0.1


def test_a_feasible_diagnosis_says_the_price_and_every_remedy_ends_it():
    data = ladder(beyond=100)
    diagnosis = bk.diagnose(data, "y", "x", rng=1)
    assert diagnosis.feasible
    assert diagnosis.summary().startswith("Feasible, but at a price. The smallest k that balances")
    assert "Row 70 lies beyond its donors in x" in diagnosis.summary()
    kinds = [each.kind for each in diagnosis.remedies]
    assert kinds[:2] == ["scale_by", "exclude"]
    assert set(kinds[2:]) == {"balance_on", "relax"}
    for remedy in diagnosis.remedies:
        assert not strained(bk.impute(data, "y", "x", rng=1, **remedy.options))
    assert not bk.diagnose(ladder(beyond=0), "y", "x", rng=1).remedies


def test_a_remedy_that_shifts_the_others_says_so_and_comes_late():
    data = ladder(beyond=200)
    diagnosis = bk.diagnose(data, "y", "x", k=5, rng=1)
    remedies = {each.kind: each for each in diagnosis.remedies}
    raised = bk.calibrate(data, "y", "x", rng=1, **remedies["raise_k"].options).strain
    assert remedies["raise_k"].cost["shift"] == pytest.approx(raised["shift"][0])
    assert remedies["raise_k"].cost["shifted"] == 10
    assert remedies["exclude"].cost["shifted"] == 0
    assert list(remedies).index("exclude") < list(remedies).index("raise_k")
    assert f"shifts 10 other recipients' values by up to {raised['shift'][0]:+.0%}" in str(
        diagnosis
    )


def test_a_shift_counts_in_the_order_even_if_it_is_a_small_share_of_the_values():
    diagnosis = bk.diagnose(ladder(beyond=300, offset=1e6), "y", "x", k=5, rng=1)
    kinds = [each.kind for each in diagnosis.remedies]
    cost = diagnosis.remedies[kinds.index("raise_k")].cost
    assert cost["shift"] < 0.001 < 3 < cost["strain"]
    assert kinds.index("exclude") < kinds.index("raise_k")


def test_an_infeasible_class_shows_what_relaxing_would_do():
    data = ladder(beyond=700)
    relaxed = bk.calibrate(data, "y", "x", on_infeasible="relax", rng=1).strain
    stops = bk.diagnose(data, "y", "x", rng=1)
    assert relaxed["recipient"].tolist() == [70]
    pd.testing.assert_frame_equal(stops.strain, relaxed)
    assert "distorts" not in stops.summary()
    summary = bk.diagnose(data, "y", "x", on_infeasible="relax", rng=1).summary()
    assert "With the fallback: Balance distorts y. Row 70" in summary
    assert bk.diagnose(data, "y", "x", on_infeasible="knn", rng=1).strain.empty


def with_idle_column(far):
    """Six of 60 recipients lie so far out in a column that says nothing about y."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(260, 2)), columns=["x", "idle"])
    data.loc[:5, "idle"] += far
    return data.assign(y=(50 + data["x"] + 0.3 * rng.normal(size=260)).mask(data.index < 60))


def test_far_donors_are_reported_and_a_prediction_is_offered():
    data = with_idle_column(16)
    diagnosis = bk.diagnose(data, "y", ["x", "idle"], rng=1)
    assert diagnosis.feasible
    assert "standard deviations away on average" in diagnosis.summary()
    (remedy,) = [each for each in diagnosis.remedies if each.kind == "distance"]
    result = bk.impute(data, "y", ["x", "idle"], rng=1, **remedy.options)
    assert result.checks["passed"].all()


@pytest.mark.parametrize(("far", "said"), [(2, False), (11, True)])
def test_a_long_list_that_passes_the_checks_gets_a_hint_if_a_prediction_needs_less(far, said):
    diagnosis = bk.diagnose(with_idle_column(far), "y", ["x", "idle"], rng=1)
    assert not diagnosis.remedies
    k = bk.calibrate(with_idle_column(far), "y", ["x", "idle"], distance="predictive", rng=1).k
    assert (f"With predictive distance, k = {k} is enough" in diagnosis.summary()) == said


def test_each_strained_class_has_its_rows_and_one_warning_names_them_all():
    data = in_classes(a=ladder(60), b=ladder(0), c=ladder(100))
    result = bk.impute(data, "y", "x", classes="c", rng=1)
    assert result.strain[["class", "recipient"]].to_numpy().tolist() == [["c", 212], ["a", 70]]
    (warning,) = strained(result)
    assert "y in class c. Row 212" in warning
    assert (
        "Likewise in class a, for row 70. Treat these rows by hand, with --exclude 70,212"
        in warning
    )
    row = result.checks.set_index("check").loc["strain"]
    assert (row["subject"], row["reference"], row["passed"]) == (212, pytest.approx(155), False)


def test_under_overall_balance_the_other_classes_pay_too():
    data = in_classes(a=ladder(700), b=ladder(0))
    table = bk.calibrate(data, "y", "x", classes="c", overall=True, rng=1).strain
    assert table[["class", "recipient"]].to_numpy().tolist()[0] == ["(all)", 70]
    assert table["others"][0] >= 20


def test_a_category_is_strained_in_the_share_of_a_level():
    data = line(np.arange(1, 61).repeat(3), [*np.arange(11, 21).repeat(4), 660])
    data["kind"] = np.where(data["x"] > 25, "large", "small")
    data["kind"] = data["kind"].mask(data["y"].isna())
    result = bk.impute(data, "kind", "x", on_infeasible="relax", rng=1)
    assert result.strain["level"].tolist() == ["small"]
    assert "of them get 'small', against 100% of their nearest donors" in strained(result)[0]


@pytest.mark.parametrize(
    "options",
    [{"distance": "predictive"}, {"max_uses": 12}, {"solver": "cvxpy", "k": 40}, {"unit": "u"}],
    ids=str,
)
def test_other_options_find_the_giant_too(options):
    _, data = firms(1, giant=5)
    if "unit" in options:
        data = data.assign(u=data.index).loc[data.index.repeat(2)].reset_index(drop=True)
    result = bk.impute(data, **SETUP | options)
    assert result.strain["recipient"][0] == 0
    assert ("exclude=[0, 1]" if "unit" in options else "exclude=[0]") in strained(result)[0]


@pytest.mark.parametrize(
    ("convert", "words"),
    [
        (lambda y: pd.to_timedelta(y, "D"), "days more on average than their nearest donors"),
        (lambda y: pd.Timestamp("2000") + pd.to_timedelta(y, "D"), "days more on average"),
        (lambda y: (y > 250).astype("boolean").mask(y.isna()), "of them get True, against 0%"),
    ],
    ids=["duration", "date", "yes or no"],
)
def test_targets_of_other_kinds_are_strained_in_their_own_words(convert, words):
    data = line(np.arange(1, 61).repeat(3), [*np.arange(11, 21).repeat(4), 660])
    result = bk.impute(data.assign(y=convert(data["y"])), "y", "x", on_infeasible="relax", rng=1)
    assert words in strained(result)[0]


def test_a_few_recipients_whose_donors_all_agree_may_still_differ_by_chance():
    def strain_with(others):
        data = line(np.linspace(1, 60, 600), [*np.linspace(5, 15, others), 60 + 8 * others])
        data["kind"] = pd.Series(np.where(data["x"] > 25, "large", "small")).mask(data["y"].isna())
        return bk.calibrate(data, "kind", "x", k=600, rng=1).strain

    assert strain_with(4).empty
    assert len(strain_with(60))


def test_strain_can_put_a_remedy_behind_one_that_is_otherwise_worse(monkeypatch):
    def order():
        kinds = [each.kind for each in bk.diagnose(firms(0, giant=5)[1], **SETUP, k=2).remedies]
        return [kind for kind in kinds if kind in ("raise_k", "scale_by")]

    assert order() == ["scale_by", "raise_k"]
    monkeypatch.setattr(costs, "strains_in", lambda *given: [])
    assert order() == ["raise_k", "scale_by"]


def test_a_cut_off_tail_is_named_as_a_whole():
    truth, data = firms(0, n=2000)
    largest = truth["size"].nlargest(100).index
    data.loc[largest, "y"] = np.nan
    result = bk.impute(data, **SETUP)
    others = data["y"].isna() & ~data.index.isin(largest)
    assert result.data["y"][others].sum() > 1.2 * truth["y"][others].sum()
    assert result.strain["recipient"][:20].isin(largest).all()
    assert "Balance fewer variables, or lower k and relax; or impute ratios" in strained(result)[0]


def test_a_noisy_target_shows_its_strain_by_its_slope(monkeypatch):
    def found():
        for seed in range(60):
            truth, data = firms(seed, n=400, giant=5)
            data["y"] *= np.random.default_rng([seed, 1]).random(400) < 0.4
            table = bk.calibrate(data, **SETUP).strain
            if len(table):
                others = data["y"].isna() & ~data.index.isin(table["recipient"])
                yield table["expected"][0] / (0.4 * truth["y"][others].sum())

    times = list(found())
    assert np.mean(np.array(times) > 1.1) > 0.9
    monkeypatch.setattr(strain, "_MOSTLY_EXPLAINED", np.inf)
    assert len(list(found())) < len(times)


def test_rows_that_share_a_name_are_given_by_position():
    data = ladder(beyond=100).set_axis(np.arange(71) % 35)
    assert strained(bk.impute(data, "y", "x", rng=1))[0].endswith("this is 70. Give id.")


def test_complete_warns_and_a_draw_does_not_repeat_its_plans_warning():
    _, data = firms(2, giant=4)
    done = bk.complete(data, rng=1)
    assert done.strain["recipient"][0] == 0
    assert "or impute ratios to size" in strained(done)[0]
    plan = bk.calibrate(data, **SETUP)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = plan.draw(rng=1)
    assert strained(result) == strained(plan) != []
    assert not any(each.category is bk.StrainWarning for each in caught)


def test_a_warning_on_ordinary_files_is_rare_and_right():
    fired = 0
    for seed in range(40):
        truth, data = firms(seed, n=400)
        table = bk.calibrate(data, **SETUP).strain
        if len(table):
            fired += 1
            others = data["y"].isna() & ~data.index.isin(table["recipient"])
            assert table["expected"][0] > 1.1 * truth["y"][others].sum()
    assert fired <= 2
