"""Completed records obey the relations between their columns, on tables with a known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings(
    "ignore::bknn_opt.ImbalanceWarning",
    "ignore::bknn_opt.StrainWarning",
    "ignore::bknn_opt.InfluenceWarning",
)
NAN = np.nan
PARTS = ["goods", "services", "other"]
ACCOUNTS = ["sales == goods + services + other", "profit == sales - costs"]


def firms(n=300, seed=0):
    rng = np.random.default_rng(seed)
    staff = np.ceil(rng.lognormal(3, 0.6, n))
    data = pd.DataFrame(staff[:, None] * rng.gamma(4, [20, 8, 1], (n, 3)), columns=PARTS).round()
    data["sales"] = data.sum(axis=1)
    data["costs"] = np.round(data["sales"] * rng.uniform(0.8, 1.1, n))
    return data.assign(profit=data["sales"] - data["costs"], staff=staff)


def without(truth, names, share=0.25, seed=1):
    rng = np.random.default_rng(seed)
    return truth.assign(**{n: truth[n].mask(rng.random(len(truth)) < share) for n in names})


def raw_firms():
    return without(firms(), [*PARTS, "sales", "costs", "profit"])


def balances(data):
    adds_up = data[PARTS].sum(axis=1, skipna=False) == data["sales"]
    return adds_up & (data["profit"] == data["sales"] - data["costs"])


@pytest.fixture(scope="module")
def accounts():
    return bk.complete(raw_firms(), rules=ACCOUNTS, rng=1)


@pytest.mark.parametrize("options", [{"rules": ACCOUNTS}, {}], ids=["declared", "guessed"])
@pytest.mark.parametrize("dtype", ["Int64", "float32"])
def test_accounts_balance_in_whole_numbers_with_losses_and_no_negative_part(options, dtype):
    data = raw_firms().astype(dtype)
    done = bk.complete(data, rng=1, **options)
    assert balances(done.data).all()
    assert (done.data % 1 == 0).all(axis=None)
    assert (done.data[PARTS] >= 0).all(axis=None)
    assert (done.data["profit"][done.imputed["profit"]] < 0).any()
    pd.testing.assert_frame_equal(done.data.mask(done.imputed), data)


def test_what_the_observed_values_settle_is_the_truth_and_has_no_donor(accounts):
    data = raw_firms()
    alone = data[["sales", "costs", "profit"]].isna().sum(axis=1) == 1
    names = ["sales", "costs", "profit"]
    pd.testing.assert_frame_equal(accounts.data.loc[alone, names], firms().loc[alone, names])
    ledger = accounts.ledger
    cells = ledger[ledger["column"].isin(names) & alone[ledger["recipient"]].to_numpy()]
    assert set(cells["how"]) == {"deduced"}
    assert cells["donor"].isna().all()
    for name, copied in ledger[ledger["how"] == "copied"].groupby("column"):
        given = accounts.data[name].iloc[copied["recipient_row"]].to_numpy()
        assert (given == data[name].iloc[copied["donor_row"]].to_numpy()).all()
    counts = accounts.columns.set_index("column")["deduced"]
    assert counts.sum() == (ledger["how"] == "deduced").sum()


def test_the_widest_column_is_left_to_be_deduced(accounts):
    order = [step.target[0] for step in accounts.steps]
    assert order.index("other") < order.index("goods") < order.index("sales")
    assert order.index("profit") < order.index("costs")


def test_new_rows_balance_too_also_after_pickling(accounts):
    new = without(firms(60, seed=5), [*PARTS, "sales", "costs", "profit"], 0.4)
    applied = pickle.loads(pickle.dumps(accounts)).apply(new)
    assert balances(applied.data).all()
    assert applied.structure["support"].max() <= 60


def test_your_own_steps_and_a_single_imputation_deduce_too():
    data = without(firms(), ["costs", "profit"])
    steps = [bk.Step(name, "staff") for name in ("costs", "profit")]
    options = {"rules": ACCOUNTS, "selection": "cube", "rng": 1}
    assert balances(bk.complete(data, steps=steps, **options).data).all()
    result = bk.impute(data, "profit", "staff", **options)
    known = data["costs"].notna()
    assert result.data["profit"][known].equals(firms()["profit"][known])
    assert result.data["profit"].notna().all()


def test_an_equality_and_parts_of_go_together():
    data = without(firms(), PARTS)
    step = bk.Step(PARTS, "sales", parts_of="sales", on_infeasible="relax", selection="cube")
    done = bk.complete(data, steps=[step], rules=ACCOUNTS, rng=1)
    assert balances(done.data).all()
    assert set(done.ledger["how"]) == {"deduced", "prorated"}


@pytest.mark.parametrize("kept", [0, 2])
def test_a_column_that_is_all_but_empty_is_computed(kept):
    data = without(firms(), ["costs"])
    data.loc[kept:, "profit"] = NAN
    assert balances(bk.complete(data, rules=ACCOUNTS, rng=1).data).all()


def test_a_table_adds_up_along_both_margins():
    rng = np.random.default_rng(0)
    cells = np.round(rng.lognormal(4, 1, (50, 1, 1)) * rng.gamma(2, 1, (50, 3, 3)), 2)
    names = np.array([[f"c{i}{j}" for j in range(3)] for i in range(3)])
    truth = pd.DataFrame(cells.reshape(50, 9), columns=names.ravel())
    sums = {f"m{n}": list(line) for n, line in enumerate([*names, *names.T])}
    truth = truth.assign(**{name: truth[line].sum(axis=1).round(2) for name, line in sums.items()})
    rules = [f"{name} == {' + '.join(line)}" for name, line in sums.items()]
    done = bk.complete(without(truth, names.ravel(), 0.6), rules=rules, sweeps=1, rng=1).data
    for name, line in sums.items():
        np.testing.assert_allclose(done[line].sum(axis=1, skipna=False), done[name], atol=1e-9)
    assert (done >= 0).all(axis=None)


def people(n=400):
    rng = np.random.default_rng(0)
    age = rng.integers(1, 18, n)
    ht = np.round(75 + 6 * age + rng.normal(0, 5, n), 1)
    wt = np.round(rng.lognormal(2.85, 0.12, n) * ht**2 / 1e4, 1)
    return pd.DataFrame({"age": age, "ht": ht, "wt": wt, "bmi": np.round(1e4 * wt / ht**2, 1)})


def test_a_formula_holds_and_a_range_on_its_result_steers_the_draws():
    data = without(people(), ["ht", "wt", "bmi"], 0.3)
    done = bk.complete(data, rules=["bmi == 1e4 * wt / ht ** 2", "11 <= bmi <= 26"], rng=1).data
    np.testing.assert_allclose(done["bmi"], 1e4 * done["wt"] / done["ht"] ** 2, atol=0.15)
    assert done["bmi"].between(11, 26).all()
    assert done.equals(done.round(1))


def test_a_deduced_cell_is_no_evidence_on_the_cell_that_it_came_from():
    """Otherwise each sweep would return the first one's value, and with it that sweep's error."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    data = pd.DataFrame({"a": 10 * x + rng.normal(size=600), "x": x, "z": rng.normal(size=600)})
    truth = data.assign(b=data["a"] + data["z"])
    data = truth.copy()
    data.loc[:199, ["a", "b"]] = NAN
    data.loc[100:299, "x"] = NAN
    steps = [
        bk.Step("a", ["b", "z", "x"], distance="predictive", k=10),
        bk.Step("b", ["a", "z"], distance="predictive", k=10),
    ]
    options = {"rules": "b == a + z", "on_infeasible": "relax", "selection": "cube", "rng": 1}
    draws = [bk.complete(data, steps=steps, sweeps=n, **options).data["a"] for n in (2, 3)]
    errors = [(each - truth["a"])[100:200] for each in draws]
    assert np.corrcoef(*errors)[0, 1] < 0.75  # they share the truth, which gives 0.5


def test_indicators_keep_their_shares_where_response_depends_on_a_predictor():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    truth = pd.get_dummies(np.digitize(x + rng.normal(size=4000), [-0.7, 0.7]), prefix="d") * 1.0
    data = truth.mask(pd.Series(rng.random(4000) < expit(x - 0.5)), axis=0).assign(x=x)
    done = bk.complete(data, rng=1).data[truth.columns]
    assert (done.sum(axis=1) == 1).all()
    assert done.isin([0, 1]).all(axis=None)
    np.testing.assert_allclose(done.mean(), truth.mean(), atol=0.025)  # three standard errors


def test_a_part_that_was_not_asked_counts_as_zero():
    truth = firms().assign(trades=np.arange(300) % 3 > 0)
    truth["goods"] = truth["goods"].where(truth["trades"])
    truth["sales"] = truth[PARTS].sum(axis=1)
    data = without(truth[[*PARTS, "sales", "staff", "trades"]], [*PARTS, "sales"])
    done = bk.complete(data, rules=ACCOUNTS[0], rng=1).data
    assert done["goods"].notna().equals(truth["trades"])
    assert done[PARTS].sum(axis=1).equals(done["sales"])


def earners(n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.integers(18, 80, n), "works": (rng.random(n) < 0.6) * 1.0})
    data["other"] = rng.lognormal(6, 1, n).round()
    data["wage"] = (data["age"] * rng.lognormal(4, 0.4, n)).round().where(data["works"] == 1)
    return data.assign(total=data["other"] + data["wage"].fillna(0))


@pytest.mark.parametrize("rules", [[], ["total == other + wage", "wage > 0"]])
def test_a_total_shows_whether_its_part_was_asked_and_is_not_taken_for_its_filter(rules):
    truth = earners()
    data = without(truth, ["works", "other", "wage", "total"], 0.35)
    done = bk.complete(data, rules=rules, rng=1)
    filled = done.data
    assert done.structure["rule"][0] == "works == 1"
    assert not done.structure["exceptions"].any()
    assert filled["wage"].notna().equals(filled["works"] == 1)
    assert filled["total"].equals(filled["other"] + filled["wage"].fillna(0))
    settled = data[["total", "other"]].notna().all(axis=1)
    assert filled["works"][settled].equals(truth["works"][settled])


def test_a_total_shows_whether_two_parts_with_one_filter_were_asked():
    truth = earners()
    truth["bonus"] = np.ceil(truth["wage"] * np.random.default_rng(2).uniform(0.01, 0.3, 600))
    truth["total"] += truth["bonus"].fillna(0)
    data = truth.copy()
    data.loc[:199, ["works", "wage", "bonus"]] = NAN
    done = bk.complete(data, rules="total == other + wage + bonus", rng=1).data
    assert done["works"].equals(truth["works"])
    assert done[["other", "wage", "bonus"]].sum(axis=1).equals(done["total"])


def test_a_total_shows_that_a_part_was_not_asked_beside_another_that_was_not():
    truth = earners()
    rng = np.random.default_rng(2)
    truth["lets"] = rng.integers(0, 2, 600) * 1.0
    truth["rent"] = pd.Series(rng.integers(1, 900, 600)).where(truth["lets"] == 1)
    truth["total"] += truth["rent"].fillna(0)
    data = truth.copy()
    data.loc[:199, ["works", "wage"]] = NAN
    done = bk.complete(data, rules="total == other + wage + rent", rng=1).data
    pd.testing.assert_frame_equal(done, truth)


def test_a_part_whose_filter_was_not_asked_counts_as_zero_too():
    truth = earners()
    truth.loc[truth["age"] > 65, ["works", "wage"]] = NAN
    truth["total"] = truth["other"] + truth["wage"].fillna(0)
    applies = {"works": "age <= 65", "wage": "works == 1"}
    data = without(truth, ["other", "wage", "total"])
    done = bk.complete(data, applies=applies, rules="total == other + wage", rng=1).data
    assert done["total"].equals(done["other"] + done["wage"].fillna(0))


@pytest.mark.filterwarnings("ignore:One donor")
def test_a_skipped_part_is_no_zero_if_the_observed_totals_say_so():
    truth = earners()
    truth["total"] += 500 * (truth["works"] == 0)
    data = without(truth, ["total"])
    done = bk.complete(data, applies={"wage": "works == 1"}, rules="total == other + wage", rng=1)
    deduced = done.ledger.query("how == 'deduced'")["recipient"]
    assert deduced.tolist() == data.index[data["total"].isna() & (data["works"] == 1)].tolist()


def test_a_rounded_mean_keeps_its_items_on_their_scale():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(1, 6, (100, 6)) * 1.0).add_prefix("q")
    data.loc[:1] = [[2, 2, 1, 1, 1, 1], [4, 4, 5, 5, 5, 5]]
    truth = data.assign(mean=data.mean(axis=1).round(2))  # 1.33 is too low, and 4.67 too high
    rules = [f"mean == ({' + '.join(data)}) / 6", *(f"1 <= {name} <= 5" for name in data)]
    data = truth.copy()
    data.loc[:1, ["q3", "q4", "q5"]] = NAN
    pd.testing.assert_frame_equal(bk.complete(data, rules=rules, rng=1).data, truth)


def test_what_different_members_of_a_unit_gave_settles_the_rest():
    truth = firms(100)[["staff", "sales", "costs", "profit"]].rename_axis("firm").reset_index()
    truth = truth.loc[truth.index.repeat(2)].reset_index(drop=True)
    data = truth.copy()
    data.loc[0, ["profit", "costs"]] = NAN
    data.loc[1, ["profit", "sales"]] = NAN
    options = {"unit": "firm", "on_infeasible": "relax", "selection": "cube"}
    steps = [bk.Step(name, "staff", **options) for name in ("profit", "costs", "sales")]
    done = bk.complete(data, steps=steps, rules=ACCOUNTS[1], rng=1)
    pd.testing.assert_frame_equal(done.data, truth)


@pytest.mark.parametrize("rules", [[], ["end == start + stay"]])
def test_a_duration_is_the_difference_of_its_dates(rules):
    rng = np.random.default_rng(0)
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 200, 200), "D")
    stay = pd.to_timedelta(rng.integers(0, 20, 200), "D")
    truth = pd.DataFrame({"start": start, "stay": stay, "end": start + stay, "x": range(200)})
    data = without(truth.assign(x=rng.normal(size=200)), ["start", "stay", "end"])
    done = bk.complete(data, rules=rules, rng=1).data
    assert (done["end"] - done["start"]).equals(done["stay"])
    assert (done["start"] <= done["end"]).all()


def test_an_amount_stays_in_its_bracket_and_is_adjusted_only_where_no_donor_does():
    data = without(firms()[["staff", "sales"]], ["sales"])
    data["low"] = firms()["sales"] // 2000 * 2000
    data.loc[0, ["sales", "low"]] = NAN, 100_000
    with pytest.warns(bk.RuleWarning, match=r"sales: in \d rows? \(0.*moved to the limit"):
        done = bk.complete(data, rules="low <= sales < low + 2000", rng=1)
    assert done.data["sales"].between(data["low"], data["low"] + 1999).all()
    assert done.data["sales"][0] == 100_000
    has_a_donor = data["low"].isin(data["low"][data["sales"].notna()])
    adjusted = done.ledger.query("how == 'adjusted'")
    assert set(adjusted["recipient"]) == set(data.index[~has_a_donor])
    assert adjusted["donor"].notna().all()
    assert done.estimate("total")["estimate"][0] == done.data["sales"].sum()


def test_dates_are_deduced_and_kept_in_order():
    rng = np.random.default_rng(0)
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 200, 200), "D")
    nights = rng.integers(0, 9, 200)
    truth = pd.DataFrame({"start": start, "end": start + pd.to_timedelta(nights, "D")})
    data = without(truth.assign(nights=nights), ["start", "end", "nights"])
    with pytest.warns(bk.IncompleteDataWarning):  # some rows are blank
        done = bk.complete(data, rules=["end == start + nights", "start <= end"], rng=1).data
    assert ((done["end"] - done["start"]).dt.days == done["nights"]).all()
    assert (done["nights"] >= 0).all()


def spoilt():
    """Rows 0 and 1 break a rule outright, and row 2 has parts beyond its total."""
    data = raw_firms()
    data.loc[:2] = firms().loc[:2]
    data.loc[0, ["profit", "other"]] = 123_456, NAN
    data.loc[1, "goods"] += 1
    data.loc[2, ["goods", "other"]] = 10 * data.loc[2, "sales"], NAN
    return data


def test_rows_that_break_a_rule_are_named_together_and_stay_and_give_nothing():
    data = spoilt()
    with pytest.warns(bk.RuleWarning, match="In 3 rows.*other` in 1, 2; .*costs` in 0") as said:
        done = bk.complete(data, rules=[*ACCOUNTS, "other >= 0"], rng=1)
    assert sum(each.category is bk.RuleWarning for each in said) == 1
    pd.testing.assert_frame_equal(done.data.mask(done.imputed), data)
    assert done.data.notna().all(axis=None)
    assert done.data.index[~balances(done.data)].tolist() == [0, 1, 2]
    assert done.data["other"][0] == firms()["other"][0]
    assert done.data["other"][2] >= 0
    declared = done.structure.query("not guessed")
    assert declared["exception_rows"].tolist() == [[1, 2], [0], []]
    assert declared["kind"].tolist() == ["equality", "equality", "range"]
    complete_rows = data[["profit", "sales", "costs"]].notna().all(axis=1).sum()
    assert declared["support"].iloc[1] == complete_rows - 1
    assert done.estimate("total", columns="profit")["estimate"][0] == done.data["profit"].sum()


def test_the_nearest_donor_is_passed_over_if_its_value_breaks_a_rule():
    data = pd.DataFrame({"x": [0, 0.1, 5, 6, 7], "a": [NAN, 9, 1, 2, 3], "b": [NAN, 0, 1, 2, 3]})
    steps = [bk.Step(name, "x", k=1, on_infeasible="knn") for name in "ab"]
    with pytest.warns(bk.RuleWarning, match="`a == b` in 1"):
        done = bk.complete(data, steps=steps, rules="a == b", rng=1)
    assert done.data.loc[0, ["a", "b"]].tolist() == [1, 1]


def test_a_rule_that_every_respondent_breaks_does_not_stop_the_run():
    with pytest.warns(bk.BknnWarning) as said:
        done = bk.complete(raw_firms(), rules="profit == sales + costs + 0.5", guess=False, rng=1)
    assert any("leave no way to meet" in str(each.message) for each in said)
    assert done.data[PARTS].notna().all(axis=None)


def test_rules_that_no_record_could_meet_are_refused_by_their_smallest_set():
    rules = ["staff >= 1", ACCOUNTS[1], "costs >= sales", "goods >= 0", "profit > 0"]
    with pytest.raises(bk.InputError) as error:
        bk.complete(raw_firms(), rules=rules)
    assert [rule in str(error.value) for rule in rules] == [False, True, True, False, True]


def test_guesses_are_listed_and_can_be_turned_off():
    data = without(people(), ["ht", "wt", "bmi"])
    data["school"] = pd.Series(np.arange(400) % 5).where(data["age"] > 5)
    done = bk.complete(data, rng=1)
    found = done.structure.set_index("kind")
    assert found["guessed"].all()
    assert set(found.loc["equality", "columns"]) == {"ht", "wt", "bmi"}
    assert found.loc["equality", "support"] == len(data.dropna(subset=["ht", "wt", "bmi"]))
    assert found.loc["skip pattern", "support"] == (data["age"] <= 5).sum()
    assert f"{found.loc['equality', 'rule']}  (a guess; holds in" in done.summary()
    assert found.loc["equality", "rule"] in bk.report.html(done)
    with pytest.warns(bk.PlausibilityWarning, match="school is hardly ever answered"):
        plain = bk.complete(data, guess=False, rng=1)
    assert plain.structure.empty
    assert set(plain.ledger["how"]) == {"copied"}


@pytest.mark.parametrize("declared", ["profit >= -50", "profit != 7", "profit == costs - sales"])
@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
def test_a_guess_yields_to_a_declared_rule_and_leaves_no_cell_empty(declared):
    data = firms()[["staff", "sales", "costs", "profit"]]
    data.loc[:9, "costs"] = data["sales"] - np.array([7, -500] * 5 + [0] * 290)
    data.loc[:9, "profit"] = NAN
    done = bk.complete(data, rules=declared, guess=[ACCOUNTS[1]], rng=1)
    assert done.data[:10].eval(declared).all()
    assert done.data.notna().all(axis=None)
    guess = done.structure.iloc[1]
    gave_way = data.index[done.data["profit"] != data["sales"] - data["costs"]]
    assert sorted(guess["exception_rows"] + guess["broken_rows"]) == gave_way.tolist()


def test_a_guessed_pair_that_no_donor_can_keep_gives_way():
    data = pd.DataFrame({"x": np.arange(40.0), "a": ["u", "v"] * 20, "b": ["p", "q"] * 20})
    data.loc[[3, 4], "b"] = None
    data.loc[3, "a"] = "w"
    rule = "(b != 'p' or a == 'u') and (b != 'q' or a == 'v')"
    done = bk.complete(data, guess=[rule], rng=1)
    assert done.data["b"].notna().all()
    assert done.data["b"][4] == "p"
    assert done.structure["broken_rows"].tolist() == [[3]]
    assert "could not be kept in 1 other row: 3" in done.summary()


def test_respondents_who_break_a_guess_give_only_where_nobody_else_can():
    data = pd.DataFrame({"x": np.arange(12.0), "g": [0] * 8 + [1] * 4, "most": 10})
    data["a"] = [1, 2, 3, 50, NAN, 60, 4, 5, 70, NAN, 70, 70]
    data.loc[[4, 9], "most"] = 100  # so the values that break the guess would suit these rows
    step = bk.Step("a", "x", k=1, on_infeasible="knn", rules="donor.g == g")
    done = bk.complete(data, steps=[step], guess=["a <= most"], rng=1)
    assert done.data["a"][4] in (3, 4)
    assert done.data["a"][9] == 70
    unneeded = bk.complete(data.drop(9), steps=[step], guess=["a <= most"], rng=1)
    assert unneeded.apply(data.loc[[4, 9]]).data["a"].tolist() in ([3, 70], [4, 70])


def test_a_guess_leaves_no_cell_empty_under_a_cap():
    data = pd.DataFrame({"x": np.arange(10.0), "a": ["u", *"vwxyz", *[None] * 4]})
    data["b"] = [1] * 6 + [0] * 4
    done = bk.complete(data, guess=["b != 0 or a == 'u'"], max_uses=1, rng=1)
    assert done.data["a"].notna().all()
    assert done.structure["broken"].tolist() == [3]


def test_a_column_that_exempts_rows_from_an_equality_is_not_filled_to_excuse_them():
    truth = firms(1500)[["staff", "sales", "costs", "profit"]]
    truth["sector"] = np.where(np.arange(1500) % 3, "shop", "bank")
    truth["profit"] += np.random.default_rng(3).choice([-7, 7], 1500) * (truth["sector"] == "bank")
    data = without(without(truth, ["sales", "costs", "profit"], 0.4), ["sector"], 0.3, seed=2)
    done = bk.complete(data, rules=f"sector == 'bank' or {ACCOUNTS[1]}", rng=1).data
    assert (done["sector"][data["sector"].isna()] == "bank").mean() < 0.45  # a third are
    assert done.query("sector == 'shop'").eval(ACCOUNTS[1]).all()


def test_a_guess_that_every_respondent_breaks_leaves_no_cell_empty():
    data = without(firms()[["staff", "sales"]], ["sales"])
    assert bk.complete(data, guess=["sales in [1, 2]"], rng=1).data.notna().all(axis=None)


@pytest.mark.parametrize("where", ["rules", "guess"])
def test_an_equality_does_not_hide_that_no_donor_meets_an_inequality(where):
    data = firms()[["staff", "sales", "costs", "profit"]].assign(least=-(10.0**4))
    data.loc[0, ["profit", "sales", "least"]] = NAN, NAN, 10**5
    options = {"rules": ["profit >= least"], "guess": [], "ignore": "least", "rng": 1}
    options[where].append(ACCOUNTS[1])
    with pytest.warns(bk.RuleWarning, match=r"profit: in 1 row \(0\).*moved to the limit"):
        done = bk.complete(data, **options)
    assert done.data["sales"][0] == data["costs"][0] + 10**5
    with pytest.raises(bk.InfeasibleError, match="profit >= least"):
        bk.complete(data, on_infeasible="raise", **options)


def test_a_guess_gives_way_where_the_type_cannot_hold_its_value():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 60, (200, 2)), columns=["a", "b"], dtype="Int8")
    data["total"] = data["a"] + data["b"]
    data.loc[0] = 100, 100, pd.NA
    data.loc[1, "total"] = pd.NA
    done = bk.complete(data, rng=1)
    assert done.data["total"][1] == data["a"][1] + data["b"][1]
    assert done.structure["broken_rows"][0] == [0]
    with pytest.raises(bk.InputError, match=r"'total' is stored as Int8.*value 200"):
        bk.complete(data, rules="total == a + b", rng=1)


def test_a_column_that_was_wholly_deduced_is_deduced_in_new_rows():
    done = bk.complete(without(firms(), ["costs"]).assign(profit=NAN), rules=ACCOUNTS, rng=1)
    new = without(firms(40, seed=5), ["costs"]).assign(profit=NAN)
    assert balances(done.apply(new).data).all()


def test_steps_for_different_rows_may_have_opposite_rules():
    x = np.arange(40.0)
    data = pd.DataFrame({"x": x, "z": x, "a": x - 1, "b": x + 1})
    data.loc[30, ["z", "a"]] = NAN
    data.loc[5, ["z", "b"]] = NAN
    options = {"auxiliaries": "x", "k": 1, "on_infeasible": "knn"}
    steps = [
        bk.Step("a", where="x > 20", rules="19 <= a <= z", **options),
        bk.Step("b", where="x < 10", rules="z <= b <= 11", **options),
    ]
    done = bk.complete(data, steps=steps, rng=1)
    assert done.data["a"][30] in (28, 30)
    assert done.data["b"][5] in (5, 7)
    assert done.structure["kind"].tolist() == ["order", "order"]
    assert not done.apply(data.loc[[5, 30]]).data[["a", "b"]].isna().any(axis=None)


def test_a_declared_order_leaves_the_equality_of_its_columns_to_be_guessed():
    truth = firms()[["staff", "sales"]].assign(gross=lambda table: 2 * table["sales"])
    done = bk.complete(without(truth, ["sales", "gross"]), rules="sales <= gross", rng=1)
    assert done.data["gross"].equals(2 * done.data["sales"])


def test_guess_takes_a_flag_or_rules():
    with pytest.raises(bk.InputError, match=r"donor.staff.*Give it as a rule"):
        bk.complete(raw_firms(), guess=["donor.staff == staff"])
    with pytest.raises(bk.InputError, match="guess must be True, False or a list"):
        bk.complete(raw_firms(), guess="no")
    with pytest.raises(bk.InputError, match="no column 'sale'"):
        bk.complete(raw_firms(), guess=["sale >= 0"])


def test_a_question_for_those_with_any_hours_is_not_cut_off_at_the_first_few_who_missed_it():
    rng = np.random.default_rng(0)
    hours = np.append(np.zeros(200), np.linspace(12, 3000, 300).round())
    data = pd.DataFrame({"hours": hours, "wage": rng.lognormal(2, 0.4, 500)})
    data["wage"] = data["wage"].where((hours > 50) & (rng.random(500) < 0.85))
    done = bk.complete(data, rng=1)
    assert done.structure["rule"].tolist() == ["hours > 0"]
